"""What undriven paths add to a passage: the time in each well, and the way into the first."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.problems.legs import LegPassage, Region
from rl_rare.estimates.diagnostics import FEW_HITS
from rl_rare.estimates.ends import Ends, combed
from rl_rare.estimates.mixture import Mixture
from rl_rare.estimates.waits import Waits
from rl_rare.result import Result
from rl_rare.training import tuning
from rl_rare.training.budget import Budget
from rl_rare.training.curricula.ensemble import spread_over
from rl_rare.training.pilot import Pilot, rows_of
from rl_rare.training.questions.well_chain import WellChain
from rl_rare.training.setup import ESTIMATE, OCCUPATION, Setup


@dataclass(frozen=True)
class Arrivals:
    """Paths in a well from the moment that they enter it."""

    states: Array  # (rows, state): where they can be marked
    paths: Indices  # which path each came from
    worths: Array  # the steps that each stands for; a path's first is worth a whole mark
    steps: Array  # that each path took
    staying: float  # the share of them that settled


@dataclass(frozen=True)
class Origin:
    """The states from which legs begin, as independent undriven paths visited them."""

    states: Array  # (rows, state)
    paths: Indices  # which path each came from
    halves: Indices  # −1 or 1 for the first or the second half of a settled path, and else 0
    readings: Array  # how many states each path gave, those that cannot be marked included

    def joined(self, arrivals: Arrivals, frequency: float) -> Origin:
        """With paths that have just arrived: `frequency` of them for each step of a settled one."""
        factor = frequency * self.readings.sum() / len(arrivals.steps)  # from steps to readings
        worths = np.append(np.ones(len(self.states)), factor * arrivals.worths)
        count = min(math.ceil(worths.sum()), 2 * len(worths))
        rows = combed(np.log(worths), count, len(worths))
        return Origin(
            np.vstack([self.states, arrivals.states])[rows],
            np.append(self.paths, arrivals.paths + len(self.readings))[rows],
            np.append(self.halves, 0 * arrivals.paths)[rows],
            np.append(self.readings, factor * arrivals.steps) * count / worths.sum(),
        )

    @property
    def share(self) -> float:
        return len(self.states) / float(self.readings.sum())

    def deviations(self, shares: Array) -> Array:
        """Each path's part in the relative error of a leg, whose starts had these shares in it."""
        sums = np.array([np.bincount(self.paths, half, len(self.readings)) for half in shares])
        return np.asarray(sums - sums.sum(1, keepdims=True) * self.readings / self.readings.sum())

    def drift(self, shares: Array) -> tuple[float, float]:
        """The relative change in a leg from the paths' first halves to their second, with error."""
        late, early = self.halves > 0, self.halves < 0
        signs = late / max(1, late.sum()) - early / max(1, early.sum())
        changes = np.bincount(self.paths, shares.mean(0) * signs * (late | early).sum())
        return float(changes.sum()), float(np.linalg.norm(changes))


@dataclass(frozen=True)
class Entry:
    """How paths from the start settle."""

    shares: Array  # that settle in each well; the others arrive first
    steps: float  # on average, until they have settled or arrived
    variance: float  # relative, that this adds to the mean time
    lost: float  # the share that did neither


class Undriven:
    def __init__(self, setup: Setup, budget: Budget, wells: WellChain, updates: int) -> None:
        self.setup, self.budget, self.wells, self.updates = setup, budget, wells, updates
        self.system, self.landscape = wells.system, wells.landscape
        self.pilot = Pilot(setup, budget.pilot_steps, labels=(OCCUPATION, updates))
        # What is affordable, since no force is evaluated.
        self.steps = min(2 * budget.estimate_steps, budget.steps_in_time / 2)
        self._usual_paths = tuning.OCCUPATION_PATHS[1] * (budget.usual_stderr / budget.stderr) ** 2
        # The wells' variances add up, each with the square of its bearing on the answer.
        self._usual_paths *= max(1.0, sum(x**2 for x in self.landscape.slopes.values()) / 2)

    def wait(self, steps: float) -> Result:
        """The rate from paths that are followed until they arrive, in about so many steps."""
        setup, paths, waits = self.pilot.setup, self._waited_paths(steps), Waits()
        forces, basin = list[Approximator]([self.pilot.undriven]), self.wells.in_basin
        for first in range(0, paths, tuning.EQUILIBRATED_STARTS):
            count = min(paths - first, tuning.EQUILIBRATED_STARTS)
            # Paths draw their starts with replacement, so there are enough for few to share one.
            starts = self.pilot.first_states(8 * count).T if self.system.equilibrate else None
            mixture = Mixture(setup.rollout, forces, setup.workers, 1, starts, steps, basin)
            key = noise_key(setup.settings.seed, ESTIMATE, self.updates, first)
            setup.partial_sums.add_up(f"{key} {count}", waits, partial(mixture.draw, key, count))
        return waits.result(self.system.dt)

    def _waited_paths(self, steps: float) -> int:
        budget = self.budget
        rough = min(tuning.ROUGH_STDERR**-2, tuning.WAITING_SHARE * budget.usual_steps / steps)
        paths = min(budget.stderr**-2, max(tuning.PILOT_PATHS, self.steps / steps, rough))
        in_time = max(FEW_HITS, budget.steps_in_time / steps)
        return self.setup.settings.estimate.paths or math.ceil(min(paths, in_time))

    def equilibrated(self) -> Origin:
        rows = self.pilot.first_states(8 * tuning.EQUILIBRATED_STARTS).T
        numbers = np.arange(len(rows))
        return Origin(rows, numbers, np.where(numbers < len(rows) // 2, -1, 1), np.ones(len(rows)))

    def occupation(
        self, index: int, marked: Region, lifetime: float, factor: float = 1.0
    ) -> Origin:
        """Paths in a well, for as long as they stay, and `factor` times as many as usual."""
        well = self.landscape.wells[index]
        burn_in = min(well.burn_in, lifetime)  # which a fair share of the paths outlasts
        problem = self._leg(lambda other: other is not well)
        steps = max(tuning.PILOT_BLOCKS * well.between_marks, tuning.OCCUPATION_TIME * burn_in)
        readings = int(min(steps / well.between_marks, tuning.MOST_READINGS))
        paths = int(factor * self._paths(burn_in + steps, self._usual_paths, readings))
        # More paths keep fewer states each, to save memory.
        readings = max(math.ceil(readings / factor), min(readings, tuning.PILOT_BLOCKS))
        states, alive, _ = self._settled(spread_over(well.states.T, paths), problem, burn_in)
        length = math.ceil(steps / readings)
        trace = self.pilot.follow(states[:, alive], length, 1.0, problem, readings)
        rows, (blocks, numbers) = rows_of(trace.states), np.indices(trace.alive.shape)
        kept = trace.alive.ravel() & marked(rows)
        halves, counts = np.where(blocks > readings // 2, 1, -1), trace.alive.sum(0).astype(float)
        return Origin(rows[kept], numbers.ravel()[kept], halves.ravel()[kept], counts)

    def arrivals(self, index: int, marked: Region, ends: Ends) -> Arrivals:
        """Paths from the `ends` of the legs to a well, until they have settled or left."""
        well, between_marks = self.landscape.wells[index], 1 / self.wells.mark_chance(index)
        states = ends.drawn(self._paths(well.burn_in, self._usual_paths), self.pilot.next_key())[0]
        blocks = int(
            np.clip(4 * well.burn_in / between_marks, tuning.PILOT_BLOCKS, tuning.MOST_READINGS)
        )
        length = math.ceil(well.burn_in / blocks)
        problem = self._leg(lambda other: other is not well)
        trace = self.pilot.follow(states, length, 1.0, problem, blocks)
        rows, (times, paths) = rows_of(trace.states), np.indices(trace.alive.shape).reshape(2, -1)
        kept = trace.alive.ravel() & marked(rows)
        worths, steps = np.where(times, length, between_marks), length * trace.alive[1:].sum(0)
        return Arrivals(rows[kept], paths[kept], worths[kept], steps, trace.alive[-1].mean())

    def entry(self, mean_steps: Array) -> Entry:
        """`mean_steps` are from each well to reach. More paths are drawn where they differ."""
        wanted, wells, burn_in = self._usual_paths, self.landscape.wells, self.landscape.burn_in
        for _ in range(2):
            paths = self._paths(burn_in, wanted)
            free, entering = self._leg(lambda well: False), self._leg(lambda well: True)
            states, alive, steps = self._settled(self._first_states(paths), free, burn_in)
            pending = alive.copy()
            for _ in range(tuning.ENTRY_ROUNDS):
                if pending.any():
                    later = self._settled(states[:, pending], entering, burn_in)
                    states[:, pending], pending[pending] = later[:2]
            inside = np.array([alive & well.core(states.T) for well in wells])[:, ~pending]
            inside &= inside.cumsum(0) == 1
            # A well's lifetime is that of all settled paths, those on their way out included.
            weights = inside * (alive & ~pending).sum() / max(1, inside.sum())
            times = steps[~pending] + mean_steps @ weights
            variance = float(np.var(times / times.mean())) / len(times)
            if (wanted := 4 * paths * variance / self.budget.stderr**2) <= paths:
                break
        return Entry(
            weights.mean(1), float(steps[~pending].mean()), variance, float(pending.mean())
        )

    def _first_states(self, paths: int) -> Array:
        """An escape is timed from inside its well, and anything else from the system's start."""
        wells = self.wells
        return (
            spread_over(wells.starts.T, paths) if wells.onward else self.pilot.first_states(paths)
        )

    def _leg(self, absorbs: Callable[[object], bool]) -> LegPassage:
        cores = tuple(well.core for well in self.landscape.wells if absorbs(well))
        return LegPassage(self.system.model, self.system.dt, absorbing=cores + self.wells.onward)

    def _paths(self, steps: float, wanted: float, readings: int = tuning.PILOT_BLOCKS) -> int:
        """So many paths of this length, as far as time and memory allow."""
        least, _, most = tuning.OCCUPATION_PATHS
        least //= self.setup.task.subdivision if self.setup.is_probe else 1  # for the same steps
        room = tuning.KEPT_NUMBERS / readings / len(self.system.start)
        return int(np.clip(min(wanted, self.steps / 4 / steps, room), least, most))

    def _settled(
        self, states: Array, problem: LegPassage, burn_in: float
    ) -> tuple[Array, Mask, Array]:
        """After the burn-in: the states, which paths are alive, and the steps that each took."""
        length = math.ceil(burn_in / tuning.PILOT_BLOCKS)
        trace = self.pilot.follow(states, length, problem=problem)
        blocks = trace.alive[:-1].sum(0) - 0.5 * ~trace.alive[-1]
        return trace.states[-1], trace.alive[-1], blocks * length
