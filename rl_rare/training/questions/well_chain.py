"""The legs of a passage and the forces that drive them: one set of forces for each goal."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.problems.legs import LegPassage, Region
from rl_rare.envs.system import System
from rl_rare.estimates.chain import AVOID, REACH, START, Chain
from rl_rare.estimates.diagnostics import weight_warnings
from rl_rare.estimates.mixture import Mixture
from rl_rare.estimates.tally import Tally
from rl_rare.training import tuning
from rl_rare.training.curricula.passage import PassageCurriculum
from rl_rare.training.exploring.landscape import Landscape, Leg
from rl_rare.training.trainers.gradient import GradientTrainer


@dataclass(frozen=True)
class WellChain:
    system: System
    landscape: Landscape
    starts: Array  # (rows, state) at t = 0
    trainers: dict[int, list[GradientTrainer]]  # by goal
    onward: tuple[Region, ...] = ()  # the cores of other wells, which here count as reach

    def escaping(self) -> WellChain:
        """The first well alone, until a path touches any other, with the forces of all its legs."""
        (first, *others), goals = self.landscape.wells, (j for i, j in self.legs if i == 0)
        landscape = Landscape([first], [(0, REACH)], self.landscape.burn_in)
        trainers = {REACH: [trainer for goal in goals for trainer in self.trainers[goal]]}
        onward = tuple(well.core for well in others)
        return WellChain(self.system, landscape, first.states, trainers, onward)

    @property
    def is_rate(self) -> bool:
        return not self.system.model.has("avoid")

    @property
    def has_isomers(self) -> bool:
        return any(well.core.isomer for well in self.landscape.wells)

    @cached_property
    def first_well(self) -> int | None:
        """The well that paths begin in. With avoid, only one whose core holds the start will do."""
        holding = (j for j, well in enumerate(self.landscape.wells) if well.core(self.starts).all())
        return next(holding, 0 if self.is_rate else None)

    @cached_property
    def legs(self) -> list[Leg]:
        wells, legs = list(range(len(self.landscape.wells))), self.landscape.legs
        if legs is None:
            goals = [REACH, *[AVOID] * (not self.is_rate), *wells]
            legs = [(i, j) for j in goals for i in wells if i != j]
            legs += [(START, j) for j in goals if j != AVOID and not self.is_rate]
        begins_in_well = not self.is_rate and self.first_well is not None
        return [leg for leg in legs if not (leg[0] == START and begins_in_well)]

    @cached_property
    def goals(self) -> list[int]:
        return list(dict.fromkeys(goal for _, goal in self.legs))

    def origins(self, goal: int) -> list[int]:
        return [origin for origin, end in self.legs if end == goal]

    @cached_property
    def basin_shares(self) -> Array:
        """How much of each well's core lies in the user's basin, where that is enough to use."""
        wells, model = self.landscape.wells, self.system.model
        if not model.has("basin"):
            return (np.arange(len(wells)) == self.first_well).astype(float)
        shares = np.array([model.holds("basin", well.states, 0.0).mean() for well in wells])
        return np.where(shares >= tuning.LEAST_BASIN_SHARE, shares, 0.0)

    def region(self, index: int) -> Region:
        """Where paths are marked in a well. A transition must begin after its last mark."""
        core = self.landscape.wells[index].core
        if 0 < self.basin_shares[index] < 1:
            return lambda states: core(states) & self.in_basin(states)
        return core

    def mark_chance(self, index: int) -> float:
        """In each step that a path spends there."""
        time = self.landscape.wells[index].between_marks * (self.basin_shares[index] or 1.0)
        return float(min(0.5, 1 / time))

    def origin_states(self, origin: int) -> Array:
        if origin == START:
            return self.starts
        states = self.landscape.wells[origin].states
        return states[self.in_basin(states)] if 0 < self.basin_shares[origin] < 1 else states

    def problem(
        self, goal: int, regions: list[Region] | None = None, origin: int | None = None
    ) -> LegPassage:
        """`regions` replace those in which paths are marked.

        A force serves all origins. A path from a given one must keep out of that origin's other
        goals, or it would be counted in two legs.
        """
        regions = regions or [self.region(j) for j in range(len(self.landscape.wells))]
        others = {j: each for j, each in enumerate(regions) if j != goal}
        shunned = tuple(others.pop(j) for i, j in self.legs if i == origin and j in others)
        marking = tuple((each, self.mark_chance(j)) for j, each in others.items())
        name = {REACH: "reach", AVOID: "avoid"}.get(goal, "well")
        absorbing = (regions[goal],) if name == "well" else self.onward
        system, name = self.system, "any" if self.onward else name
        return LegPassage(
            system.model,
            system.dt,
            goal=name,
            absorbing=absorbing,
            shunned=shunned,
            marking=marking,
        )

    def curricula(self, goal: int) -> list[PassageCurriculum]:
        found = [trainer.curriculum for trainer in self.trainers[goal]]
        return [each for each in found if isinstance(each, PassageCurriculum)]

    def mixture(self, leg: Leg, regions: list[Region] | None = None) -> Mixture:
        origin, goal = leg
        setup, forces = self.trainers[goal][0].setup, [t.approximator for t in self.trainers[goal]]
        duration = self._duration(goal)
        if self.has_isomers:
            # A force on the features alone can leave paths in an isomer almost for good.
            duration = min(duration, tuning.SLOWEST_LEG * min(map(self._duration, self.trainers)))
        duration *= setup.task.subdivision
        problem = self.problem(goal, regions, origin if regions else None)
        mixture = Mixture(setup.rollout.asking(problem), forces, setup.workers)
        basin = (
            self.in_basin if self.is_rate and origin != START and self.basin_wells[origin] else None
        )
        mixture = replace(mixture, keeps_ends=bool(self.onward))
        return replace(mixture, starts=self.origin_states(origin), duration=duration, basin=basin)

    def _duration(self, goal: int) -> float:
        return float(np.median([each.duration for each in self.curricula(goal)]))

    def values(self, goal: int, states: Array, most: int | None = None) -> Array:
        """(forces, rows), at states (rows, state), of the first `most` forces or of all."""
        forces = (trainer.approximator for trainer in self.trainers[goal][:most])
        return np.array([force.values(states.T[None], np.zeros(1))[0] for force in forces])

    def arrival_chance(self, goal: int, states: Array) -> Array:
        """The learnt probability of arriving there with no mark, from states (rows, state)."""
        chances = []
        for value, curriculum in zip(self.values(goal, states), self.curricula(goal), strict=True):
            miss = math.exp(min(curriculum.miss_reward(), -tuning.MISS_WORTH))
            miss *= goal != REACH or not self.is_rate  # a rate's paths cannot miss reach
            chances.append(np.clip((np.exp(np.minimum(value, 0)) - miss) / (1 - miss), 0, 1))
        return np.asarray(np.median(chances, axis=0))

    @property
    def basin_wells(self) -> Mask:
        """Those inside the user's basin, or else the first."""
        inside = self.basin_shares > 0
        return inside if inside.any() else np.arange(len(inside)) == self.first_well

    def in_basin(self, states: Array) -> Mask:
        if self.system.model.has("basin"):
            return self.system.model.holds("basin", states, 0.0)
        return self.landscape.wells[self.first_well or 0].core(states)

    def chain(self, log_probabilities: Mapping[Leg, float], shares: Array | None = None) -> Chain:
        """`shares` are those of the time in each well for which a path can be marked."""
        wells = self.landscape.wells
        if shares is None:
            shares = tuning.CORE_SHARE * np.where(self.basin_shares > 0, self.basin_shares, 1.0)
        marks = np.append(np.log(shares * [self.mark_chance(j) for j in range(len(wells))]), 0.0)
        shape = len(wells) + 1, len(wells) + 2
        chain = Chain(np.full(shape, -np.inf), np.zeros(shape))
        if self.first_well is not None:
            chain.log_rates[START, self.first_well] = 0.0
        for leg, log_probability in log_probabilities.items():
            chain.log_rates[leg] = marks[leg[0]] + log_probability
        return chain

    def measured_chain(self, tallies: Mapping[Leg, Tally], shares: Array | None = None) -> Chain:
        chain = self.chain({leg: tally.weights.log_mean for leg, tally in tallies.items()}, shares)
        for leg, tally in tallies.items():
            chain.durations[leg] = tally.duration
        return chain

    def is_negligible(self, leg: Leg, tally: Tally, slope: float) -> bool:
        """Whether a leg, in whose log the answer has this slope, can be left as it is.

        A leg whose force has failed seems too rare to matter, so the map must agree that it is.
        """
        if weight_warnings(tally):
            unmapped = abs(slope) * tuning.UNSOUND_FACTOR
            slope = max(abs(slope), self.landscape.slopes.get(str(leg), unmapped))
        return bool(tally.hits and abs(slope) < tuning.NEGLIGIBLE)

    def answer(self, chain: Chain) -> float:
        """ln k or ln p, for paths that begin as the chain's last row says. NaN if there is none."""
        with np.errstate(all="ignore"):
            return (
                chain.log_rate() - math.log(self.system.dt)
                if self.is_rate
                else chain.log_probability()
            )

    def describe(self, leg: Leg) -> str:
        origin, goal = leg
        start = "the start" if origin == START else self.describe_well(origin)
        return f"from {start} {self.describe_goal(goal)}"

    def describe_goal(self, goal: int) -> str:
        if self.onward:
            return "to any other"
        return "to " + ({REACH: "reach", AVOID: "avoid"}.get(goal) or self.describe_well(goal))

    def describe_well(self, index: int) -> str:
        return f"the well at {self.system.describe(self.landscape.wells[index].states[0])}"
