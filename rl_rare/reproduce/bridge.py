"""Figure 1: the three agents on the softened Brownian bridge, and finer and finer bases."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rl_rare.agents.approximators.grid import Grid
from rl_rare.envs.models import builtin_system
from rl_rare.reproduce import finite
from rl_rare.reproduce.sheet import Sheet
from rl_rare.reproduce.store import Data, FigureSettings, Part
from rl_rare.training.force_learner import ForceLearner

_SLICE = 0.7  # the time whose coefficients are followed
# By Gaussians in x and in t. The paper does not place the 41: we halve the middle spacing.
_FINER: dict[str, dict[str, Any]] = {
    "31x41": {"basis": {"time_knots": 41}},
    "31x81": {"basis": {"time_knots": 81}},
    "41x201": {
        "basis": {
            "families": [[-4, -0.5, 11], [-0.4, 1.4, 19], [1.5, 5, 11]],
            "time_knots": 201,
            "time_width": 1 / 3,
        },
        "training": {"paths": 248, "force_rate": 5, "value_rate": 1},  # 1000 dt
    },
}


def parts(plan: FigureSettings) -> dict[str, Part]:
    runs = {agent: finite.training("bridge", agent, plan, _look) for agent in finite.COLOURS}
    for name, keys in _FINER.items():
        runs[name] = finite.training("bridge", "mcvb", plan, lambda _: {}, name, **keys)
    return runs | {"exact": finite.reference("bridge", "grid", 1)}


def _look(learner: ForceLearner) -> Data:
    grid = learner.question.trainers[0].approximator
    assert isinstance(grid, Grid)
    knot = int(np.abs(np.array(grid.basis.time.knots) - _SLICE).argmin())
    coefficients = grid.force.coefficients[0, knot].tolist()
    return {"coefficients": coefficients} | finite.paths_at(
        learner, {"paths": learner.planned_updates}
    )


def draw(sheet: Sheet, data: Mapping[str, Data]) -> None:
    finite.draw_learning(sheet, data)
    dt = builtin_system("bridge").dt
    for letter, (agent, colour) in zip("def", finite.COLOURS.items(), strict=True):
        x = data[agent]["paths"][-1, :, :: finite.STRIDE, 0]
        panel = sheet.panel(letter, "t", "x", f"paths of {agent.upper()}")
        panel.lines("path", finite.STRIDE * dt * np.arange(x.shape[1]), x, color=colour, alpha=0.35)
        panel.axes.set_ylim(-2.5, 3)
    for letter, agent in zip("gh", ("mcr", "mcvb"), strict=True):
        panel = sheet.panel(letter, "update", "coefficient", f"{agent.upper()} at t = {_SLICE}")
        panel.lines("Gaussian", data[agent]["update"], data[agent]["coefficients"].T, linewidth=0.9)
    panel = sheet.panel("i", "update", "KL", "MCVB, by Gaussians in x and t")
    for name, run in {"31x21": data["mcvb"], **{name: data[name] for name in _FINER}}.items():
        panel.line(name, run["update"], run["kl"], linewidth=0.9)
        sheet.findings[f"mcvb on {name}: KL"] = finite.last_mean(run, "kl")
    panel.level("exact", float(data["exact"]["kl"]))
    panel.axes.legend(ncols=2)
