"""The legs of a passage and the forces that drive them: one set of forces for each goal."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.problems.legs import Leg, Region
from rl_rare.envs.system import System
from rl_rare.estimates.chain import AVOID, REACH, Chain
from rl_rare.estimates.mixture import Mixture
from rl_rare.training import tuning
from rl_rare.training.curricula.passage import PassageCurriculum
from rl_rare.training.trainers.gradient import GradientTrainer
from rl_rare.training.wells import Landscape

START = -1  # the last row of a chain
Route = tuple[int, int]  # a leg's origin and goal, as a chain numbers its rows and columns


@dataclass(frozen=True)
class Network:
    system: System
    landscape: Landscape
    starts: Array  # (rows, state) at t = 0
    trainers: dict[int, list[GradientTrainer]]  # by goal

    @property
    def is_rate(self) -> bool:
        return not self.system.model.has("avoid")

    @property
    def first_well(self) -> int | None:
        """The well that paths begin in. With avoid, only one whose core holds the start will do."""
        holding = (j for j, well in enumerate(self.landscape.wells) if well.core(self.starts).all())
        return next(holding, 0 if self.is_rate else None)

    @property
    def legs(self) -> list[Route]:
        wells = list(range(len(self.landscape.wells)))
        goals = [REACH, *[AVOID] * (not self.is_rate), *wells]
        legs = [(origin, goal) for goal in goals for origin in wells if origin != goal]
        return legs + [(START, goal) for goal in goals if self.first_well is None and goal != AVOID]

    def origin_states(self, origin: int) -> Array:
        return self.starts if origin == START else self.landscape.wells[origin].states

    def problem(self, goal: int, cores: list[Region] | None = None) -> Leg:
        """`cores` replace the wells' own as the places where paths are marked."""
        wells, system = self.landscape.wells, self.system
        regions: list[Region] = cores or [well.core for well in wells]
        pairs = enumerate(zip(regions, wells, strict=True))
        marking = tuple((core, well.mark_chance) for j, (core, well) in pairs if j != goal)
        name = {REACH: "reach", AVOID: "avoid"}.get(goal, "well")
        absorbing = (wells[goal].core,) if name == "well" else ()
        return Leg(system.model, system.dt, goal=name, absorbing=absorbing, marking=marking)

    def curricula(self, goal: int) -> list[PassageCurriculum]:
        found = [trainer.curriculum for trainer in self.trainers[goal]]
        return [each for each in found if isinstance(each, PassageCurriculum)]

    def mixture(self, leg: Route, cores: list[Region] | None = None) -> Mixture:
        origin, goal = leg
        parts, forces = self.trainers[goal][0].parts, [t.approximator for t in self.trainers[goal]]
        duration = float(np.median([each.duration for each in self.curricula(goal)]))
        duration *= parts.task.subdivision
        mixture = Mixture(parts.rollout.asking(self.problem(goal, cores)), forces, parts.workers)
        basin = self.in_basin if self.is_rate and self.basin_wells[origin] else None
        return replace(mixture, starts=self.origin_states(origin), duration=duration, basin=basin)

    def arrival_chance(self, goal: int, states: Array) -> Array:
        """The learnt probability of arriving there with no mark, from states (rows, state)."""
        chances = []
        for trainer, curriculum in zip(self.trainers[goal], self.curricula(goal), strict=True):
            value = trainer.approximator.values(states.T[None], np.zeros(1))[0]
            miss = math.exp(min(curriculum.miss_reward(), -tuning.MISS_WORTH))
            miss *= goal != REACH or not self.is_rate  # a rate's paths cannot miss reach
            chances.append(np.clip((np.exp(np.minimum(value, 0)) - miss) / (1 - miss), 0, 1))
        return np.asarray(np.median(chances, axis=0))

    @property
    def basin_wells(self) -> Mask:
        """Those inside the user's basin, or else the first."""
        wells, model = self.landscape.wells, self.system.model
        inside = np.zeros(len(wells), bool)
        if model.has("basin"):
            inside[:] = [model.holds("basin", well.states, 0.0).mean() > 0.01 for well in wells]
        return inside if inside.any() else np.arange(len(wells)) == self.first_well

    def in_basin(self, states: Array) -> Mask:
        if self.system.model.has("basin"):
            return self.system.model.holds("basin", states, 0.0)
        return self.landscape.wells[self.first_well or 0].core(states)

    def chain(
        self,
        log_probabilities: Mapping[Route, float],
        durations: Mapping[Route, float] | None = None,
        shares: Array | None = None,
    ) -> Chain:
        """`shares` are those of the time in each well for which a path can be marked."""
        wells = self.landscape.wells
        shares = np.full(len(wells), tuning.CORE_SHARE) if shares is None else shares
        marks = np.append(np.log(shares * [well.mark_chance for well in wells]), 0.0)
        shape = len(wells) + 1, len(wells) + 2
        chain = Chain(np.full(shape, -np.inf), np.zeros(shape))
        if self.first_well is not None:
            chain.log_rates[START, self.first_well] = 0.0
        for leg, log_probability in log_probabilities.items():
            chain.log_rates[leg] = marks[leg[0]] + log_probability
            chain.durations[leg] = durations[leg] if durations else 0.0
        return chain

    def answer(self, chain: Chain) -> float:
        """ln k or ln p, for paths that begin as the chain's last row says. NaN if there is none."""
        with np.errstate(all="ignore"):
            if not self.is_rate:
                return chain.log_probability()
            steps = np.exp(chain.log_rates[START, : chain.wells]) @ chain.mean_steps()
            return -float(np.log(steps * self.system.dt))

    def describe(self, leg: Route) -> str:
        def place(index: int) -> str:
            return f"the well at {self.system.describe(self.landscape.wells[index].core.centre)}"

        origin, goal = leg
        end = place(goal) if goal >= 0 else "reach" if goal == REACH else "avoid"
        return f"from {'the start' if origin == START else place(origin)} to {end}"
