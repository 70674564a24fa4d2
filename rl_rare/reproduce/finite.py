"""What the finite-time figures share: the paper's training runs, references and learning curves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rl_rare.envs.models import builtin_system
from rl_rare.exact import solve
from rl_rare.reproduce.sheet import Sheet
from rl_rare.reproduce.store import Data, FigureSettings, Part
from rl_rare.training.force_learner import ForceLearner

COLOURS = {"mcr": "C1", "mcvb": "C2", "ac": "C0"}  # the paper's yellow, green and blue
STRIDE = 4  # steps between the points that are drawn of a hundred paths
_PATHS = 100  # kept of a force
_CURVES = {"return": "mean return", "hit_fraction": "hit fraction", "kl": "KL"}
_SECONDS_A_STEP = 3.5e-7
_LAST = 100  # updates over which a run's results are averaged

Measurement = Callable[[ForceLearner], Data]


def paper_learner(system: str, agent: str, plan: FigureSettings, **keys: Any) -> ForceLearner:
    return plan.learner(builtin_system(system), agent, **keys)


def training(
    system: str,
    agent: str,
    plan: FigureSettings,
    measure: Measurement,
    variant: str = "paper",
    **keys: Any,
) -> Part:
    """A run's learning curves, and what `measure` returns after each round, stacked."""
    full = paper_learner(system, agent, plan, **keys)
    updates = plan.share(sum(stage.updates for stage in full.settings.training.stages or ()))

    def train() -> Data:
        learner, seen = (
            paper_learner(system, agent, plan, updates=updates, **keys),
            defaultdict(list),
        )
        learner.prepare()
        while not learner.finished:
            scalars = learner.advance()
            row = {"update": learner.updates} | {name: scalars[f"paths/{name}"] for name in _CURVES}
            for name, value in (row | measure(learner)).items():
                seen[name].append(value)
        return {**seen, "first_stage": first_stage(learner)}

    seconds = updates * full.budget.batch_paths(1) * (full.task.steps or 0) * _SECONDS_A_STEP
    return Part(plan.name(system, agent, variant, updates), seconds, train)


def first_stage(learner: ForceLearner) -> int:
    """Its length in updates."""
    return int(learner.chosen()["training.stages"][0]["updates"])


def paths_at(learner: ForceLearner, marks: Mapping[str, float]) -> Data:
    """Paths under the name of each mark that the last round of updates reached."""
    before = (learner.updates - 1) // learner.question.round_length * learner.question.round_length
    reached = [name for name, update in marks.items() if before < max(1, update) <= learner.updates]
    return {name: learner.sample(_PATHS, learner.settings.seed).x for name in reached}


def reference(system: str, method: str, seconds: float) -> Part:
    def compute() -> Data:
        result = solve(builtin_system(system), method)
        # Far below the threshold in s, the best force always hits and its KL is −ln p.
        assert result.log_prob is not None
        return {"return": result.cgf, "hit_fraction": 1.0, "kl": -result.log_prob}

    return Part(f"{system}-{method}", seconds, compute)


def last_mean(run: Data, name: str, end: float = np.inf) -> float:
    """Over the last hundred updates up to `end`."""
    updates = run["update"]
    last = updates[min(np.searchsorted(updates, end), len(updates) - 1)]
    return float(run[name][(updates > last - _LAST) & (updates <= last)].mean())


def draw_learning(sheet: Sheet, data: Mapping[str, Data]) -> None:
    """Panels a to c: the three agents' curves, and whichever references `data` has."""
    for letter, (name, label) in zip("abc", _CURVES.items(), strict=True):
        panel = sheet.panel(letter, "update", label)
        for agent, colour in COLOURS.items():
            panel.line(agent.upper(), data[agent]["update"], data[agent][name], color=colour)
            sheet.findings[f"{agent}: {label}"] = last_mean(data[agent], name)
        for source, form in (("exact", "--"), ("Kramers", ":")):
            if source in data:
                panel.level(source, float(data[source][name]), form)
                sheet.findings[f"{source}: {label}"] = float(data[source][name])
        if (switch := data["ac"]["first_stage"]) < data["ac"]["update"][-1]:
            panel.axes.axvline(switch, color="0.7", linewidth=0.8)
    sheet.panels["b"].axes.legend(loc="lower right", fontsize=8, labelspacing=0.2)
