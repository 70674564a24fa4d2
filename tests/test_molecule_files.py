"""Reading a molecule: what is accepted, and what is said about the rest."""

import runpy
import shutil

import mdtraj
import numpy as np
import pytest

import rl_rare
from benchmarks.molecules import ALANINE
from rl_rare import InputError

PDB = (ALANINE / "structure.pdb").read_text()
LINES = PDB.splitlines()[:-1]


def alanine(folder, pdb=PDB, old="", new=""):
    (folder / "structure.pdb").write_bytes(pdb.encode())
    (folder / "system.yaml").write_text((ALANINE / "system.yaml").read_text().replace(old, new))
    return rl_rare.load_system(folder / "system.yaml")


def test_the_example_is_what_its_script_writes_and_is_the_l_form(tmp_path):
    runpy.run_path(shutil.copy(ALANINE / "build.py", tmp_path), run_name="__main__")
    assert (tmp_path / "structure.pdb").read_text() == PDB
    theirs = mdtraj.load(ALANINE / "structure.pdb")
    phi, psi, handedness = mdtraj.compute_dihedrals(
        theirs, [[1, 6, 8, 9], [6, 8, 9, 16], [6, 9, 8, 11]]
    )[0]
    assert alanine(tmp_path).start == pytest.approx([phi, psi], abs=1e-5)
    assert np.degrees([phi, psi, handedness]) == pytest.approx([-80, 60, 122], abs=1)


SAVED = {
    "crlf": PDB.replace("\n", "\r\n"),
    "hard spaces": PDB.replace(" ", "\u00a0"),
    "models": "MODEL        1\n{}\nENDMDL\nMODEL        2\n{}\nENDMDL\n".format(
        "\n".join(LINES), "\n".join(LINES).replace("-1.520", "-1.620")
    ),
    "no elements": "\n".join(line[:54] for line in LINES),
    "gaps": "\n".join(f"ATOM  {3 * n + 7:5}{line[11:]}" for n, line in enumerate(LINES)),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_structure_is_the_same_however_it_was_saved(way, tmp_path):
    clean, other = alanine(tmp_path), alanine(tmp_path, SAVED[way])
    assert (other.positions == clean.positions).all() and other.xml == clean.xml
    assert "ACE1:C, ALA2:N, ALA2:CA, ALA2:C" in other.notes[1]
    assert ("serial numbers 10, 25, 31, 34" in other.notes[1]) == (way == "gaps")


@pytest.mark.parametrize(
    ("pdb", "old", "new", "cure"),
    [
        (PDB.replace("ALA", "XYZ").replace("HA ", "CL "), "", "", "no template for residue"),
        ("\n".join(line for line in LINES if line[-1] != "H"), "", "", "addHydrogens"),
        (PDB, "10, 17", "10, 23", "no atom 23. Atoms count from 1 to 22"),
        (PDB, "(2, 7", "(0, 7", "no atom 0"),
        (PDB, "40*deg < phi < 90*deg", "phi < 0", "already in reach"),
        (PDB, "40*deg < phi < 90*deg", "phi > 40", r"write as in 40\*deg"),
        (PDB, "temperature: 450", "temperature: 2.5", "in kelvin"),
        (PDB, "10, 17)", "10, 17)/deg", "psi jumps where"),
        (PDB, "dt: 0.001", "dt: 2", "One femtosecond is 0.001"),
        (PDB, "amber99sbildn", "amber99sbild", "amber99sbildn.xml"),
    ],
    ids=range(10),
)
def test_a_mistake_gets_its_cure(pdb, old, new, cure, tmp_path):
    with pytest.raises(InputError, match=cure):
        alanine(tmp_path, pdb, old, new)


def test_a_clash_is_refused_and_minimising_mends_it(tmp_path):
    clash = [*LINES[:13], LINES[13][:30] + LINES[3][30:38] + "   1.400   0.300", *LINES[14:]]
    with pytest.raises(InputError, match="minimize: true"):
        rl_rare.learn(alanine(tmp_path, "\n".join(clash)), quiet=True, threads=1, updates=0)
    mended = alanine(tmp_path, "\n".join(clash), "  friction", "  minimize: true\n  friction")
    assert rl_rare.learn(mended, quiet=True, threads=1, updates=0).result.updates == 0


def test_a_script_in_a_force_field_is_never_run(tmp_path):
    script = f"<Script>open({str(tmp_path / 'ran')!r}, 'w')</Script>"
    (tmp_path / "own.xml").write_text(f"<ForceField>{script}</ForceField>")
    with pytest.raises(InputError, match="holds a script"):
        alanine(tmp_path, PDB, "amber99sbildn.xml", "[amber99sbildn.xml, own.xml]")
    assert not (tmp_path / "ran").exists()


def test_without_openmm_the_install_command_is_given(tmp_path, monkeypatch):
    monkeypatch.setattr("rl_rare.envs.definition.molecule.find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install"):
        alanine(tmp_path)
