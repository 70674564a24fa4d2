"""Shapes of six discs that have the same number of bonds, told apart by their pair distances."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rl_rare
from rl_rare.envs.storage import packed, unpacked
from rl_rare.envs.task import Task
from rl_rare.training.exploring.coordinates import Coordinates
from rl_rare.training.exploring.cores import Core
from rl_rare.training.exploring.isomers import Isomer

SITES = {  # on a triangular lattice, each with nine bonds
    "triangle": [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (0, 2)],
    "parallelogram": [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)],
    "chevron": [(0, 0), (1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1)],
}


def shaken(shape, seed=0, count=1000):
    points = 1.12 * np.array(SITES[shape]) @ [[1, 0], [0.5, 0.75**0.5]]
    return points.T.ravel() + 0.02 * np.random.default_rng(seed).normal(size=(count, 12))


@pytest.fixture(scope="module")
def system():
    return rl_rare.define_system(
        particles={"count": 6, "dimensions": 2, "pair": "4*(r^-12 - r^-6)"},
        start=shaken("triangle")[0].tolist(),
        kT=0.05,
        dt=1e-3,
        reach="coordination(1.4) < 2",
    )


@pytest.mark.parametrize("shape", SITES)
def test_a_stored_core_holds_its_own_shape_alone_where_the_feature_cannot_tell(system, shape):
    task, own = Task.of(system), shaken(shape)
    blurred = Core.around(Coordinates.of_inputs(task), own, np.ones(1))
    core = Core(blurred.coordinates, blurred.lattice, blurred.cells, Isomer.around(system, own))
    core = unpacked(packed(core), task=task, system=task.system)
    for other in SITES:
        fresh = shaken(other, seed=1)
        assert blurred(fresh).mean() > 0.5
        assert core(fresh).mean() > 0.7 if other == shape else not core(fresh).any()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.permutations(range(6)), st.floats(0, 7), st.floats(-9, 9))
def test_a_shape_may_be_moved_turned_and_renumbered(system, order, angle, shift):
    isomer, before = Isomer.around(system, shaken("chevron")), shaken("chevron", seed=1)
    points = (before[:, :6] + 1j * before[:, 6:])[:, order] * np.exp(1j * angle) + shift
    after = isomer(np.hstack([points.real, points.imag]))
    assert (after == isomer(before)).mean() > 0.995 and 0.9 < after.mean() < 1


@pytest.mark.parametrize("others", [0, 1, 6])
def test_a_well_of_two_shapes_gives_the_commoner(system, others):
    states = np.vstack([shaken("chevron", count=1400), shaken("triangle", count=100 * others)])
    isomer, paths = Isomer.commonest(system, states, np.arange(len(states)) // 100)
    assert paths == 14 and isomer(shaken("chevron", seed=1)).mean() > 0.9
    assert not isomer(shaken("triangle", seed=1)).any()
