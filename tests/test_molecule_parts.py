"""The engine's weights and reversal, the chain of wells, and the Gymnasium env of a molecule."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import openmm
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from benchmarks import small_molecules as small
from rl_rare.agents.approximators.umbrellas import Umbrellas
from rl_rare.agents.rollouts.population import Path
from rl_rare.agents.rollouts.shooting import Aim, Shots, follow, shoot
from rl_rare.agents.rollouts.simulator import Simulator
from rl_rare.envs.gym.molecule_env import MoleculeEnv
from rl_rare.envs.molecules.basin import NOWHERE, Basin, Wells
from rl_rare.envs.molecules.engine import Engine
from rl_rare.envs.molecules.platforms import Platform
from rl_rare.envs.molecules.starts import starts_from
from rl_rare.estimates.flux import Flux, Stretch
from rl_rare.training.molecules import exploring
from rl_rare.training.molecules.currents import occupancies
from rl_rare.training.molecules.flooding import Flooding
from rl_rare.training.molecules.pilot import Survey, correlation_of
from rl_rare.training.molecules.shooting import AT_HOME, Findings, joined


def test_driven_paths_with_their_weights_are_plain_ones_even_with_constraints():
    molecule = small.butane(reach="abs(phi) < 1")
    engine, count = Engine(molecule, "Reference"), 2000
    engine.seed(1, driven=True)
    plain, driven, logs = starts_from(engine, count), starts_from(engine, count), np.zeros(count)
    for _ in range(3):
        engine.advance(plain)
        logs += engine.advance(driven, np.full((count, 1), 1.5))
    rose = [np.sin(molecule.observe(each)[:, 0]) < -0.15 for each in (plain, driven)]
    terms = np.exp(logs) * rose[1]
    error = np.hypot(terms.std(), rose[0].std()) / count**0.5
    assert rose[1].mean() > rose[0].mean() + 6 * error  # so that the weights have work to do
    assert terms.mean() == pytest.approx(rose[0].mean(), abs=3 * error)
    assert np.exp(logs).mean() == pytest.approx(1, abs=3 * np.exp(logs).std() / count**0.5)


def test_a_gpu_gets_its_options_and_its_context_is_built_once(monkeypatch):
    """The Reference platform stands in for the GPU."""
    reference, make = openmm.Platform.getPlatformByName("Reference"), openmm.Context
    asked, builds = [], []

    class Context(make):
        def __init__(self, system, integrator, where, options):
            asked.append(options)
            make.__init__(self, system, integrator, reference)

        def reinitialize(self):
            builds.append(None)
            make.reinitialize(self)

    monkeypatch.setattr(openmm.Platform, "getPlatformByName", lambda name: reference)
    monkeypatch.setattr(openmm, "Context", Context)
    monkeypatch.setenv("LOCAL_RANK", "1")
    simulator = Simulator(small.named("two wells"), Platform("CUDA", "double", [2, 3]))
    start = simulator.go_on(1, None, 1, False).last
    ends = {simulator.go_on(key, start, 5, False).variables[-1, 0] for key in (2, 3, 4)}
    assert asked == [{"Precision": "double", "DeviceIndex": "3"}]
    assert len(builds) == 1 and len(ends) == 3


def test_with_no_friction_a_reversed_path_retraces_itself():
    molecule = small.butane(reach="abs(phi) < 1", friction=1e-12)
    engine = Engine(molecule, "Reference")
    engine.seed(1)
    there = engine.follow(starts_from(engine, 1)[0], 6)
    back = engine.follow(engine.reversed(there[-1:])[0], 5)
    assert np.ptp(there[:, :4], axis=0).max() > 0.05
    assert back[:, :4] == pytest.approx(there[-2::-1, :4], abs=3e-4)


def test_a_path_is_cut_off_only_outside_the_known_wells(monkeypatch):
    monkeypatch.setattr("rl_rare.envs.molecules.basin._MARKS", 0.5)  # so most go long with none
    molecule = small.butane(reach="abs(phi) < 0.1")
    engine, random = Engine(molecule, "Reference"), np.random.default_rng(0)
    engine.seed(1)
    start = np.array([molecule.start])
    nowhere, everywhere = (Basin(start, np.full(start.size, radius)) for radius in (0.0, 10.0))
    for cores, end in [((nowhere,), NOWHERE), ((nowhere, everywhere), 1)]:
        aim = Aim(Wells(cores, 4), None, None, None, 1.0, 1.0)
        assert {half.end for half in follow(engine, aim, starts_from(engine, 20), random)} == {end}


@pytest.mark.parametrize(("to_reach", "sides"), [(1e-4, (1,)), (0.1, ())])
def test_a_path_ends_at_once_only_in_a_well_that_leads_back_to_the_basin(to_reach, sides):
    molecule, random = small.named("a side well"), np.random.default_rng(0)
    cores = tuple(Basin(np.array([[r]]), np.array([0.03])) for r in (0.4, 0.6))
    known, masses = Findings(Wells(cores, 500)), np.ones((1, 2))
    paths = np.array([[0, 0, 1, 1.0, 1.0], [0, 1, 2, to_reach, 1.0]])
    known.weigh(molecule, Stretch.of(paths, masses, masses > 0, 0.0, AT_HOME), [])
    assert known.wells.sides == sides
    ended = known.wells.ends(molecule, np.full((1000, 1), 0.6), random) == 1
    assert ended.mean() == pytest.approx(1.0 if sides else 0.02, abs=0.015)


def test_a_path_that_bounces_back_from_the_basin_is_no_transition():
    """From the top of the barrier, with so little friction that nothing settles, and with more."""
    wells = Wells((Basin(np.array([[0.4]]), np.array([0.05])),), 500)
    umbrellas, found = Umbrellas(np.array([[0.5]]), np.ones(1), np.zeros(1), np.zeros(1)), []
    for friction in 0.005, 20.0:
        engine = Engine(
            small.dumbbell(small.TWO_WELLS, 0.5, friction, reach="r > 0.58"), "Reference"
        )
        engine.seed(1)
        aim, random = Aim(wells, umbrellas, None, np.arange(2), 1.0, 1.0), np.random.default_rng(0)
        found.append(len(shoot(engine, aim, starts_from(engine, 60), [0] * 60, random).paths))
    assert found[0] < 4 and found[1] > 20


@settings(max_examples=20)
@given(st.integers(1, 4), st.integers(0, 1000))
def test_the_mean_time_solves_the_master_equation(wells, seed):
    random = np.random.default_rng(seed)
    masses, pairs = np.exp(3 * random.normal(size=wells)), np.triu_indices(wells + 1, 1)
    weights, first = np.exp(3 * random.normal(size=len(pairs[0]))), random.integers(wells)
    paths = np.column_stack([0 * weights, *pairs, weights, 1 + 0 * weights])
    stretch = Stretch.of(paths, masses[None], np.ones((1, wells), bool), 0, np.array([[first, 2]]))
    fluxes = np.zeros((wells + 1, wells + 1))
    fluxes[pairs] = fluxes[pairs[::-1]] = weights
    times = np.linalg.solve((np.diag(fluxes.sum(1)) - fluxes)[:wells, :wells], masses)
    assert Flux([stretch]).log_rate == pytest.approx(-np.log(2 + times[first]))


@pytest.mark.parametrize("seen", [[], [(0, 0, 1, 1e-9, 1)]])
def test_a_well_in_quick_exchange_keeps_its_weight_if_shots_miss_that(seen):
    def stretch(paths, masses):
        masses = np.array([masses], float)
        return Stretch.of(np.array(paths, float), masses, masses > 0, 0, AT_HOME)

    learnt = Findings(None, stretches=[stretch([(0, 0, 1, 5, 1), (0, 0, 2, 1e-3, 1)], [10, 30])])
    flux = Flux([stretch([(0, 0, 2, 1e-6, 1), *seen], [1, 3])], learnt.exchanges(np.r_[0, 0, 1]))
    assert flux.log_rate == pytest.approx(np.log(1e-6 / 4), abs=1e-3)


def test_a_transition_is_whole_without_a_quick_leg_that_shots_missed():
    masses, known = np.ones((1, 2)), np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    stretch = Stretch.of(np.array([(0, 1, 2, 1e-6, 1)]), masses, masses > 0, 0, AT_HOME)
    legs, random = [Path(np.zeros((3, 1)), 1.0, 0, None, (1, 2))], np.random.default_rng(0)
    assert len(joined(legs, Flux([stretch], known), np.array([True, False]), random)) == 1


def test_walkers_are_sent_along_the_way_from_the_basin_to_the_barrier():
    """On a line, the current at a place is the share of the basin that lies behind it."""
    line, centres = np.linspace(-20, 40, 1201)[:, None], np.arange(-20.0, 41)[:, None]
    energy = 12 * np.tanh(line[:, 0] ** 2 / 216)
    even = Umbrellas(centres, np.ones(1), np.zeros(1), np.zeros(61))
    even = replace(even, log_weights=-np.log(even.masses(line, np.exp(-energy))))
    times = occupancies(even, (line, np.exp(-energy)), (np.array([[25.0]]), np.ones(1)))
    way = times[30:42].mean()
    assert times[30:42] == pytest.approx(way, rel=0.2)
    assert 0.4 < times[20] / way < 0.75  # at the floor
    assert times[:8].max() < 0.05 * way > times[52:].max()


@pytest.mark.parametrize(("friction", "expected"), [(20.0, 12.0), (0.5, 50.0)])
def test_a_well_remembers_as_long_as_its_features_or_its_energy(friction, expected):
    molecule = small.dumbbell(small.TWO_WELLS, 0.4, friction, reach="r > 0.58")
    course = lfilter([1], [1, -np.exp(-1 / 12)], np.random.default_rng(0).normal(size=8000))
    assert correlation_of(molecule, course[:, None]) == pytest.approx(expected, rel=0.35)


def _two_conformers(legs, shots=4000):
    """Findings with a second well at 0.6, and these transitions: two ends and a flux."""
    cores = tuple(Basin(np.array([[r]]), np.array([0.03])) for r in (0.4, 0.6))
    outcomes, masses = np.array([[0.4, 0], [0.6, 1], [0.8, 2]] * shots), np.array([[1.0, 50.0]])
    stretch = Stretch.of(np.array([(0, *leg, 1) for leg in legs]), masses, masses > 0, 0, AT_HOME)
    return Findings(Wells(cores, 500), outcomes, [stretch], legs=[leg[:2] for leg in legs])


@pytest.mark.parametrize(
    ("legs", "walked", "filling"),
    [
        ([(0, 2, 1), *[(0, 1, 1), (1, 2, 99)] * 3], False, 0.01),
        ([(0, 2, 1), (0, 1, 1), (1, 2, 99)], False, 1.0),  # one path says little
        ([(0, 2, 1), (0, 1, 1e-9)], False, 1.0),  # a trap
        ([(0, 2, 1), (1, 2, 1)], False, 0.0),  # behind reach
        ([(0, 2, 1), (1, 2, 1)], True, 1.0),  # it may be a trap that no shot has led to
    ],
)
def test_a_well_counts_as_far_as_paths_from_the_start_fill_it(legs, walked, filling):
    molecule, known = small.named("a side well"), _two_conformers(legs)
    known.add(molecule, np.array([0.4, 0.5 if walked else 0.9, 0.6])[:, None, None], Shots())
    committor = known.committor(molecule, Survey(np.array([0.01]), 500))
    assert committor.filling(np.array([[0.4], [0.6]])) == pytest.approx([1, filling], abs=1e-3)
    assert committor.beyond(np.array([[0.6]])) == pytest.approx(float(filling == 0), abs=1e-3)


def test_one_lucky_shot_does_not_close_a_route():
    molecule, known = small.named("a side well"), _two_conformers([(0, 2, 1), (1, 2, 1)], shots=1)
    committor = known.committor(molecule, Survey(np.array([0.01]), 500))
    assert committor.beyond(np.array([[0.6], [0.8]])).max() < 0.5


def test_the_bias_leads_over_a_barrier_in_a_feature_that_reach_does_not_use():
    """A route that begins there is missed unless walkers go that way before they arrive."""
    molecule, axis = small.named("a heavier conformer"), np.linspace(-np.pi, np.pi, 60, False)
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    points = points[np.cos(points[:, 0]) < 0][::-1]
    phi, gate = points.T
    weights = np.exp(-18 * np.sin(phi) ** 2 - 13 * np.sin(gate) ** 2 - 2 * (1 + np.cos(gate)) ** 2)
    flooding = Flooding.around(molecule, points, np.array([0.25, 0.25]))
    flooding.weights, flooding.level = weights, 18.0
    flooding.masses = flooding.umbrellas.masses(points, weights)
    flooding.home = flooding.umbrellas.centres[flooding.masses.argmax()]
    flooding.learn(molecule, np.full((2, 1, 2), np.pi), np.random.default_rng(0))
    biased = weights * np.exp(flooding.umbrellas.bias(points))
    assert biased[np.cos(gate) > 0].sum() > 0.2 * biased.sum()


def test_a_neglected_part_of_the_bias_grows_back():
    molecule, points = small.named("a side well"), np.linspace(0.3, 0.7, 2000)[:, None]
    flooding = Flooding.around(molecule, points, np.array([0.02]))
    committor = _two_conformers([(0, 2, 1)]).committor(molecule, Survey(np.array([0.01]), 500))
    neglect = -20.0 * (flooding.umbrellas.centres[:, 0] > 0.5)
    flooding.umbrellas = replace(flooding.umbrellas, log_weights=neglect)
    for _ in range(12):
        flooding.focus(molecule, flooding.umbrellas, committor, None)
    assert np.ptp(flooding.umbrellas.bias(np.array([[0.4], [0.6]]))) < 1


@pytest.mark.parametrize(("held_at", "is_trap"), [(0.9, True), (0.6, False)])
def test_new_weight_is_a_trap_only_if_it_holds_plain_paths(held_at, is_trap, monkeypatch):
    molecule, known = small.named("a side well"), np.repeat([[0.4], [0.6]], 500, axis=0)
    before, after = (
        Flooding.around(molecule, points, np.array([0.02]))
        for points in (known, np.vstack([known, np.full((500, 1), 0.9)]))
    )
    walked = [SimpleNamespace(variables=np.full((50, 1), 0.9))]
    search = exploring.SeekingTraps(None, after, np.zeros((1, 12)), walked)
    held = [SimpleNamespace(variables=np.repeat([[0.9], [held_at]], [20, 200], axis=0))]
    monkeypatch.setattr(exploring, "_stuck", lambda *_: held)
    work, untrapped = SimpleNamespace(molecule=molecule), SimpleNamespace(flooding=before)
    assert search._has_found_trap(work, untrapped) == is_trap


def test_the_error_bar_is_the_scatter_of_repeats():
    """Each walker has a slow motion of its own, which sets how often it crosses."""
    random, estimates = np.random.default_rng(0), []
    for _ in range(100):
        moods, stretches = random.gamma(4, 1 / 4, 16), []
        for _ in range(4):
            owners = np.repeat(np.arange(16), random.poisson(10 * moods))
            paths = np.array([(owner, 0, 1, 0.1, 1) for owner in owners])
            masses = random.gamma(4, 1 / 4, (16, 1))
            stretches.append(Stretch.of(paths, masses, masses > 0, 0, np.zeros((1, 2))))
        estimates.append((flux := Flux(stretches)).log_rate / flux.stderr)
    assert 0.8 < np.sqrt(np.mean(np.square(estimates))) < 1.25


@pytest.mark.filterwarnings("ignore::UserWarning")  # of bounds that are not those of a policy
def test_the_env_is_a_gymnasium_env_that_a_force_takes_to_reach():
    env = MoleculeEnv(small.named("two wells", horizon=2.0), "Reference")
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    rewards, over = [], False
    while not over:
        observation, reward, over, _, info = env.step(np.array([400.0]))
        rewards.append(reward)
    assert info["hit"] and observation[0] > 0.58 and sum(rewards) < -3
