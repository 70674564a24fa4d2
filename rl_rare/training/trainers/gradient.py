"""Training by gradient steps on batches of paths, which suits any problem, module and env."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.batch import Batch
from rl_rare.agents.rules.calls import blaming, state_of
from rl_rare.agents.rules.policy_gradient import Ascent
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.training import grids, tuning
from rl_rare.training.curricula.curriculum import Conditions, Curriculum, Update
from rl_rare.training.effort import is_one_spline
from rl_rare.training.setup import TRAINING, Setup
from rl_rare.training.trainers.trainer import Trainer, force_from, state_of_force


class GradientTrainer(Trainer):
    """One force, with its own noise, starting heat and box."""

    def __init__(
        self,
        setup: Setup,
        curriculum: Curriculum,
        box: Array,
        visited: Array | None = None,
        index: int = 0,
        heat: float = 1.0,
    ) -> None:
        self.agent = setup.rule()
        super().__init__(setup, grids.make_approximator(setup, box, index, visited, heat))
        self.curriculum, self.box, self.index, self.heat = curriculum, box, index, heat
        self.refinement, self.most_updates = curriculum.refinement, curriculum.most_updates
        self._visited: Array | None = None  # the box of the states seen since the last refit
        self.cautious: Approximator | None = None  # an untrained force to branch with, if any

    def update(self, number: int) -> Update:
        """Draw a batch, reward it, step along the rule's gradient, and follow the paths."""
        curriculum, key = (
            self.curriculum,
            noise_key(self.settings.seed, TRAINING, self.index, number),
        )
        conditions = curriculum.conditions(number)
        if conditions.sharpens and self.refinement == 1:
            self.refine()
        if number and self.agent.has_critic and is_one_spline(self.settings, self.task):
            self._cool_value(curriculum.conditions(number - 1).cooling - conditions.cooling)
        walkers = curriculum.walkers(number, self.approximator, key)
        batch, walkers, heat = self._draw(number, key, walkers, conditions)
        rewards, update = curriculum.rewards(number, batch, walkers, heat)
        learning = self.ascent.update(batch, rewards, conditions.step, conditions.evens_weights)
        learning["heat"] = heat
        if isinstance(self.approximator, Grid) and conditions.box != "stays":
            self._follow_paths(batch, number + 1, conditions.box == "follows")
        update.scalars.update({f"learning/{name}": value for name, value in learning.items()})
        return update

    def _cool_value(self, power: float) -> None:
        """A path's cost goes as 1/kT, and paths cool faster than V could learn that."""
        with torch.no_grad():
            for coefficients in self.approximator.value.parameters() if power else ():
                coefficients.mul_(self.heat**power)

    def _draw(
        self, number: int, key: int, walkers: Walkers, conditions: Conditions
    ) -> tuple[Batch, Walkers, float]:
        """This rank's batch, every rank's walkers after it, and as much heat as the step allows."""
        workers, rollout = self.setup.workers, self.setup.rollout
        mine = workers.share(len(walkers))
        own = self.approximator, key, walkers[mine.start : mine.stop], conditions.length

        def draw() -> tuple[Batch, Walkers]:
            advance = rollout.advance_from_afar if conditions.from_afar else rollout.advance
            return advance(*own, self.heat**conditions.cooling, mine.start)

        while True:
            try:
                batch, moved = workers.together(draw)
            except DivergenceError as error:
                if self.heat**conditions.cooling <= 1:
                    raise DivergenceError(f"Update {number + 1}: {error}") from None
                self.heat = max(1.0, self.heat / tuning.COOLING_ON_DIVERGENCE)
            else:
                self.steps += len(walkers) * len(batch.forces)
                return batch, Walkers.joined(workers.gather(moved)), self.heat**conditions.cooling

    def _follow_paths(self, batch: Batch, done: int, may_shrink: bool) -> None:
        """Keep the grid's box around the states that recent paths visited."""
        if done % tuning.SURVEY_UPDATES:
            return
        stride = max(1, len(batch.states) // 100)
        states = np.concatenate(self.setup.workers.gather(batch.states[::-stride]), axis=2)
        seen = grids.useful_extent(self.task, states)
        self._visited = seen if self._visited is None else grids.union(seen, self._visited)
        if done % self.curriculum.regrid_updates:
            return
        visited, self._visited = self._visited, None
        box = grids.with_margin(visited, tuning.BOX_MARGIN)
        box = box if may_shrink else grids.union(box, self.box)
        if np.any(np.abs(box - self.box) > tuning.BOX_TOLERANCE * np.diff(box)):
            self._regrid(box)

    def refine(self) -> bool:
        """Give a grid more knots, as long as a batch could train them. False if it got none."""
        before = self.approximator
        if isinstance(before, Grid):
            self.refinement = grids.refined(self.task, self.refinement)
            self._regrid(self.box)
        return self.approximator is not before

    def _regrid(self, box: Array) -> None:
        grid, self.box = self.approximator, box
        assert isinstance(grid, Grid)
        axes = grids.state_axes(self.task, self.settings, box, self.refinement)
        if axes != grid.basis.axes:
            self.adopt(grid.refitted(axes))

    def advance(self, numbers: range) -> list[Update]:
        return [self.update(number) for number in numbers]

    def adopt(self, approximator: Approximator) -> None:
        self.approximator = approximator
        self.ascent = Ascent(
            self.agent, approximator, self.setup.make_optimizer, self.setup.workers
        )

    def inherit(self, state: dict[str, Any]) -> None:
        fresh = self.approximator
        super().inherit(state)
        if self.approximator is not fresh or not state["basis"]:
            self.box, self.refinement = np.array(state["box"]), state["refinement"]

    def stage(self, done: int) -> str:
        return self.curriculum.stage(done)

    def updates_left(self, done: int) -> int:
        return self.curriculum.planned - done

    def extend(self, done: int, check: float) -> bool:
        self.curriculum.planned = done + math.ceil((tuning.GROWTH - 1) * max(done, check))
        return True

    def chosen(self) -> dict[str, Any]:
        return super().chosen() | self.curriculum.chosen(self.heat)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "heat": self.heat,
            "box": self.box.tolist(),
            "visited": None if self._visited is None else self._visited.tolist(),
            "refinement": self.refinement,
            "optimizer": copy.deepcopy(self.ascent.optimizer.state_dict()),
            "agent": copy.deepcopy(state_of(self.agent)),
            "cautious": self.cautious and state_of_force(self.cautious),
            "planned": self.curriculum.planned,
            "curriculum": self.curriculum.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.heat, self.box, self.refinement = (
            state["heat"],
            np.array(state["box"]),
            state["refinement"],
        )
        self._visited = None if state["visited"] is None else np.array(state["visited"])
        self.ascent.optimizer.load_state_dict(copy.deepcopy(state["optimizer"]))
        with blaming(self.agent.name, "load_state_dict"):
            self.agent.load_state_dict(copy.deepcopy(state.get("agent", {})))
        if cautious := state.get("cautious"):
            self.cautious = force_from(cautious, self.approximator)
        self.curriculum.planned = state["planned"]
        self.curriculum.load_state_dict(state["curriculum"])


def inherit_half(trainers: Sequence[GradientTrainer], saved: Sequence[dict[str, Any]]) -> None:
    """The cooler half take over a neighbouring system's forces, and the others start afresh.

    A trained force keeps paths to its own routes, even in heat, and another may now matter more.
    """
    pairs = sorted(zip(trainers, saved, strict=False), key=lambda pair: pair[0].heat)
    for trainer, state in pairs[: math.ceil(len(pairs) / 2)]:
        trainer.inherit(state)
        if len(pairs) > 1:
            trainer.heat = min(trainer.heat, tuning.WARM_HEAT)
