"""report.html, in a real browser, and the pictures on it."""

import html
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
import tiny
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import rl_rare
from rl_rare import report, scan, train
from rl_rare.envs.gym.render import cut_at_seams, draw_paths
from rl_rare.envs.problems.problem import Problem
from rl_rare.envs.task import Task
from rl_rare.reports import run as run_report
from rl_rare.reports.canvas import render
from rl_rare.runs.folder import Folder
from rl_rare.runs.record import Record
from rl_rare.runs.summary import with_error

NAME = "<img src=gone.png onerror=alert(1)> & $x^$"
TARGET = "3<x<b>0"
# The report runs no script, so another page looks into it.
PROBE = """<body><iframe src="report.html" onload="
const page = this.contentDocument, links = [...page.querySelectorAll('[src], [href]')];
document.body.textContent = JSON.stringify({
  text: page.body.innerText,
  widths: [...page.images].map(image => image.naturalWidth),
  schemes: links.map(link => (link.src || link.href).split(':')[0]),
  fetched: this.contentWindow.performance.getEntriesByType('resource').map(each => each.name),
  tags: [...page.querySelectorAll('*')].map(element => element.localName),
})"></iframe>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run with markup in its file's name and text, and too few paths to go without a warning."""
    place = tmp_path_factory.mktemp("report")
    words = tiny.arguments(place, "estimate.paths=50", f"out={place / 'run'}")
    file = place / f"{NAME}.yaml"
    file.write_text(json.dumps(tiny.KEYS | {"target": TARGET, "parameters": {"b": 9}}))
    assert train.main([*words, f"env.file={file}"]) == 0
    return place / "run"


@pytest.fixture
def copy(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "run", ignore=shutil.ignore_patterns("*.html"))


def in_chromium(folder, profile):
    (folder / "probe.html").write_text(PROBE)
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files"]
    options += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    page = (folder / "probe.html").as_uri()
    command = ["chromium", *options, f"--user-data-dir={profile}", "--dump-dom", page]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))


@pytest.mark.skipif(not shutil.which("chromium"), reason="Debian's chromium is not installed")
def test_in_a_browser_pictures_load_nothing_is_fetched_and_markup_is_text(folder, tmp_path):
    page, result = in_chromium(folder, tmp_path), tiny.result(folder)
    assert page["widths"] == [1000] * 4
    assert set(page["schemes"]) == {"data"}
    assert page["fetched"] == []
    assert "script" not in page["tags"]
    estimate = with_error(result["log_prob"], result["log_prob_stderr"])
    order = [NAME, estimate, result["warnings"][0], "Learning", "Paths", "Weights", TARGET, "numba"]
    places = [page["text"].index(text) for text in order]
    assert places == sorted(places)


def test_the_command_rebuilds_the_same_page(folder, copy):
    assert report.main([f"run={copy}", "threads=1"]) == 0
    assert (copy / "report.html").read_text() == (folder / "report.html").read_text()


def test_an_unfinished_run_says_so_and_a_failed_picture_costs_only_itself(copy, monkeypatch):
    record = Record.load(Folder(copy))
    record.result, record.history = None, []
    record.save(Folder(copy))
    monkeypatch.setattr(run_report, "draw_fields", lambda *_: 1 / 0)
    assert report.main([f"run={copy}"]) == 0
    page = (copy / "report.html").read_text()
    assert "has not finished" in page
    assert "could not be drawn. ZeroDivisionError" in page
    assert page.count("data:image/png") == 1


def test_a_failed_report_keeps_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("rl_rare.reports.page.Page.write", lambda *_: 1 / 0)
    assert train.main(tiny.arguments(tmp_path, f"out={tmp_path / 'run'}")) == 0
    assert tiny.result(tmp_path / "run")["log_prob"] == pytest.approx(tiny.LOG_PROB, abs=0.2)
    assert "python -m rl_rare.report" in capsys.readouterr().err


def test_a_scan_leaves_a_report_of_its_rows_which_the_command_rebuilds(tmp_path):
    words = ["env=ring_overdamped", "env.dt=0.01", "s.values=[0.2,0.4]", "estimate.steps=1e5"]
    assert scan.main([*words, "updates=3", "threads=1", f"out={tmp_path}"]) == 0
    page = (tmp_path / "report.html").read_text()
    for result in json.loads((tmp_path / "result.json").read_text())["results"]:
        assert with_error(result["scgf"], result["scgf_stderr"]) in page
    assert page.count("data:image/png") == 4
    (tmp_path / "report.html").unlink()
    assert report.main([f"run={tmp_path}"]) == 0
    assert (tmp_path / "report.html").read_text() == page


SHAPES = {
    "plane": ({"variables": ["φ", "r"], "period": {"φ": [-1, 1]}}, {"φ", "r"}),
    "inertia": ({"variables": ["φ"], "mass": 1, "horizon": 0.05}, {"φ", "v_φ"}),
    "many": (
        {"variables": list("φabcd"), "order_parameter": lambda x: x.sum(1), "guide": [1]},
        {"order parameter"},
    ),
}


@pytest.mark.parametrize(("keys", "names"), SHAPES.values(), ids=SHAPES)
def test_paths_and_fields_are_labelled_with_the_users_names(keys, names, monkeypatch):
    usual = {"start": [0] * len(keys["variables"]), "dt": 0.05, "horizon": 0.5, "target": "φ > 0"}
    system = rl_rare.define_system(**usual | keys)
    run = rl_rare.learn(system, quiet=True, **tiny.SETTINGS | {"updates": 3, "rollout": "stepped"})
    figure = Figure()
    monkeypatch.setattr("rl_rare.reports.page.render", lambda draw: draw(figure))
    for picture in run_report.force_pictures(lambda: run):
        figure.clear()
        picture.png()
        assert names <= {text for a in figure.axes for text in (a.get_xlabel(), a.get_ylabel())}


def test_a_name_is_never_read_as_mathtext():
    task = Task("env", ("$x^$",), (None,), np.ones(1), 0.1, Problem(None, 0.1, 3), 1.0, None)
    with pytest.raises(ValueError):
        render(lambda figure: figure.add_subplot().set_xlabel("$x^$"))
    png = render(lambda figure: draw_paths(figure.add_subplot(), task, np.zeros((1, 4, 1))))
    assert png.startswith(b"\x89PNG")


@given(st.lists(st.floats(-0.9, 0.9), min_size=2, max_size=50), st.floats(-5, 5))
def test_lines_are_cut_where_a_path_wraps_and_nowhere_else(steps, low):
    turns, inside = np.divmod(np.cumsum(steps), 2)
    cut = cut_at_seams(low + inside[None, :, None], ((low, low + 2),))[0, :, 0]
    assert np.isnan(cut[1:]).tolist() == (np.diff(turns) != 0).tolist()
