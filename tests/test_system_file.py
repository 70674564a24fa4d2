"""System files, however they were saved, and the built-in systems."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import fsolve

from rl_rare.envs.definition.keys import define_system
from rl_rare.envs.definition.system_file import load_system
from rl_rare.envs.errors import InputError
from rl_rare.envs.models import builtin_system

TEXT = """\
# A tilted double well, in Å
variables: [x, y]
parameters:
  height: 5
  k: height/2
potential: height*(x**2 - 1)**2 + k*y**2
force: [-y, max(x, 0)]
kT: 0.5
friction: 2
start: [-1, 0.25]
dt: 0.001
horizon: 2
target: x > 0.8 and U < 1
guide: [1, 0]
"""
OBSERVED = TEXT[: TEXT.index("target")] + "s: 0.5\n"
STATES = np.array([[0.5, -0.3], [0.9, 0.1], [0.9, 1.0]])


@pytest.fixture
def load(tmp_path):
    def from_content(content, **overrides):
        path = tmp_path / "well.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_system(path, **overrides)

    return from_content


def renamed(name):
    return TEXT.replace("max", "MAX").replace("x", name)


SPELLINGS = {
    **{code: TEXT.encode(code) for code in ("utf-8", "utf-8-sig", "cp1252", "mac-roman")},
    **{code: TEXT.encode(code) for code in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "greek code page": renamed("θ").replace("Å", "A").encode("cp1253"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace("  ", "\t").replace(": ", ":\t"),
    "one tab": TEXT.replace("  k:", "\tk:"),
    "no spaces": TEXT.replace(": ", ":").replace(", ", ","),
    "hard spaces": TEXT.replace(" ", "\u00a0"),
    "letter case": TEXT.replace("kT", "KT").replace("start", "Start"),
    "pasted": TEXT.replace("-", "−").replace("**2", "²").replace("0.001", "“1e-3”"),
    "fenced": f"```yaml\n---\n{TEXT}```\n",
    "loose minus": TEXT.replace("[-y", "[- y"),
    "by name": TEXT.replace("[-1, 0.25]", "{y: 0.25, x: -1}").replace("[x, y]", "x, y"),
    **{name: renamed(name) for name in ("gamma", "lambda", "E", "θ", "no", "q1", "x0")},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_system(load, spelling):
    system, (x, y) = load(SPELLINGS[spelling]), STATES.T
    force = np.stack([-20 * x * (x**2 - 1) - y, -5 * y + x], axis=1)
    np.testing.assert_allclose(system.model.force(STATES, 0), force)
    assert system.model.end(STATES, 2).tolist() == [0, 1, 0]
    assert (system.name, system.start, system.guide) == ("well", (-1, 0.25), (1, 0))
    assert (system.dt, system.steps, system.kT, system.friction) == (1e-3, 2000, 0.5, (2, 2))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "unknown key 'horizn'. Did you mean 'horizon'"),
        ("kT: 0.5", "kT: 0.5\nkT: 1", "duplicate key 'kT' on line 9"),
        ("kT: 0.5", "kT: 0.5\nkt: 1", "duplicate key 'kT'"),
        ("kT: 0.5", "kT:", "'kT' on line 8 has no value"),
        ("kT: 0.5", "  kT: 0.5", "line 8: not valid YAML"),
        ("kT: 0.5", "kT: -1", "kT must be a positive"),
        ("kT: 0.5", "mass: 0", "mass must be a positive"),
        ("friction: 2", "friction: [1, 0]", "friction must be a positive"),
        ("dt: 0.001", "dt: 0", "dt must be a positive"),
        ("dt: 0.001", "", "dt is missing"),
        ("dt: 0.001", "dt: 0,001", "dt: 0,001 has a decimal comma"),
        ("dt: 0.001", "dt: 0.3", "not a multiple of dt"),
        ("[-1, 0.25]", "[-1, 0,25]", "start: 0,25 looks like a decimal comma"),
        ("[-1, 0.25]", "[-1,5, 0,25]\nmass: 1", "start: .* decimal comma"),
        ("\n  height: 5\n  k: height/2", " {height: 5,5, k: 1}", "height: 5,5 has a decimal comma"),
        ("[-1, 0.25]", "[-1,000]", "start: .* Write -1000"),
        ("friction: 2", "friction: 1,000", "friction: .* Write 1000"),
        ("kT: 0.5", "temperature: 300", "Write it as 'kT: kB\\*300'"),
        ("[-1, 0.25]", "[-1]", "start: wrong length"),
        ("[-y, max(x, 0)]", "[-y]", "force: wrong length"),
        ("[-y, ", "[1/(x + 1), ", r"start: the force is not finite there \(force: 1/\(x \+ 1"),
        ("[-y, ", "[v_x, ", "force: v_x is undefined in an overdamped"),
        ("k*y**2", "log(x)", "start: the potential is not finite"),
        ("k*y**2", "heigth", "potential: the name 'heigth' is undefined. Did you mean 'height'"),
        ("k*y**2", "v_y\nmass: 1", "potential: it cannot depend on a velocity"),
        ("k*y**2", "step(x - 1)", "potential: it jumps"),
        ("  k:", "  mass: 1\n  k:", "mass: a parameter does not set"),
        ("  k:", "  x: 1\n  k:", "parameters: the name 'x' is used twice"),
        ("[x, y]", "[x, t]", "variables: the name 't' is kept"),
        ("U < 1", "U < -1", "target: nothing seems to satisfy"),
        ("x > 0.8 and U < 1", "x - 1", "target: a number stands where a condition"),
        ("x > 0.8", "! x > 0.8", "line 13: a value cannot begin with !"),
        ("guide: [1, 0]", "guide: [0, 0]", "guide: it is not inside"),
        ("guide: [1, 0]", "observable: {A: x}", "target and observable are both"),
        ("horizon: 2", "", "horizon is missing"),
        ("[1, 0]", "[" * 9999, "nested beyond"),
        ("[1, 0]", "#" * 2_000_001, "limit of 2000 kB"),
        (TEXT, "", "holds nothing"),
        (TEXT, "just words", "expected 'key: value'"),
        ("friction", "\x01", "not plain text"),
        ("0.001", '"\\U99999999"', "not plain text"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_name_the_file_the_key_and_the_cause(load, old, new, message):
    with pytest.raises(InputError, match=f"well.yaml: .*{message}"):
        load(TEXT.replace(old, new))


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="absent.yaml: cannot read"):
        load_system(tmp_path / "absent.yaml")


def test_an_observable_with_inertia(load):
    system = load(OBSERVED + "mass: [1, 3]\nobservable: {a: max(v_x, t), B: [U, 2], end: x^2}")
    state, step = np.array([[1.0, 2.0, 0.3, 0.0]]), np.array([[0.1, 0.2]])
    assert (system.start, system.mass) == ((-1, 0.25, 0, 0), (1, 3))
    assert system.model.increment(state, step, 0.5, 0.01) == pytest.approx(0.005 + 1 + 0.4)
    assert system.model.end(state + 2, 2) == pytest.approx(9)


@pytest.mark.parametrize(
    ("observable", "overrides", "message"),
    [
        ("{A: t}\ns: 1", {}, "observable: A: t is undefined with no horizon"),
        ("{end: x}\ns: 1", {}, "horizon is missing"),
        ("{A: x}", {"horizon": 1}, "s is missing"),
        ("{ende: x}\ns: 1", {}, "observable: unknown key 'ende'"),
    ],
)
def test_an_observable_needs_its_other_keys(load, observable, overrides, message):
    with pytest.raises(InputError, match=message):
        load(f"variables: x\nstart: 0\ndt: 0.1\nobservable: {observable}", **overrides)


def test_overrides_reach_the_formulas_and_the_definition_rebuilds(load):
    text = (
        "variables: [x]\nparameters: {kB: 1.380649e-23, T: 300, k: 2*kT/1e-18}\nkT: kB*T\n"
        "potential: k*x^2\nstart: 1e-9\ndt: 0.1\nhorizon: 0.3\nobservable: {A: x}\ns: 1"
    )
    assert (load(text).kT, load(text).steps) == (1.380649e-23 * 300, 3)
    system = load(text, kT=1e-21, s=None)
    rebuilt = define_system(**json.loads(json.dumps(system.definition)))
    assert (rebuilt.name, rebuilt.kT, rebuilt.s) == ("well", 1e-21, 1)
    force = rebuilt.model.force(np.array([rebuilt.start]), 0)
    np.testing.assert_allclose(force, -4e-12, rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "point", "energy", "hit"),
    [
        ("two_channel", (1.118, 0), -2 / 3, 1),
        ("two_channel", (-1.118, 0), -2 / 3, 0),
        ("two_channel", (0, 1), 8, 0),
        ("mueller_brown", (-0.558, 1.442), -146.70, 1),
        ("mueller_brown", (0.623, 0.028), -108.17, 0),
        ("mueller_brown", (-0.050, 0.467), -80.77, 0),
    ],
)
def test_built_in_surfaces_have_their_known_stationary_points(name, point, energy, hit):
    model, state = builtin_system(name).model, np.array([point], float)
    assert model.potential(state, 0) == pytest.approx(energy, abs=0.005)
    assert fsolve(lambda x: model.force(x[None], 0)[0], point) == pytest.approx(point, abs=5e-4)
    assert model.end(state, 0) == hit


def test_rings_feel_the_tilted_cosine():
    for name, state in {"ring_overdamped": [[1.0]], "ring_underdamped": [[1.0, 3.0]]}.items():
        ring = builtin_system(name, s=0.2)
        assert ring.model.force(np.array(state), 0) == pytest.approx(2 * np.sin(1) + 1)
        assert (ring.cells, ring.steps, ring.s) == (((0, 2 * np.pi),), None, 0.2)
    with pytest.raises(InputError, match="Did you mean 'mueller_brown'"):
        builtin_system("muller_brown")


def test_formulas_need_no_torch_and_names_no_sympy():
    script = (
        "import sys; from rl_rare.envs import models; assert 'sympy' not in sys.modules;"
        "models.builtin_system('bridge'); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[1])
