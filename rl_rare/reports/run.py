"""The report of one run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rl_rare.envs.arrays import Array
from rl_rare.envs.gym.render import draw_course, draw_paths, is_planar, order_parameter
from rl_rare.envs.task import Task
from rl_rare.estimates.paths import Paths
from rl_rare.jobs.run import Run
from rl_rare.reports import directions
from rl_rare.reports.biased import biased_pictures
from rl_rare.reports.canvas import panels
from rl_rare.reports.curves import learning_picture
from rl_rare.reports.fields import draw_fields
from rl_rare.reports.mechanism import CAPTION, draw_mechanism, network_tables
from rl_rare.reports.page import Page, Picture, repeating, settings_tables
from rl_rare.reports.particles import particle_pictures, surroundings_pictures
from rl_rare.reports.tables import table_pictures
from rl_rare.result import Result
from rl_rare.runs.folder import Folder
from rl_rare.runs.summary import diagnostic_lines, estimate_lines
from rl_rare.schema import flatten

_DRAWN = 16  # paths
_SAMPLED_NUMBERS = 400_000  # in the paths that show where the force matters
_MECHANISM_NUMBERS, _MECHANISM_PATHS = 4_000_000, 1000  # the most in the paths that show it
_UNFINISHED = "This run has not finished, so it has no estimate yet. Go on with resume=."


def write_run_report(run: Run) -> None:
    """Write `report.html` in the run's folder."""
    assert run.folder is not None
    result = run.result
    finals = vars(result) | {"return": result.mean_return} if result else {}
    has_directions = bool(result and result.details.get("directions"))
    pictures = [learning_picture(run.history, finals)] if run.history else []
    if run._learner.arrivals:
        pictures += arrival_pictures(lambda: run)
    elif run.chosen.get("approximator") != "pairs":
        pictures += force_pictures(lambda: run, run.task.problem.stops_early, has_directions)
    if run.task.system and run.task.system.particles:
        pictures += particle_pictures(lambda: run)
    if result:
        pictures += surroundings_pictures(result.details.get("surroundings"))
        pictures += biased_pictures(result, run.task.system.particles if run.task.system else None)
        pictures += _estimate_pictures(result)
    pictures += table_pictures(run.task.system)
    settings, keys = asdict(run.settings), run._learner.keys
    if keys is not None:
        settings = {name: x for name, x in flatten(settings).items() if name in keys}
    Page(
        title=run.task.name + f", agent {run.settings.agent}" * ("agent" in settings),
        headline=estimate_lines(result) if result else [],
        notes=diagnostic_lines(result) if result else [],
        warnings=result.warnings if result else [_UNFINISHED],
        tables=[*network_tables(run, result), directions.directions_table(result)]
        if result
        else [],
        pictures=pictures,
        settings=settings_tables(_keys(run.task), settings, run.chosen, run.versions),
        command=repeating("train", run.settings.agent),
    ).write(Folder(run.folder))


def force_pictures(
    get_run: Callable[[], Run], passage: bool = False, has_directions: bool = False
) -> list[Picture]:
    """The run is opened and sampled inside the pictures, so that a failure costs only them.

    The paths of a `passage` end where they touch a set.
    """

    @cache
    def sample() -> Paths:
        run = get_run()
        if passage:
            numbers = run.sample(_DRAWN).x[0].size
            return run.sample(int(np.clip(_MECHANISM_NUMBERS // numbers, _DRAWN, _MECHANISM_PATHS)))
        numbers = (run.task.steps or _SAMPLED_NUMBERS) * run.task.state_size
        return run.sample(int(np.clip(_SAMPLED_NUMBERS // numbers, _DRAWN, 200)))

    mechanism = Picture.of("Mechanism", CAPTION, lambda f: draw_mechanism(f, get_run(), sample()))
    paths = Picture.of(
        "Paths",
        "Fresh paths under the learnt force, not weighted. Dots are their ends; where they can "
        "be drawn, the potential is grey and the target's edge red.",
        lambda figure: _draw_paths(figure, get_run().task, sample()),
    )
    if has_directions:
        along = Picture.of(
            "Directions",
            directions.CAPTION,
            lambda f: directions.draw_directions(f, get_run(), sample()),
        )
        return [mechanism, along] if passage else [along]
    return [
        mechanism if passage else paths,
        Picture.of(
            "Force and value",
            "The added force and the value function, where paths go. "
            "If several forces were trained, this is the first.",
            lambda figure: draw_fields(figure, get_run(), sample()),
        ),
    ]


def arrival_pictures(get_run: Callable[[], Run]) -> list[Picture]:
    """From paths that the run has kept, since fresh ones would take minutes."""

    def draw(figure: Figure) -> None:
        run = get_run()
        assert run._learner.arrivals is not None
        draw_mechanism(figure, run, run._learner.arrivals())

    caption = (
        "Some of the paths that the estimate rests on, weighted as plain dynamics weights them, in "
        "nm, radians and ps. Without a horizon there is also the learnt committor, where these "
        "paths go, with its ½ line in black. It has no error bar."
    )
    return [Picture.of("Mechanism", caption, draw)]


def _estimate_pictures(result: Result) -> list[Picture]:
    pictures = []
    if log_weights := result.details.get("log_weights"):
        caption = (
            f"{len(log_weights)} of the terms in the estimate. In a healthy run the two histograms "
            "overlap, and the right one does not rest on a few lone bars."
        )
        draw = partial(_draw_weights, log_weights=np.array(log_weights, float))
        pictures.append(Picture.of("Weights", caption, draw))
    if result.details.get("windows"):
        caption = "The SCGF from the weights of longer and longer windows. It should level off."
        pictures.append(Picture.of("Correction", caption, partial(_draw_correction, result=result)))
    return pictures


def _keys(task: Task) -> dict[str, Any]:
    """Those of a system file, as far as they are known."""
    keys: dict[str, Any] = {"name": task.name, "variables": task.state_names, "dt": task.dt}
    keys |= {"horizon": task.steps and task.steps * task.dt, "s": task.s}
    if system := task.system:
        keys |= {name: getattr(system, name) for name in ("start", "kT", "friction", "mass")}
        keys["horizon"] = system.horizon  # a task's steps include those that equilibrate
        if system.particles:  # whose definition says in a line what these list for each of them
            keys |= dict.fromkeys(("variables", "start", "friction", "mass"))
        keys |= system.definition or {}
    return keys


def _draw_paths(figure: Figure, task: Task, paths: Paths) -> None:
    """The main picture, and beside it the first variables that it does not show against time."""
    paths = replace(paths, x=paths.x[: _DRAWN if task.steps else 4])
    ordered = order_parameter(task, paths.x[:, 0]) is not None
    first = 0 if is_planar(task) else 1
    columns = range(0) if ordered else range(task.state_size)[first : first + 2]
    main, *others = panels(figure, 1 + len(columns), 1 + len(columns), 3.3)
    draw_paths(main, task, paths.x, paths.t)
    for axes, column in zip(others, columns, strict=True):
        draw_course(axes, task, paths.x, paths.t, column)


def _draw_weights(figure: Figure, log_weights: Array) -> None:
    weights = np.exp(log_weights - np.nanmax(log_weights))
    counts = {"share of the terms": np.ones(len(weights)), "share of their sum": weights}
    # The lowest terms count for nothing, and would squeeze the rest into one bin.
    span = np.nanquantile(log_weights, [0.01, 1]) + np.array([-0.05, 0.05])
    for axes, (name, each) in zip(panels(figure, 2, 2), counts.items(), strict=True):
        shares, edges = np.histogram(log_weights, 50, tuple(span), weights=each / np.nansum(each))
        axes.stairs(shares, edges, fill=True)
        axes.set(xlabel="ln weight", ylabel=name)


def _draw_correction(figure: Figure, result: Result) -> None:
    (axes,), windows = panels(figure, 1, 2), result.details["windows"]
    lengths, values, errors = ([w[name] for w in windows] for name in ("window", "scgf", "stderr"))
    axes.errorbar(lengths, values, errors, marker="o", label="corrected")
    axes.axhline(result.scgf_bound or 0.0, color="0.4", linestyle="--", label="variational bound")
    axes.set(xlabel="length of the window, in time", ylabel="SCGF", xscale="log")
    axes.legend()
