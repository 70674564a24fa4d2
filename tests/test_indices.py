"""A file with lists and indices is the same system as the file that writes every term out."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import rl_rare
from benchmarks import allen_cahn
from rl_rare.envs import codegen
from rl_rare.envs.errors import InputError
from rl_rare.envs.gym.env import DiffusionEnv
from rl_rare.scans.systems import system_at

EXAMPLE = Path(__file__).parent.parent / "examples" / "allen_cahn.yaml"
CHAIN = {"variables": "x[N]", "parameters": {"N": 9}, "start": 0, "dt": 0.01, "reach": "x[0] > 9"}


def chain(**keys):
    return rl_rare.define_system(**CHAIN | keys)


def states(system, paths=4):
    return np.random.default_rng(0).normal(size=(paths, len(system.start)))


LEAVES = ["x[i]", "x[(i+1) % N]", "x[N-1-i]", "x[0]", "y", "k[i]", "i", "2.5", "m", "pull"]
TERMS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds(str.format, st.sampled_from(["sin({})", "({})^2", "exp(-({})^2)"]), inner)
    ),
    max_leaves=5,
)


def by_numpy(term, x, k):
    """The term (paths, sites) with the same names, where x has y as its last column."""
    n, sites = len(k), x[:, :-1]
    pull = np.cos(sites[:, None] - 2 * sites[..., None]).sum(2)
    values = [sites, np.roll(sites, -1, 1), sites[:, ::-1], x[:, :1], x[:, -1:], k, np.arange(n)]
    values += [2.5, sites.mean(1, keepdims=True), pull]
    pattern = "|".join(rf"(?<!\w){re.escape(leaf)}(?!\w)" for leaf in LEAVES)
    code = re.sub(pattern, lambda leaf: f"v[{LEAVES.index(leaf[0])}]", term).replace("^", "**")
    return eval(code, {"v": values, "sin": np.sin, "exp": np.exp}) + 0 * sites  # noqa: S307


@settings(max_examples=15, deadline=None)
@given(TERMS, TERMS, st.sampled_from([1, 3, 8, 20]))
def test_any_sum_and_force_are_those_of_numpy(energy, push, n):
    k, named = np.linspace(-1, 2, n), "; m = mean(x[i]); pull = sum(cos(x[j] - 2*x[i]))"
    system = chain(
        variables=["x[N]", "y"],
        parameters={"N": n, "k": k},
        potential=f"sum({energy} for i in 0..N-1){named}",
        force={"x[i]": push + named},
    )
    x = states(system)
    np.testing.assert_allclose(
        system.model.potential(x, 0.0), by_numpy(energy, x, k).sum(1), 1e-9, 1e-9
    )
    # A step along the imaginary axis gives a slope to rounding.
    slopes = [by_numpy(energy, x + 1e-30j * axis, k).sum(1).imag * 1e30 for axis in np.eye(n + 1)]
    force = np.pad(by_numpy(push, x, k), ((0, 0), (0, 1))) - np.transpose(slopes)
    np.testing.assert_allclose(system.model.force(x, 0.0), force, 1e-9, 1e-9)


BRIEF = """
variables: [x[N], y]
parameters: {N: 9, k: [1, 2, 3, 4, 5, 6, 7, 8, 9]}
potential: sum(sum(exp(-(x[i] - x[j])^2) for j in i+1..N-1) for i in 0..N-2) + mean(k[i]*x[i]^2)
force:
  x[0]: y
  x[i] for i in 1..N-2: x[i+1] - x[i-1]
friction: {x[i]: 2 + sin(x[i]), y: 1}
kT: {x[2*i] for i in 0..4: 1, x[2*i + 1] for i in 0..3: k[i], y: 3}
start: {x[i]: i/N, y: 0}
observable: {A: sum(x[i]*x[j] for i in 0..3 for j in 0..i), B: {x: y}}
"""


def written_out():
    x, pairs = [f"x{i}" for i in range(9)], [(i, j) for i in range(9) for j in range(i + 1)]
    terms = [f"exp(-(x{i} - x{j})^2)" if i > j else f"{i + 1}/9*x{i}^2" for i, j in pairs]
    return {
        "variables": [*x, "y"],
        "potential": " + ".join(terms),
        "force": ["y", *(f"x{i + 1} - x{i - 1}" for i in range(1, 8)), 0, 0],
        "friction": [*(f"2 + sin({name})" for name in x), 1],
        "kT": [1, 1, 1, 2, 1, 3, 1, 4, 1, 3],
        "start": [*np.arange(9) / 9, 0],
        "observable": {"A": "+".join(f"x{i}*x{j}" for i, j in pairs[:10]), "B": ["y"] * 9 + [0]},
    }


def test_a_brief_file_steps_as_the_written_one(tmp_path):
    (tmp_path / "brief.yaml").write_text(BRIEF)
    brief = rl_rare.load_system(tmp_path / "brief.yaml", dt=0.01, s=1)
    full = rl_rare.define_system(**written_out(), dt=0.01, s=1)
    assert brief.start == pytest.approx(full.start) and not brief.warnings
    x = states(full)
    for ours, theirs in zip(*(s.move(x, x[::-1], -x, 0.0) for s in (brief, full)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_velocities_periods_and_tables_take_an_index():
    z = np.linspace(-2, 2, 41)
    system = chain(
        mass={"x[i]": "1 + i"},
        start={"x": 0.5, "v_x[i] for i in 7..8": "i"},
        potential="sum(F(x[i]))",
        tables={"F": (z, z**2)},
        reach="x[0] > 1",
    )
    assert system.start == (0.5,) * 9 + (0,) * 7 + (7, 8) and system.mass == tuple(range(1, 10))
    x = np.tanh(states(system))
    np.testing.assert_allclose(system.model.force(x, 0.0), -2 * x[:, :9], atol=1e-12)
    x[1, 5] = 2.5
    assert system.model.holds("covered", x, 0.0).tolist() == [True, False, True, True]
    ring = {"period": "2*pi", "potential": "sum(cos(x[i] - x[(i-1) % N]))"}
    assert chain(**ring, reach="mean(cos(x[i])) < 0").cells == ((0, 2 * np.pi),) * 9


def test_the_manuals_sums_are_read():
    page = (EXAMPLE.parent.parent / "docs" / "indices.md").read_text("utf-8")
    sums, parameters = re.findall(r"\| `(.*)` \|", page), {"N": 9, "L": 3, "k": range(9)}
    systems = [chain(potential=text, parameters=parameters) for text in sums]
    assert len(sums) > 5 and all(s.model.force(states(s), 0.0).any() for s in systems)


def test_the_example_has_its_benchmarks_energy_and_the_same_code_at_any_size():
    system = rl_rare.load_system(EXAMPLE)
    x = states(system)
    assert system.model.potential(x, 0.0) == pytest.approx(list(map(allen_cahn.energy, x)))
    assert (system.kT, system.dt) == (allen_cahn.KT, allen_cahn.DT)
    longer = system_at(system, "N", 1000.0)
    assert longer.dimension == 1000
    assert len({codegen._source(s, False).count("\n") for s in (system, longer)}) == 1


@pytest.mark.usefixtures("no_report")
def test_a_stored_run_and_a_gymnasium_env(tmp_path):
    """The mean of nine free particles is Gaussian, with the variance 2 T / 9."""
    question = {"reach": None, "horizon": 1, "dt": 0.05, "target": "m > 1.5"}
    system = chain(features={"m": "mean(x[i])"}, **question)
    brief = {"updates": 60, "training": {"paths": 32}, "estimate": {"paths": 2000}, "threads": 1}
    result = rl_rare.learn(system, out=tmp_path / "run", quiet=True, **brief).result
    assert result.log_prob_stderr < 0.1
    assert result.log_prob == pytest.approx(
        norm.logsf(4.5 / 2**0.5), abs=4 * result.log_prob_stderr
    )
    assert rl_rare.load(tmp_path / "run").result.log_prob == result.log_prob
    again = rl_rare.load_system(tmp_path / "run" / "system.yaml")
    assert again.variables == system.variables == tuple(f"x[{i}]" for i in range(9))
    env = DiffusionEnv(rl_rare.load_system(EXAMPLE))
    assert env.reset(seed=0)[0].tolist() == [-1] * 32


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"potential": "sum(x[i+1]*x[i])"},
            r"x\[9\] is out of range at i = 8: .* x\[0\] to x\[8\]",
        ),
        ({"force": {"x[i]": "x[i-1]"}}, r"force: x\[-1\] is out of range at i = 0.*ring"),
        ({"reach": "x[N] > 1"}, r"reach: x\[9\] is out of range"),
        ({"start": {"x[i] for i in 1..N": 0}}, r"start: x\[9\] is out of range"),
        ({"start": {"x[i] for i in 1..8": 0}}, r"a value for x\[0\] is missing"),
        ({"start": {"x[i]": 0, "x[3]": 1}}, r"x\[3\] is given twice"),
        ({"start": {"z[i]": 0}}, "does not name variables"),
        ({"potential": "sum(x[i/2])"}, "whole number .* not 0.5 at i = 1"),
        ({"potential": "x[x[0]]"}, "cannot depend on a variable"),
        ({"potential": "x[i]^2"}, "An index belongs in a sum"),
        ({"potential": "x^2"}, "x is a list"),
        ({"potential": "sum(x)"}, "no list has an index"),
        ({"potential": "N[0]"}, "N is not a list"),
        ({"potential": "sum(x[i]*x[j])"}, "could be i or j"),
        ({"potential": "sum(x[i] for i in range(N))"}, "for i in 0..N-1"),
        ({"potential": "sum(x[i], i, 0, 8)"}, "for i in 0..N-1"),
        ({"potential": "sum(x[i] for i in 5..2)"}, "range of i is empty"),
        ({"potential": "sum(x[N] for N in 0..2)"}, "'N' already has a meaning"),
        ({"potential": "sum(x[0] for i in 0..1e8)"}, "the limit is 1000000"),
        ({"potential": "sum(x[i]*(1/i))"}, "not a finite real number at i = 0"),
        ({"potential": "sum(x[i]"}, "ends too soon"),
        ({"potential": "sum(k[i]*x[i])", "parameters": {"N": 9, "k": [1, 2]}}, "lists of 2 and 9"),
        ({"variables": "x[2.5]"}, "whole number from 1 to 1000"),
        ({"variables": "x[1..9]"}, "counts from 0"),
        ({"potential": "sum(x[i]^2)", "period": 1}, r"not periodic in x\[0\]"),
    ],
)
def test_refusals_name_the_cause(keys, message):
    with pytest.raises(InputError, match=message):
        chain(**keys)


WORDS = "sum( mean( x[ x[i] ] ) ( i j N 0 .. % + for in , > ;"


@settings(max_examples=60, deadline=None)
@given(st.lists(st.sampled_from(WORDS.split())))
def test_any_text_is_read_or_refused(words):
    for keys in {"potential": " ".join(words)}, {"force": {"x[" + " ".join(words): 1}}:
        try:
            assert chain(**keys).dimension == 9
        except InputError as error:
            assert str(error).startswith(("potential: ", "force: "))
