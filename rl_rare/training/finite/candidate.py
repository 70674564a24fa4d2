"""One force in training, with its own starting temperature, guide strength and box."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.basis import ProductBasis
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.approximators.mlp import make_mlp
from rl_rare.agents.batch import Batch
from rl_rare.agents.rules.ac import ActorCritic
from rl_rare.agents.rules.mcr import MonteCarloReturns
from rl_rare.agents.rules.mcvb import ValueBaseline
from rl_rare.agents.rules.policy_gradient import Agent
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.training import grids
from rl_rare.training.finite.curriculum import Lesson
from rl_rare.training.finite.guide import Guide
from rl_rare.training.finite.shaping import Shaping
from rl_rare.training.parts import INITIAL_WEIGHTS, TRAINING, Parts

AGENTS: dict[str, type[Agent]] = {
    "mcr": MonteCarloReturns,
    "mcvb": ValueBaseline,
    "ac": ActorCritic,
}
_STRENGTH = 10.0  # of the guide at the start, where paths arrive for a cost of 2 or 3
_LARGEST_MEAN = 100.0  # of s O: what a value function that starts at zero soon catches up with
_SURVEY, _REGRID = 5, 50  # updates between looks at where paths go, and at whether the box fits


@dataclass(frozen=True)
class Outcome:
    """One update's paths, from all ranks, and the agent's scalars."""

    log_weights: Array
    observables: Array
    mean_return: float  # of this rank's paths, with the stage's reward
    scalars: dict[str, float]


def make_approximator(
    parts: Parts, box: Array, index: int = 0, visited: Array | None = None, heat: float = 1.0
) -> Approximator:
    task, settings = parts.task, parts.settings
    if settings.approximator == "mlp":
        seed = noise_key(settings.seed, INITIAL_WEIGHTS, index)
        mlp = make_mlp(task, box, settings.basis.hidden, seed, visited, heat)
        return parts.with_own_modules(mlp)
    axes = grids.state_axes(task, settings, box)
    return Grid(task, ProductBasis(grids.time_axis(task, settings), axes, task.force_size))


class Candidate:
    def __init__(
        self, parts: Parts, index: int, heat: float, box: Array, visited: Array | None = None
    ) -> None:
        self.parts, self.index, self.heat, self.box = parts, index, heat, box
        self.shaping = Shaping(strength=_STRENGTH * heat)
        self.refinement = 1.0
        self._visited: Array | None = None
        self._adopt(make_approximator(parts, box, index, visited, heat))

    @property
    def approximator(self) -> Approximator:
        return self.agent.approximator

    def update(self, number: int, paths: int, lesson: Lesson, guide: Guide | None) -> Outcome:
        task, workers = self.parts.task, self.parts.workers
        if lesson.stage.reward == "sharp" and self.refinement == 1:
            self.refine()  # the last few hits are won at the target's edge
        batch, heat = self._draw(number, paths, lesson)
        ends, observables = batch.states[-1].T, batch.observables.sum(0)
        distance = guide.distance(ends) if guide else np.zeros(batch.paths)
        own = np.stack([batch.log_weights.sum(0), observables, distance])
        everyone = np.concatenate(workers.gather(own), axis=1)
        if lesson.stage.reward == "exact":
            rewards = self._exact_rewards(batch, heat, everyone[1])
        else:
            rewards = batch.log_weights  # the batch has no further use for them
            rewards[-1] += self.shaping.end_reward(task, lesson, heat, ends, observables, distance)
            self.shaping.review(lesson, heat, everyone[1], everyone[2], -everyone[0])
        scalars = self.agent.update(batch, rewards, lesson.step)
        if isinstance(self.approximator, Grid) and (number + 1) % _SURVEY == 0:
            self._follow_paths(batch, number, may_shrink=lesson.index == 0)
        mean_return = float(rewards.sum()) / batch.paths
        return Outcome(everyone[0], everyone[1], mean_return, scalars | {"heat": heat})

    def refine(self) -> None:
        """Give a grid more knots, as long as a batch could still train them."""
        if isinstance(self.approximator, Grid):
            self.refinement = grids.refined(self.parts.task, self.refinement)
            self._regrid(self.box)

    def state_dict(self) -> dict[str, Any]:
        grid = self.approximator if isinstance(self.approximator, Grid) else None
        return {
            "heat": self.heat,
            "box": self.box.tolist(),
            "visited": None if self._visited is None else self._visited.tolist(),
            "refinement": self.refinement,
            "shaping": asdict(self.shaping),
            "basis": grid and grid.basis.description(),
            "approximator": dict(self.approximator.state_dict()),
            "optimizer": self.agent.optimizer.state_dict(),
        }

    @classmethod
    def from_state(cls, parts: Parts, index: int, state: dict[str, Any]) -> Candidate:
        candidate = cls(parts, index, state["heat"], np.array(state["box"]))
        candidate._visited = None if state["visited"] is None else np.array(state["visited"])
        candidate.refinement, candidate.shaping = state["refinement"], Shaping(**state["shaping"])
        if state["basis"]:
            candidate._adopt(Grid(parts.task, ProductBasis.from_description(state["basis"])))
        candidate.approximator.load_state_dict(state["approximator"])
        candidate.agent.optimizer.load_state_dict(state["optimizer"])
        return candidate

    def _adopt(self, approximator: Approximator) -> None:
        parts = self.parts
        self.agent = AGENTS[parts.settings.agent](approximator, parts.make_optimizer, parts.workers)

    def _draw(self, number: int, paths: int, lesson: Lesson) -> tuple[Batch, float]:
        """A batch at this lesson's temperature, or a lower one if that is too hot for the step."""
        parts = self.parts
        key = noise_key(parts.settings.seed, TRAINING, self.index, number)
        while True:
            heat, batch, failure = self.heat**lesson.cooling, None, None
            try:
                batch = parts.rollout(self.approximator, key, parts.workers.share(paths), heat=heat)
            except DivergenceError as error:
                failure = str(error)
            failure = next(filter(None, parts.workers.gather(failure)), None)
            if batch and not failure:
                return batch, heat
            if heat <= 1:
                raise DivergenceError(f"Update {number + 1}: {failure}")
            self.heat = max(1.0, self.heat / 1.25)

    def _exact_rewards(self, batch: Batch, heat: float, observables: Array) -> Array:
        """The system's own rewards, less a mean that would drown their differences.

        The zero of an observable is arbitrary, and the best force does not depend on it.
        """
        s = (self.parts.task.s or 0.0) / heat
        rewards, mean = batch.log_weights - s * batch.observables, abs(s * observables.mean())
        if mean > _LARGEST_MEAN and not self.parts.task.has_target:
            sums = self.parts.workers.sum(torch.from_numpy(batch.observables.sum(1, keepdims=True)))
            share = 1 - (_LARGEST_MEAN / mean) ** 8  # a jump would jolt the value function
            rewards += share * s * sums.numpy() / len(observables)
        return rewards

    def _follow_paths(self, batch: Batch, number: int, may_shrink: bool) -> None:
        """Keep the grid's box around the states that recent paths visited."""
        stride = max(1, len(batch.states) // 100)
        states = np.concatenate(self.parts.workers.gather(batch.states[::-stride]), axis=2)
        seen = grids.useful_extent(self.parts.task, states)
        self._visited = seen if self._visited is None else grids.union(seen, self._visited)
        if (number + 1) % _REGRID:
            return
        visited, self._visited = self._visited, None
        margin = 0.08 * np.diff(visited) * [-1, 1]
        box = visited + margin if may_shrink else grids.union(visited, self.box)
        if np.any(np.abs(box - self.box) > 0.12 * np.diff(box)):
            self._regrid(box)

    def _regrid(self, box: Array) -> None:
        grid, self.box = self.approximator, box
        assert isinstance(grid, Grid)
        axes = grids.state_axes(self.parts.task, self.parts.settings, box, self.refinement)
        if axes != grid.basis.axes:
            self._adopt(grid.refitted(axes))
