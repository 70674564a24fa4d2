"""Figures 2 and 3: crossing a barrier by two channels, and by way of an intermediate well."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.gym.render import draw_landscape
from rl_rare.envs.models import builtin_system
from rl_rare.envs.system import System
from rl_rare.reproduce import finite
from rl_rare.reproduce.sheet import Panel, Sheet
from rl_rare.reproduce.store import Data, FigureSettings, Part
from rl_rare.training.force_learner import ForceLearner

_LIMITS = {"two_channel": ((-1.7, 1.7), (-1.6, 1.6)), "mueller_brown": ((-1.3, 1.1), (-0.3, 1.9))}
_ARROWS = np.stack(np.meshgrid(*[np.linspace(-1.5, 1.5, 11)] * 2), axis=-1).reshape(-1, 2)
_FORCE_TIMES = (1.0, 1.3, 1.5)
# The paper shows paths after these updates, as they first cross the barriers.
_EARLY = {"AC, early in the quadratic stage": 70, "AC, a little later": 80}
_INTERMEDIATE, _WELL_RADIUS = (-0.05, 0.467), 0.25


def two_channel_parts(plan: FigureSettings) -> dict[str, Part]:
    def measure(learner: ForceLearner) -> Data:
        forces = [learner.field(_ARROWS, t)[0] for t in _FORCE_TIMES]
        return _stage_paths(learner) | ({"forces": forces} if learner.finished else {})

    runs = {agent: finite.training("two_channel", agent, plan, measure) for agent in finite.COLOURS}
    return runs | {"exact": finite.reference("two_channel", "grid", 10)}


def mueller_brown_parts(plan: FigureSettings) -> dict[str, Part]:
    def measure(learner: ForceLearner) -> Data:
        early = {f"early{update}": plan.share(update) for update in _EARLY.values()}
        return _stage_paths(learner) | finite.paths_at(learner, early)

    runs = {
        agent: finite.training("mueller_brown", agent, plan, measure) for agent in finite.COLOURS
    }
    runs["exact"] = finite.reference("mueller_brown", "grid", 40)
    return runs | {"Kramers": finite.reference("mueller_brown", "kramers", 2)}


def _stage_paths(learner: ForceLearner) -> Data:
    marks = {"quadratic": finite.first_stage(learner), "final": learner.planned_updates}
    return finite.paths_at(learner, marks)


def draw_two_channel(sheet: Sheet, data: Mapping[str, Data]) -> None:
    system = builtin_system("two_channel")
    _draw_stages(sheet, data)
    for letter, (title, x) in zip("def", _ensembles(data).items(), strict=True):
        _plane(sheet, letter, title, system, x[:6])
        crossing = np.abs(x[..., 0]).argmin(1)
        upper = x[np.arange(len(x)), crossing, 1] > 0
        sheet.findings[f"{title}: share of the upper channel"] = float(upper.mean())
    forces = data["ac"]["forces"][-1]
    for letter, t, force in zip("ghi", _FORCE_TIMES, forces, strict=True):
        panel = _plane(sheet, letter, f"AC's added force at t = {t:g}", system, np.empty((0, 0, 2)))
        panel.record("force", *_ARROWS.T, u_x=force[:, 0], u_y=force[:, 1])
        scale = 6 * max(1.0, np.linalg.norm(forces, axis=-1).max())  # one for all three times
        panel.axes.quiver(*_ARROWS.T, *force.T, angles="xy", scale=scale, width=0.006, color="C0")


def draw_mueller_brown(sheet: Sheet, data: Mapping[str, Data]) -> None:
    system = builtin_system("mueller_brown")
    _draw_stages(sheet, data)
    for letter, (title, update) in zip("de", _EARLY.items(), strict=True):
        _plane(sheet, letter, title, system, data["ac"][f"early{update}"][-1, :4])
    for letter, (title, x) in zip("hfg", _ensembles(data).items(), strict=True):
        _plane(sheet, letter, title, system, x[:4])
        inside = np.linalg.norm(x - _INTERMEDIATE, axis=-1) < _WELL_RADIUS
        sheet.findings[f"{title}: share of the time in the intermediate well"] = inside.mean()
    x = data["ac"]["final"][-1, :, :: finite.STRIDE]
    energy = np.asarray(system.model.potential(x.reshape(-1, 2), 0.0)).reshape(x.shape[:2])
    panel = sheet.panel("i", "t", "U", "AC at the end")
    panel.lines(
        "path", finite.STRIDE * system.dt * np.arange(x.shape[1]), energy, color="C0", alpha=0.15
    )


def _draw_stages(sheet: Sheet, data: Mapping[str, Data]) -> None:
    finite.draw_learning(sheet, data)
    run = data["ac"]
    sheet.findings["ac: KL after the quadratic stage"] = finite.last_mean(
        run, "kl", run["first_stage"]
    )


def _ensembles(data: Mapping[str, Data]) -> dict[str, Array]:
    return {
        "MCVB after the quadratic stage": data["mcvb"]["quadratic"][-1],
        "AC after the quadratic stage": data["ac"]["quadratic"][-1],
        "AC at the end": data["ac"]["final"][-1],
    }


def _plane(sheet: Sheet, letter: str, title: str, system: System, x: Array) -> Panel:
    panel = sheet.panel(letter, "x", "y", title)
    panel.lines("path", x[..., 0], x[..., 1])
    panel.axes.set(xlim=_LIMITS[system.name][0], ylim=_LIMITS[system.name][1])
    draw_landscape(panel.axes, system)
    return panel
