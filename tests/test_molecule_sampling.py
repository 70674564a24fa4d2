"""What must be exact in a molecule's estimate: its densities, its starts and its length."""

import os
import signal
import threading
from dataclasses import replace

import mdtraj
import numpy as np
import openmm
import pytest
from molecular import carbons, define, ions_in_water, pdb, spring

import rl_rare
from benchmarks import small_molecules as small
from benchmarks.molecules import alanine
from rl_rare.agents.approximators.kernels import KernelShares
from rl_rare.agents.approximators.umbrellas import Umbrellas
from rl_rare.agents.rollouts.processes import Simulators
from rl_rare.agents.rollouts.shooting import Aim, Shots
from rl_rare.agents.rollouts.simulator import Simulator
from rl_rare.agents.workers import Workers
from rl_rare.envs.molecules.basin import Basin, Wells
from rl_rare.envs.molecules.engine import Engine
from rl_rare.envs.molecules.platforms import Platform
from rl_rare.envs.molecules.starts import Start, prepared, starts_from
from rl_rare.runs.folder import Folder
from rl_rare.training import tuning
from rl_rare.training.molecules.hidden import Watch
from rl_rare.training.molecules.length import Goal, Length, Standing, updates_left
from rl_rare.training.molecules.shooting import misplaced, stretch_of
from rl_rare.training.molecules.trajectories import Trajectories, write_trajectories

DISTANCE = {"features": {"r": "distance(1, 2)"}}
BRIEF = {"quiet": True, "threads": 1, "platform": "Reference"}


def test_a_barostat_does_not_feel_the_push(tmp_path):
    """Atoms with no forces in a box that breathes. The push is too weak to move them much, but a
    barostat that counted its energy would stretch the box."""
    system = carbons(2, openmm.MonteCarloBarostat(15, 300, 1), box=2)
    system.setParticleMass(0, 1e8), system.setParticleMass(1, 1e8)
    text = pdb([[0.2, 0, 0], [1, 0, 0]], box=2, residues=[1, 2])
    engine = Engine(define(tmp_path, text, system, **DISTANCE, reach="r < 0.01"), "Reference")
    sides = []
    for push in 0.0, 100.0:
        engine.seed(1, driven=True)
        snapshots = starts_from(engine, 20)
        for _ in range(3):
            engine.advance(snapshots, np.full((20, 1), push))
        sides.append(snapshots[:, -1, -1])
    assert sides[0].std() > 0.01 and sides[1] == pytest.approx(sides[0], abs=1e-6)
    assert engine._driven.getMolecules() == engine._plain.getMolecules()


def test_changing_umbrellas_keeps_the_boltzmann_density(tmp_path):
    """A stiff spring is moved at every stride, with a long step. The weights must undo it."""
    bond = spring(f"{small.KT / 0.05**2 / 2}*(r - 5)^2")
    text, own = pdb([[0, 0, 0], [5, 0, 0]]), {"test_every": 20}
    molecule = define(tmp_path, text, carbons(2, bond), own, dt=0.04, **DISTANCE, reach="r > 9")
    centres = np.linspace(4.7, 5.3, 25)[:, None]
    umbrellas = Umbrellas(centres, np.array([0.025]), np.zeros(1), np.zeros(25))
    simulator = Simulator(molecule, "Reference")
    simulator.engine.seed(1)
    r = simulator.flood(1, umbrellas, starts_from(simulator.engine, 16), 700).variables[100:]
    weights = np.exp(-umbrellas.bias(r.reshape(-1, 1)))
    assert np.average((r.ravel() - 5) ** 2, weights=weights) == pytest.approx(0.05**2, rel=0.1)


def test_a_well_s_mass_does_not_depend_on_the_learnt_committor():
    molecule = small.dumbbell(small.TWO_WELLS, 0.4, reach="r > 0.58")
    simulator, wells = (
        Simulator(molecule, "Reference"),
        Wells((Basin(np.array([[0.38]]), np.array([0.02])),), 500),
    )
    flat = Umbrellas(np.array([[0.4]]), np.ones(1), np.zeros(1), np.zeros(1))
    r = np.linspace(0.3, 0.6, 61)[:, None]
    outcomes = np.eye(2)[(r[:, 0] > 0.41).astype(int)]  # which gives a fifth of the well away
    wrong = KernelShares.of(r, outcomes, np.array([0.01]), np.zeros(1), 100)
    aim = Aim(wells, flat, wrong, np.arange(2), 0.5, 1.0)
    simulator.engine.seed(1)
    biased, shots = simulator.shoot(1, aim, starts_from(simulator.engine, 8), 100)
    guessed = stretch_of(molecule, aim, biased.variables, shots).masses.sum() / 800
    assert guessed < 0.85
    assert guessed + misplaced(molecule, aim, shots, 8).sum() / 800 == pytest.approx(1, abs=0.06)


def test_the_motion_that_decides_shots_is_named_and_one_that_follows_a_feature_is_not():
    molecule, random = alanine(features={"phi": "dihedral(2, 7, 9, 10)"}), np.random.default_rng(0)
    names, phi = molecule.motions.names, random.normal(size=2000)
    assert len(names) == 3 and names[0].startswith("dihedral(") and "7, 9, 10" in "".join(names)
    motions = random.normal(size=(2000, 3))
    motions[:, 0] = phi + 0.1 * motions[:, 0]
    ends = random.normal(size=(2000, 2)) < (phi + motions[:, 1])[:, None]
    blurred = KernelShares.of(
        phi[:, None], np.eye(2)[1 * ends[:, 0]], np.array([3.0]), np.zeros(1), 9
    )
    shots = Shots(origins=list(np.column_stack([ends, phi, motions])))
    engine, result = Engine(molecule, "Reference"), rl_rare.Result()
    aim = Aim(None, None, blurred, np.arange(2), 1.0, 1.0)
    engine.seed(1)
    Watch.of(molecule, aim, shots, starts_from(engine, 2)).add_to(
        result, molecule, np.zeros((1, 2))
    )
    assert [each["name"] for each in result.details["telling"]] == [names[1]]


def test_the_clock_starts_for_the_paths_that_have_not_arrived(no_report):
    """Half of the paths from the top of the barrier arrive at once, and none of those counts."""
    energy = small.DUMBBELLS["hardly rare"][0]
    times = small.dumbbell_times(energy, 0.5, 0.58, 4000)
    known = -np.log(np.mean(times[times > 2] - 2))
    molecule = small.dumbbell(energy, 0.5, reach="r > 0.58", equilibrate=2)
    result = rl_rare.learn(molecule, estimate={"stderr": 0.08}, **BRIEF).result
    assert result.log_rate == pytest.approx(known, abs=3 * result.log_rate_stderr)
    assert -np.log(times.mean()) > known + 6 * result.log_rate_stderr and not result.warnings


def test_an_equilibration_that_no_path_survives_is_refused(monkeypatch):
    monkeypatch.setattr("rl_rare.envs.molecules.starts._MOST_ATTEMPTS", 20)
    with pytest.raises(rl_rare.InputError, match="Give a shorter equilibrate"):
        rl_rare.learn(small.named("hardly rare", equilibrate=200), **BRIEF)


def test_a_small_error_bar_does_not_end_a_run_early():
    goal, length = Goal(0.1, None, 1e9), Length.after(Standing(4, 100, 0.25, 0.3), 12)
    lucky = Standing(15, 400, 0.05, 2.0)
    assert updates_left(goal, lucky, length.reviewed(goal, lucky)) == length.updates(goal) - 15 > 10
    for stderr, soundness, more in (0.11, 2.0, False), (0.2, 2.0, True), (0.05, 0.5, True):
        end = Standing(length.updates(goal), 800, stderr, soundness)
        assert bool(updates_left(goal, end, length.reviewed(goal, end))) == more


def test_a_signal_stops_an_update_halfway_and_loses_nothing(tmp_path, monkeypatch, no_report):
    monkeypatch.setattr(tuning, "PAUSE_SECONDS", 0.0)
    molecule, go_on, calls = small.named("two wells"), Simulator.go_on, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == 5:
            os.kill(os.getpid(), signal.SIGINT)
        return go_on(*arguments)

    whole = rl_rare.learn(molecule, updates=1, **BRIEF)
    monkeypatch.setattr(Simulator, "go_on", counted)
    with pytest.raises(KeyboardInterrupt):
        rl_rare.learn(molecule, updates=1, out=tmp_path / "run", **BRIEF)
    assert len(calls) == 5
    resumed = rl_rare.resume(tmp_path / "run", quiet=True, threads=1)
    assert len(calls) == 17 and resumed.result.env_steps == whole.result.env_steps
    np.testing.assert_array_equal(*(run._learner.specimens(16).x for run in (resumed, whole)))


def test_a_signal_does_not_wait_for_a_long_task_in_another_process():
    molecule = small.named("two wells", horizon=1e6)
    simulators = Simulators(molecule, Platform("Reference"), Workers(2))
    threading.Timer(1.0, simulators.abandon).start()
    calls = [(key, None, 10**9, False) for key in (1, 2, 3)]
    assert simulators.map("go_on", calls, np.inf, True) == [None] * 3
    simulators.close()


def test_waits_that_are_cut_short_count_the_time_of_those_on_their_way(no_report):
    energy = small.TWO_WELLS.replace("8", "4.5", 1)
    known = -np.log(small.dumbbell_times(energy, 0.4, 0.58, 1000).mean())
    molecule = small.dumbbell(energy, 0.4, reach="r > 0.58")
    run = rl_rare.learn(molecule, updates=5, **BRIEF)
    result, stage = run.result, run._learner._stage
    assert result.rule == "waiting" and "still on their way" in result.warnings[0]
    assert result.log_rate == pytest.approx(known, abs=3 * result.log_rate_stderr)
    assert result.mfpt > np.mean(stage.waits) * molecule.reading_time
    assert result.mfpt * result.paths == pytest.approx(result.env_steps * molecule.dt, rel=0.1)


def test_relaxing_warms_the_water_and_holds_the_solute(tmp_path):
    molecule = ions_in_water(tmp_path, {"minimize": True, "relax": 1.2, "pressure": 1})
    temperatures = []
    for each in replace(molecule, relax=0.0, equilibrate=0.2), molecule:
        engine, start = Engine(each, "CPU"), Start()
        engine.seed(1)
        while not start.ready:
            start = prepared(engine, start, 250)
        path = engine.follow(start.snapshot, 5)
        twice_kinetic = (path[:, engine.atoms : -3] ** 2).sum(2).mean(0) @ engine._masses
        temperatures.append(300 * twice_kinetic / small.KT / (2 * (engine.atoms - 2) + 3))
    assert temperatures[0] < 240 and temperatures[1] == pytest.approx(300, abs=45)
    assert molecule.observe(start.snapshot[None])[0, 0] == pytest.approx(
        molecule.start[0], abs=0.07
    )
    assert abs(start.snapshot[-1, -1] - 1.4) > 1e-3


def test_trajectories_keep_names_and_may_leave_out_the_water(tmp_path):
    solvated = ions_in_water(tmp_path)
    text = solvated.pdb.replace("HOH", "WAT").replace("NA I   1", "NA Q  41")
    (tmp_path / "own.pdb").write_text(text)
    molecule = ions_in_water(tmp_path, {"structure": tmp_path / "own.pdb"})
    jumps = np.random.default_rng(0).integers(-2, 3, (len(molecule.labels), 3))[molecule.labels]
    frames, one = (molecule.positions + jumps @ molecule.box)[None], np.zeros(1)
    paths = Trajectories(
        one, one, one, one, None, origin=one, positions=[frames], boxes=[molecule.box[None]]
    )
    for water in True, False:
        with Folder(tmp_path / str(water)).create() as folder:
            write_trajectories(folder.writing, molecule, paths, water)
        written = (folder.path / "paths.pdb").read_text()
        read = mdtraj.load(folder.path / "paths.dcd", top=folder.path / "paths.pdb")
        assert "NA Q  41" in written and ("WAT" in written) == water == (read.n_atoms > 2)
        assert np.abs(read.xyz[0] - read.xyz[0, 0]).max() < 0.8
        assert np.linalg.norm(read.xyz[0, 1] - read.xyz[0, 0]) == pytest.approx(0.27, abs=1e-4)
