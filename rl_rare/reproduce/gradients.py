"""Figure 8: the variance and the bias of each agent's gradient, at one force on the bridge."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rl_rare.agents.rules.ac import ActorCritic
from rl_rare.agents.rules.mcr import MonteCarloReturns
from rl_rare.agents.rules.mcvb import ValueBaseline
from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.reproduce.finite import paper_learner
from rl_rare.reproduce.sheet import Sheet
from rl_rare.reproduce.store import Data, FigureSettings, Part
from rl_rare.training.force_learner import ForceLearner
from rl_rare.training.setup import SAMPLE

# Each agent's window, in steps. The first is the one that the others' bias is measured from.
_RULES = {
    "MCR": (MonteCarloReturns(), 1),
    "MCVB": (ValueBaseline(), 1),
    "AC, τ = 0.001": (ActorCritic(), 1),
    "AC, τ = 0.1": (ActorCritic(), 100),
}
_UPDATES = 100  # of MCVB, which leave the value as inexact as it is in mid-training
_SETS, _LARGEST = 10, 10_000  # the largest sets make the paper's 10⁵ paths for the bias
_CHUNK = 250
_SECONDS_A_PATH = 6e-4


def parts(plan: FigureSettings) -> dict[str, Part]:
    sizes = np.unique(np.geomspace(1, plan.share(_LARGEST), 5).round().astype(int))

    def compute() -> Data:
        learner = paper_learner("bridge", "mcvb", plan, updates=_UPDATES)
        learner.prepare()
        while not learner.finished:
            learner.advance()
        gradients = [
            [_mean_gradients(learner, noise_key(plan.seed, SAMPLE, n, k), n) for k in range(_SETS)]
            for n in sizes.tolist()
        ]
        return {"sizes": sizes, "gradients": gradients}

    seconds = _SETS * sizes.sum() * _SECONDS_A_PATH
    return {"sets": Part(plan.name("bridge", "gradients"), seconds, compute)}


def _mean_gradients(learner: ForceLearner, key: int, paths: int) -> Array:
    """(rules, coefficients), all from the same paths."""
    setup, approximator = learner.setup, learner.question.trainers[0].approximator
    (coefficients,) = approximator.force.parameters()
    sums = np.zeros((len(_RULES), coefficients.numel()))
    for first in range(0, paths, _CHUNK):
        batch = setup.rollout(approximator, key, range(first, min(paths, first + _CHUNK)))
        rewards = batch.log_weights - (setup.task.s or 0.0) * batch.observables
        for total, (agent, window) in zip(sums, _RULES.values(), strict=True):
            errors = agent.errors(rewards, batch.values, window)
            approximator.backpropagate(batch, errors)
            total += np.asarray(coefficients.grad).ravel()
    return sums / paths


def draw(sheet: Sheet, data: Mapping[str, Data]) -> None:
    sizes, gradients = data["sets"]["sizes"], data["sets"]["gradients"]
    variances = gradients.var(1, ddof=1).sum(-1)
    panel = sheet.panel("a", "paths in a batch", "total variance", f"over {_SETS} batches")
    for name, variance in zip(_RULES, variances.T, strict=True):
        panel.line(name, sizes, variance, "o-")
        ratio = variances[-1, 0] / variance[-1]
        sheet.findings[f"{name}: MCR's variance over this one's"] = ratio
    panel.axes.set(xscale="log", yscale="log")
    panel.axes.legend()
    _draw_bias(sheet, gradients[-1], _SETS * sizes[-1])


def _draw_bias(sheet: Sheet, gradients: Array, paths: int) -> None:
    """`gradients` is (sets, rules, coefficients)."""
    names, norm = list(_RULES)[1:], np.abs(gradients[:, 0].mean(0)).sum()
    differences = gradients[:, 1:] - gradients[:, :1]
    bias = np.abs(differences.mean(0)).sum(1) / norm
    # The mean of |a normal number| is √(2/π) σ.
    noise = np.sqrt(2 / np.pi / _SETS) * differences.std(0, ddof=1).sum(1) / norm
    panel = sheet.panel("b", "agent", "L¹ distance from MCR's, relative", f"mean of {paths} paths")
    panel.record("measured", names, bias)
    panel.axes.bar(names, bias, 0.5, color=["C1", "C2", "C3"])
    panel.line("expected from noise alone", names, noise, "k_", markersize=40)
    panel.axes.legend(markerscale=0.4, loc="upper left")
    panel.axes.margins(y=0.15)
    for name, distance, floor in zip(names, bias, noise, strict=True):
        sheet.findings |= {f"{name}: bias": distance, f"{name}: bias from noise alone": floor}
