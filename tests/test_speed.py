"""The fast paths' edge cases, and that the speed benchmarks compare like with like."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rl_rare
from benchmarks.catalogue import cases, first_passage_cases
from benchmarks.peers import eager_torch, weighted_ensemble
from benchmarks.peers.brute_force import BareSteps
from benchmarks.peers.plans import PLANS
from benchmarks.update_speed import SAME_GRADIENT, gradient_mismatch
from rl_rare.agents.approximators.axes import Axis, TimeAxis, describe, locator
from rl_rare.agents.approximators.basis import ProductBasis


@given(st.floats(), st.sampled_from([4, 6, 21]), st.booleans())
def test_gaussians_stay_finite_and_inside_the_table_at_any_state(x, count, periodic):
    axis = Axis("gaussian", -1.0, 2.0, count, periodic)
    first, memory = np.empty(19, np.intp), np.full((2, axis.support, 19), -1.0)
    locator((axis.kind,))(describe([axis], [1]), np.full((1, 1, 19), x), 0, first, memory[:1])
    assert np.all((first >= 0) & (first + axis.support <= axis.size))
    assert np.all((memory[0] >= 0) & (memory[0] < 1 + 1e-12))
    assert np.all(memory[1] == -1)  # nothing is written beyond a short axis's weights


def test_a_path_reads_the_same_bits_in_any_company():
    """Time knots are blended over the places that a step's paths touch, which depends on them."""
    rng = np.random.default_rng(0)
    time = TimeAxis(tuple(np.linspace(0, 1, 9)), 0.5)
    basis = ProductBasis(time, [Axis("gaussian", -1.0, 2.0, 21)] * 2, 2)
    table = basis.pack(rng.normal(size=(3, *basis.shape)))
    states, times = rng.uniform(-2, 3, (5, 2, 37)), rng.uniform(0, 1, 5)
    together = basis.evaluate(table, states, times, range(3))
    alone = [basis.evaluate(table, states[..., [p]], times, range(3)) for p in range(37)]
    np.testing.assert_array_equal(np.concatenate(alone, axis=2), together)
    later = basis.evaluate(table, states[1:], times[1:], range(3))  # not the layout that was kept
    np.testing.assert_array_equal(later, together[1:])


def test_a_whole_update_has_the_gradient_of_plain_autograd():
    assert gradient_mismatch(eager_torch) < SAME_GRADIENT


@pytest.mark.parametrize("name", ["two_channel", "double_well_rate"])
def test_the_weighted_ensemble_finds_the_exact_answer(name):
    case = (cases() | first_passage_cases())[name]
    system = case.system()
    estimates = [weighted_ensemble.estimate(system, PLANS[name], seed) for seed in range(4)]
    assert np.mean(estimates) == pytest.approx(math.exp(case.exact), rel=0.2)


def test_a_bare_path_can_be_taken_up_midway():
    system = rl_rare.builtin_system("mueller_brown")
    bare = BareSteps(system, 1)
    whole = bare(system.start, key=0).copy()
    np.testing.assert_array_equal(bare(whole[701], key=0, first_step=701), whole[701:])


def test_a_run_on_a_grid_starts_without_the_slowest_imports():
    program = (
        "import sys, rl_rare; from benchmarks.timing import prepared; import rl_rare.api;"
        "prepared(rl_rare.builtin_system('bridge')).advance(); print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "torch" in loaded
    assert not loaded & {"torch._dynamo", "scipy.stats", "matplotlib", "hydra", "openmm"}
