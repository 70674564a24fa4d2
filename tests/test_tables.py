"""Tables and files of starts: their formats, their splines, their walls and their copies."""

import shutil
from dataclasses import fields

import numpy as np
import pytest
import tiny
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from test_rollouts import driven

import rl_rare
from rl_rare.agents.rollouts.compiled import CompiledRollout
from rl_rare.agents.rollouts.stepped import SteppedRollout
from rl_rare.envs.definition.columns import read_columns

X = np.linspace(-2, 2, 9)
ANGLES = np.linspace(-np.pi, np.pi, 24, endpoint=False)
QUESTION = {"dt": 0.01, "horizon": 0.5, "observable": {"A": 1}, "s": 1}


def cubic(x):
    """A not-a-knot spline gives this back exactly."""
    return x**3 - x + 0.5


def line(table, **keys):
    usual = {"variables": ["x"], "start": [0.1], "potential": "F(x)", "tables": {"F": table}}
    return rl_rare.define_system(**QUESTION | usual | keys)


def energy(system, *coordinates):
    return system.model.potential(np.column_stack(coordinates), 0.0)


def rows(form, x=X):
    return "".join(form.format(x=a, y=cubic(a), n=n) + "\n" for n, a in enumerate(x))


PLUMED = "#! FIELDS d file.free der_d\n#! SET min_d -2\n#! SET max_d 2\n#! SET nbins_d 9\n"
FORMATS = {
    "plumed": PLUMED + "#! SET periodic_d false\n" + rows("  {x:12.9f} {y:12.9f}  0.0"),
    "wham": "#Coor\t\tFree\t+/-\t\tProb\t\t+/-\n-2.5\tinf\t-nan\t0.0\t0.0\n"
    + rows("{x}\t{y}\t-nan\t0.1\t0.0")
    + "#Window\t\tFree\t+/-\n#0\t0.0\t0.0\n",
    "xvg": '# gmx wham\n@    title "Umbrella potential"\n@TYPE xydy\n'
    + rows("{x:e}\t{y:e}\t1")
    + "&",
    "csv": "x,F\n" + rows("{x}, {y}", X[::-1]),
    "spreadsheet": "\ufeffRun 3, 300 K;;\r\n;;\r\nx (nm);F;\r\n"
    + rows("{x};{y};\r").replace(".", ",").replace("-", "−")
    + ";;\r\n",
    "quoted commas": rows("'{x}'|'{y}'").replace(".", ",").replace("|", ",").replace("'", '"'),
    "tabs and a gap": rows("{x}\t{y}") + "2.5\t\n",
    "an index": ",x,F\n" + rows("{n},{x},{y}"),
    "fortran": rows("{x:E} {y:E}  # a comment").replace("E", "D"),
    "uneven": rows("{x} {y}", [-2, -1.9, -1, 0.2, 0.5, 2]),
}


@pytest.fixture
def write(tmp_path):
    def file(text, name="table.dat"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return file


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_function(write, name):
    system, x = line(write(FORMATS[name])), np.linspace(-0.7, 0.7, 11) * (name != "wham") + 0.1
    slack = 0.02 if name in ("wham", "tabs and a gap") else 1e-9  # near an unsampled cell
    np.testing.assert_allclose(energy(system, x), cubic(x), atol=slack)
    np.testing.assert_allclose(
        system.model.force(x[:, None], 0)[:, 0], 1 - 3 * x**2, atol=3 * slack
    )
    assert not system.warnings


def test_arrays_and_a_chosen_column(write, tmp_path):
    table = np.column_stack([X, 0 * X, cubic(X)])
    np.save(tmp_path / "table.npy", table)
    for given_as in (
        (X, cubic(X)),
        table[:, ::2],
        {"file": tmp_path / "table.npy", "column": 3},
        {"file": write("x,error,free energy\n" + rows("{x},0,{y}")), "column": "free energy"},
        {"file": write('@ s1 legend "G"\n' + rows("{x} 0 {y}"), "a.xvg"), "column": "G"},
    ):
        assert energy(line(given_as), [0.3]) == pytest.approx(cubic(0.3))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=5),
    st.sampled_from([";", "\t", " ", ",", ", ", "  \t"]),
    st.sampled_from(["utf-8", "utf-16"]),
    st.booleans(),
)
def test_numbers_survive_any_separator(numbers, separator, encoding, commas):
    text = "\n".join(separator.join(f"{x:.16e}" for x in row) for row in numbers)
    text = text.replace(".", ",") if commas and "," not in separator else text
    np.testing.assert_array_equal(read_columns(f"A title\n{text}".encode(encoding)).values, numbers)


@pytest.mark.parametrize("shift", [0, 1, 3])  # none, the first point again, and WHAM's padding
def test_a_table_is_periodic_where_its_variable_is(shift):
    x = -np.pi + np.arange(24 + shift) * np.pi / 12
    system = line((x.round(4), np.exp(np.sin(x))), period="2*pi")
    closed = np.linspace(-np.pi, np.pi, 25)
    spline = CubicSpline(closed, np.exp(np.sin(closed)), bc_type="periodic")
    anywhere = np.linspace(-9, 9, 50)
    np.testing.assert_allclose(energy(system, anywhere), spline(anywhere), atol=2e-5)
    assert not system.model.has("covered")


def plumed_torus():
    header = "#! FIELDS phi psi file.free der_phi der_psi\n" + "".join(
        f"#! SET min_{a} -pi\n#! SET max_{a} pi\n#! SET nbins_{a}  24\n#! SET periodic_{a} true\n"
        for a in ("phi", "psi")
    )
    blocks = [
        [f"{a:.9f} {b:.9f} {np.sin(a) * np.cos(b):.9f} 0 0\n" for a in ANGLES] for b in ANGLES
    ]
    return header + "\n".join(map("".join, blocks))


def torus(file, **keys):
    usual = {"variables": ["phi", "psi"], "start": [0, 0], "period": "2*pi"}
    return line(file, **usual | {"potential": "F(phi, psi)"} | keys)


def test_a_plumed_surface(write):
    file, (a, b) = write(plumed_torus()), np.random.default_rng(0).uniform(-7, 7, (2, 50))
    np.testing.assert_allclose(energy(torus(file), a, b), np.sin(a) * np.cos(b), atol=1e-4)
    assert "Check their order" in torus(file, potential="F(psi, phi)").warnings[0]
    assert "counts whole turns" in torus(file, period=None).warnings[0]
    cut = write(plumed_torus().rsplit("\n\n", 1)[0])
    with pytest.raises(rl_rare.InputError, match="psi 24 bins .* cut off at line 583"):
        torus(cut)


def test_three_arguments_a_diffusion_profile_and_a_protocol_match_their_formulas():
    x, y, z = np.meshgrid(X, X[1:], X[2:], indexing="ij")
    tables = {"F": (X, X[1:], X[2:], cubic(x) * y + y * z**2), "D": (X, 3 + X), "k": (X, X**2)}
    keys = QUESTION | {"variables": ["x", "y", "z"], "start": [0.1, 0.2, 0.3], "dt": 1e-3}
    keys |= {"horizon": 0.01}
    written = rl_rare.define_system(
        potential="(x^3 - x + 0.5)*y + y*z^2 + t^2*x + 1", diffusion="3 + x*y", **keys
    )
    system = rl_rare.define_system(
        potential="F(x, y, z) + k(t)*x + k(1)", diffusion="D(x*y)", tables=tables, **keys
    )
    grid = driven(written, size=0.02)
    expected = SteppedRollout.of(written)(grid, 3, range(8)).states
    for rollout in CompiledRollout(system), SteppedRollout.of(system):
        np.testing.assert_allclose(rollout(grid, 3, range(8)).states, expected, atol=1e-9)


def holed(**keys):
    """A tilted square with one quarter unsampled, from x and y = 0.05 on."""
    axis = np.linspace(-1, 1, 21)
    x, y = np.meshgrid(axis, axis, indexing="ij")
    table = axis, axis, np.where((x > 0.01) & (y > 0.01), np.inf, -x)
    return line(table, variables=["x", "y"], start=[0, 0], potential="F(x, y)", **keys)


@pytest.mark.parametrize("keys", [{}, {"mass": 0.2}])
def test_walls_hold_the_paths_and_keep_the_boltzmann_density(keys):
    system = holed(dt=0.002, horizon=5, **keys)
    rollout, free = CompiledRollout(system), driven(system, size=0)
    x, y = rollout(free, 0, range(500)).states[1250:, :2].transpose(1, 0, 2)
    assert max(np.abs(x).max(), np.abs(y).max()) <= 1 and not ((x > 0.05) & (y > 0.05)).any()
    left, right = 2 * (np.exp(0.05) - np.exp(-1)), 1.05 * (np.e - np.exp(0.05))
    assert (x > 0.05).mean() == pytest.approx(right / (left + right), abs=0.04)
    grid = driven(system, size=0.05)
    compiled = rollout(grid, 3, range(8), steps=200)
    stepped = SteppedRollout.of(system)(grid, 3, range(8), steps=200)
    for field in fields(compiled):
        one, other = getattr(compiled, field.name), getattr(stepped, field.name)
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9, err_msg=field.name)


DEGREES = np.arange(-180, 180, 15.0)
TURN = (DEGREES, np.cos(np.radians(DEGREES)))
HIT = {"observable": None, "s": None}


def test_degrees_work_once_they_are_converted_and_are_doubted_before():
    system = line(TURN, potential="F(x*180/pi)", period="2*pi")
    assert energy(system, [6.0]) == pytest.approx(np.cos(6), abs=1e-4) and not system.warnings
    assert "write F(x/deg)" in line(TURN, target="x > 2", **HIT).warnings[0]
    assert not line(TURN, target="x > 120", **HIT).warnings


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (TURN, {"period": "2*pi"}, "seems to be in degrees"),
        ((ANGLES, np.cos(ANGLES)), {"period": 360}, "seems to be in radians"),
        ((X, X), {"period": 4}, "must repeat with that period"),
        ((X, X), {"start": [3]}, r"start: the table F has no data at x = 3. It covers \[-2, 2\]"),
        ((X, X), {"target": "x > 2.1", **HIT}, "target: it seems to lie where the table F has no"),
        ((X, X), {"potential": "x*F(9*t)"}, "horizon: the table F has no data at t = 0.22"),
        ((X, X), {"potential": "x"}, "no formula uses F"),
        ((X, X[1:]), {}, r"tables: F: the values have shape \(8,\)"),
        (np.ones((30, 30)), {}, "Each row must hold"),
        ({"file": "absent.dat"}, {}, "tables: F: cannot read absent.dat"),
        ({"file": (X, X), "column": 3}, {}, "column: it must be from 2 to 2"),
        (rows("{x} {y} 0") + "2.5 1", {}, "table.dat: line 10 has 2 column.* cut off"),
        (rows("{x} {y}") + "2.5 l.0", {}, "line 10: 'l.0' is not a number"),
        ("-2.5 l.0\n" + rows("{x} {y}"), {}, "line 1: 'l.0' is not a number"),
        (rows("{x} {y}") + "2 1", {}, r"line 9 and line 10 give two values at \(2\)"),
        (rows("{n};1,{n}00"), {}, "line 1: 1,000 may have a decimal comma or"),
        (PLUMED + rows("{x} {y} 0", X[:-1]), {}, "cut off at line 12"),
        (PLUMED + rows("{x} {y} 0"), {"potential": "F(x, x)"}, "1 argument.*called with 2"),
        (rows("{x} {y} 0", X**3), {"potential": "F(x, x)"}, "do not form a grid"),
        (rows("{x} 0 1") + rows("{x} 1 1", X[:5]), {"potential": "F(x, x)"}, r"point \(0.5, 1\)"),
        (rows("{x} {y}", X[:3]), {}, "at least 4 points"),
        ("x,F\n", {}, "no rows of numbers"),
        (b"\x93NUMPY\x01", {}, "cut off"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_refusals_name_the_table_and_the_cause(write, table, keys, message):
    with pytest.raises(rl_rare.InputError, match=message):
        line(write(table) if isinstance(table, str | bytes) else table, **keys)


def plane(start, **keys):
    return rl_rare.define_system(variables=["x", "y"], start=start, **QUESTION | keys)


def test_starts_are_read_in_order_or_by_name(write):
    states = np.array([[1.0, 5], [2, 6], [9, 8]])
    colvar = "#! FIELDS time y x\n0 5 1\n1 6 2\n2 8 9\n"
    for start in states, {"file": write("1,5\n2,6\n9,8")}, {"file": write(colvar, "COLVAR")}:
        system = plane(start)
        np.testing.assert_array_equal(system.starts, states)
        assert system.start == (2, 6)
    wrapped = plane(states, period={"x": [0, 4]}, mass=1).starts
    np.testing.assert_array_equal(wrapped[2], [1, 8, 0, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3", "3 column.*a state is x, y"),
        ("1 2\n3 nan", "line 2: y is missing"),
        ("t,x\n0,1", "header has x, but not y"),
    ],
)
def test_bad_starts_are_refused(write, text, message):
    with pytest.raises(rl_rare.InputError, match=f"start: .*table.dat: .*{message}"):
        plane({"file": write(text)})


def test_a_run_keeps_its_files_and_stands_alone(write, tmp_path):
    (tmp_path / "own").mkdir()
    text = rows("{x} 0", 5 * X)
    write(text, "own/flat.dat"), write("0\n0.1\n", "own/states.txt")
    keys = {"potential": "F(x)", "tables": {"F": "flat.dat"}, "start": {"file": "states.txt"}}
    system = rl_rare.load_system(write(yaml.safe_dump(tiny.KEYS | keys), "own/system.yaml"))
    run = rl_rare.learn(system, out=tmp_path / "run", quiet=True, **tiny.SETTINGS)
    shutil.rmtree(tmp_path / "own")
    folder = (tmp_path / "run").rename(tmp_path / "moved")
    assert (folder / "input_flat.dat").read_text() == text
    assert "Table F" in (page := (folder / "report.html").read_text()) and "Error" not in page
    again = rl_rare.load_system(folder / "system.yaml")
    for source in None, again:
        assert rl_rare.load(folder, source).force([1.0]) == run.force([1.0])
    write(text.replace("10.0 0", "10.0 1e-9"), "moved/input_flat.dat")
    with pytest.raises(rl_rare.InputError, match="not the system that the run was trained on"):
        rl_rare.load(folder, rl_rare.load_system(folder / "system.yaml"))


@pytest.mark.parametrize(("edge", "touched"), [(-0.5, True), (-8, False)])
def test_a_run_warns_if_the_paths_that_matter_touch_a_wall(edge, touched):
    x = np.linspace(edge, 12, 9)
    tables = {"far": (9 * X, 0 * X), "near": (x, 0 * x)}
    system = rl_rare.define_system(**tiny.KEYS, potential="far(x) + near(x)", tables=tables)
    result = rl_rare.learn(system, quiet=True, **tiny.SETTINGS).result
    about_walls = [text for text in result.warnings if "wall" in text]
    assert len(about_walls) == touched and all("table near" in text for text in about_walls)
    gain = result.log_prob - tiny.LOG_PROB
    assert abs(gain) < 4 * result.log_prob_stderr + 0.25 * touched
