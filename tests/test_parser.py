"""Formulas mean what NumPy makes of them, and anything else is refused."""

import time

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import special

from rl_rare.envs.definition.keys import define_system
from rl_rare.envs.definition.parser import parse_condition, parse_formula
from rl_rare.envs.errors import InputError
from rl_rare.envs.forces.formulas import Formulas, state_symbols
from rl_rare.envs.forces.gradients import gradient
from rl_rare.envs.forces.operations import FUNCTIONS

STATE = state_symbols(2)
NAMES = dict(zip("xy", STATE, strict=True))
POINTS = np.random.default_rng(0).uniform(-2, 2, (40, 2))
X, Y = POINTS.T
repeatable = settings(derandomize=True, deadline=None, max_examples=100, database=None)

NUMPY = {
    **{name: getattr(np, name) for name in FUNCTIONS if hasattr(np, name)},
    **{f"a{name[3:]}": getattr(np, name) for name in FUNCTIONS if name.startswith("arc")},
    **{"min": np.minimum, "max": np.maximum, "ln": np.log, "step": lambda x: np.heaviside(x, 1)},
    **{"cot": lambda x: 1 / np.tan(x), "coth": lambda x: 1 / np.tanh(x)},
    **{"sec": lambda x: 1 / np.cos(x), "sech": lambda x: 1 / np.cosh(x)},
    **{"csc": lambda x: 1 / np.sin(x), "csch": lambda x: 1 / np.sinh(x)},
    **{"erf": special.erf, "erfc": special.erfc, "delta": lambda x: 1.0 * (x == 0)},
    **{"select": np.where, "pow": np.power},
}


def values(expressions, points=POINTS):
    return Formulas(STATE, {}).array_function(expressions)(points, 0.0).T


def value(text, points=POINTS):
    return values([parse_formula(text, NAMES)], points)[0]


def grown(trees):
    """Larger trees, each as its text and its value by NumPy."""
    binary = {"+": np.add, "-": np.subtract, "*": np.multiply}
    unary = st.sampled_from(["sin", "cos", "tanh", "atan", "abs", "asinh"])
    return st.one_of(
        st.builds(
            lambda a, sign, b: (f"({a[0]} {sign} {b[0]})", binary[sign](a[1], b[1])),
            trees,
            st.sampled_from(list(binary)),
            trees,
        ),
        st.builds(lambda f, a: (f"{f}({a[0]})", NUMPY[f](a[1])), unary, trees),
        st.builds(lambda a, n: (f"(-{a[0]}^{n})", -(a[1] ** n)), trees, st.integers(0, 3)),
        st.builds(lambda a: (f"exp(-{a[0]}**2)", np.exp(-(a[1] ** 2))), trees),
        st.builds(lambda a: (f"sqrt({a[0]}^2)", np.abs(a[1])), trees),
        st.builds(lambda a, b: (f"({a[0]}/(1+{b[0]}^2))", a[1] / (1 + b[1] ** 2)), trees, trees),
        st.builds(lambda a, b: (f"max({a[0]}, {b[0]})", np.maximum(a[1], b[1])), trees, trees),
    )


leaves = st.sampled_from([("x", X), ("y", Y)]) | st.floats(0.01, 3).map(lambda c: (repr(c), c))


@repeatable
@given(st.recursive(leaves, grown, max_leaves=8))
def test_random_formulas_agree_with_numpy(tree):
    text, expected = tree
    assume(np.abs(expected).max() < 1e4)
    np.testing.assert_allclose(value(text), expected + 0 * X, rtol=1e-8, atol=1e-9)


@repeatable
@given(st.lists(st.sampled_from([*"xy1()+-*/^<>,.e '_", "and", "not", "sin(", "0"]), max_size=12))
def test_any_text_is_parsed_or_refused(tokens):
    for parse in (parse_formula, parse_condition):
        try:
            expression = parse("".join(tokens), NAMES)
        except InputError:
            continue
        assert expression.free_symbols <= set(STATE)


@repeatable
@given(st.floats(1e-300, 1e300))
def test_numbers_keep_every_digit(number):
    assert value(f"{number!r}*x", np.ones((1, 2)))[0] == number


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_and_its_slopes(name):
    def expected(x, y):
        with np.errstate(all="ignore"):
            return NUMPY[name](*{1: [x * y], 2: [x, y], 3: [np.floor(x), y, x * y]}[count])

    count = FUNCTIONS[name][1] or 2
    text = f"{name}({ {1: 'x*y', 2: 'x, y', 3: 'floor(x), y, x*y'}[count] })"
    expression = parse_formula(text, NAMES)
    found = values([expression, *gradient(expression, STATE)])
    h, real = 1e-7, np.isfinite(expected(X, Y))
    along_x = (expected(X + h, Y) - expected(X - h, Y)) / (2 * h)
    along_y = (expected(X, Y + h) - expected(X, Y - h)) / (2 * h)
    wanted = np.array([expected(X, Y), along_x, along_y])
    assert real.sum() >= 5
    np.testing.assert_allclose(found[:, real], wanted[:, real], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + x^2*3", 1 + X**2 * 3),
        ("-x^2", -(X**2)),
        ("2^-x^2", 2.0 ** -(X**2)),
        ("2^3^2 + x", 512 + X),
        ("x/2/4 - y - -1", X / 8 - Y + 1),
        ("−2×x² + 10⁻³·y", -2 * X**2 + 1e-3 * Y),
        ("abs(x)^½", np.abs(X) ** 0.5),
        ("min(x, y, 0.5, 1)", np.minimum(np.minimum(X, Y), 0.5)),
        ("step(x - x) + Cos(y)", 1 + np.cos(Y)),
        ("exp(1000.5 - (x + 10)^2*10)", np.exp(1000.5 - (X + 10) ** 2 * 10)),
        ("3⁻ˣ + 2ʸ⁺¹ + x²⁺¹ + 2⁽ˣ⁻ʸ⁾", 3**-X + 2 ** (Y + 1) + X**3 + 2 ** (X - Y)),
        (
            "np.cos(np.pi*x) + math.e**y*numpy.maximum(x, 0)",
            np.cos(np.pi * X) + np.e**Y * (X > 0) * X,
        ),
        ("k*d^2; d = x - c; c = k + y; k = 2;", 2 * (X - 2 - Y) ** 2),
        ("k*d; k = 1 + 1; d = -k + x", 2 * (X - 2)),
        ("select(step(d), d^2, -d); d = x - 1", np.where(X >= 1, (X - 1) ** 2, 1 - X)),
        ("np.where(0 < x <= 1 or not y < 1, x, y)", np.where((X > 0) & (X <= 1) | (Y >= 1), X, Y)),
        (
            "delta(floor(x)) + max(0,100*y) + clip(x,0,1)",
            (X // 1 == 0) + 100 * Y.clip(0) + X.clip(0, 1),
        ),
    ],
)
def test_precedence_and_spelling(text, expected):
    np.testing.assert_allclose(value(text), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-0.9 < x <= 1.1", (X > -0.9) & (X <= 1.1)),
        ("x > 1 or x < 0 and y > 0", (X > 1) | ((X < 0) & (Y > 0))),
        ("not (x > 0 & y ≥ 0) AND y < 1", ~((X > 0) & (Y >= 0)) & (Y < 1)),
    ],
)
def test_conditions(text, expected):
    np.testing.assert_array_equal(values([parse_condition(text, NAMES)])[0], expected)


def test_a_distant_origin_does_not_overflow():
    keys = {"variables": ["x"], "dt": 0.01, "horizon": 1, "target": "x > 5001", "guide": 5002}
    system = define_system(potential="exp(-2*(x - 5000))", start=5000, **keys)
    assert system.model.force(np.array([[5000.5]]), 0)[0, 0] == pytest.approx(2 / np.e)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "not a function"),
        ("x.real", "unexpected '.'"),
        ("x[0]", "not a list"),
        ("2x", "Write \\*"),
        ("x(1 - x)", "Write x\\*"),
        ("sinn(x)", "Did you mean 'sin"),
        ("z", "'z' is undefined"),
        ("0,5*x", "decimal comma"),
        ("exp(0,5)", "not a comma"),
        ("1,000*x", "Write 1000 with no separator"),
        ("max(x,1,000)", "Write 1000"),
        ("min(x, 2,500)", "Write 2500"),
        ("2⁻ˣ²", "'x2' is undefined"),
        ("e⁻ˣ", "write exp"),
        ("x - 40°", "write \\*deg"),
        ("x² ³", "unexpected"),
        ("x¹.⁵", "unexpected"),
        ("x²5", "unexpected"),
        ("x₋₁", "undefined"),
        ("sin⁻¹(x)", "is a function"),
        ("a; a = b; b = a", "in terms of itself"),
        ("a; a = 1; a = 2", "defined twice"),
        ("x; x = 2", "already has a meaning"),
        ("a; a = x) + (y", "do not match"),
        ("x; y", "a definition must follow"),
        ("delta(x - 1); delta = 2", "Write delta\\*"),
        ("np.linalg.norm(x)", "undefined"),
        pytest.param(
            "a0" + "".join(f";a{i}=a{i + 1}*a{i + 1}" for i in range(30)), "too long", id="2^30"
        ),
        ("(x + 1", "ends too soon"),
        ("x == 1", "Regions take"),
        ("2*(x > 1)", "step"),
        ("x/(y - y)", "divides by zero"),
        ("log(-1) + x", "finite real"),
        ("sqrt(-x^2)", "finite real"),
        ("1e999", "finite real"),
        ("9^9^9^9", "finite real"),
        ("x^1e9", "limit of 1000"),
        ("((x + x)^999)^999", "beyond 1000"),
        ("(x/1e-9)^50", "other units"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "nested", id="parentheses"),
        pytest.param("x^" * 5000 + "x", "nested", id="tower"),
        pytest.param("x+" * 10_000 + "x", "terms", id="sum"),
        pytest.param("x*" * 5000 + "x", "factors", id="product"),
        pytest.param("x" * 10**7, "characters", id="length"),
    ],
)
def test_refusals_are_quick_and_name_the_cause(text, cause):
    began = time.process_time()
    with pytest.raises(InputError, match=cause):
        parse_formula(text, NAMES)
    assert time.process_time() - began < 1


def test_a_name_may_stand_for_a_function():
    x = STATE[0]
    names = {"x": x, "F": (lambda a, b: a - b, 2)}
    assert parse_formula("F(x, 1) + sin(0)", names) == x - 1
    for text, cause in {"F": "is a function", "F(x)": "takes 2", "f(x, 1)": "'F'"}.items():
        with pytest.raises(InputError, match=cause):
            parse_formula(text, names)
