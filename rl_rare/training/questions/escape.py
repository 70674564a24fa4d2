"""A rate through wells that the features do not tell apart: a driven escape, and then waiting.

A chain of legs would let a path forget which of those wells it is in. So forces only drive the
escape from the first well. Undriven paths go on from the very states in which those escapes end,
until they are back or in reach, and that needs no model of what lies between.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace

from rl_rare.envs.numerics.noise import noise_key
from rl_rare.estimates.chain import REACH
from rl_rare.estimates.diagnostics import FEW_HITS
from rl_rare.estimates.ends import Ends
from rl_rare.estimates.tally import Tally
from rl_rare.result import Result
from rl_rare.training import tuning
from rl_rare.training.budget import Budget
from rl_rare.training.questions.excursions import Excursions
from rl_rare.training.questions.passage_estimate import PassageEstimate
from rl_rare.training.questions.undriven import Undriven
from rl_rare.training.questions.well_chain import WellChain
from rl_rare.training.setup import CHECK, ESTIMATE, Setup

_CURE = "Add a feature that tells the wells on the way apart, or allow more steps and time."


class EscapeEstimate:
    def __init__(self, setup: Setup, budget: Budget, wells: WellChain, updates: int) -> None:
        self.setup, self.budget, self.wells, self.updates = setup, budget, wells, updates
        self.pilot = Undriven(setup, budget, wells, updates).pilot
        self.halved = copy(budget)  # for each of the two parts, whose variances add
        self.halved.stderr /= math.sqrt(2)
        self.home = wells.landscape.wells[0]
        self.steps = min(max(budget.usual_steps, budget.estimate_steps), budget.steps_in_time / 2)

    def result(self) -> Result:
        whole = PassageEstimate(self.setup, self.budget, self.wells, self.updates)
        result, landscape = whole.or_waiting(self._in_two_parts()), self.wells.landscape
        result.warnings += landscape.warnings
        if landscape.has_rare_trap:
            result.warnings.append(
                "A rare trap seems to add to the mean time, and undriven paths may have "
                "missed it, so the rate may be far too high. Put a wall in front of it, or add a "
                "feature that tells the wells on the way apart."
            )
        result.notes += [*landscape.notes, self._note()]
        return result

    def _in_two_parts(self) -> Result:
        (escape, ends), dt = self._escape(), self.wells.system.dt
        result = replace(escape, log_rate=None, log_rate_stderr=None, log_rate_systematic=None)
        result.mfpt = result.transition_time = result.typical_wait = None
        if escape.mfpt is None or escape.log_rate_stderr is None:
            return result
        onward, starts = self._onward(ends), self.pilot.first_states(tuning.PILOT_PATHS)
        first = Excursions.follow(self.pilot, self.home.core, starts, self._key(2), self.steps)
        result.paths = len(onward.steps)
        result.cut_off = max(escape.cut_off or 0.0, onward.lost.mean(), first.lost.mean())
        result.warnings += _doubts(onward, first)
        if not onward.arrived.any():
            return result
        # Each cycle is a wait in the well and an excursion, and one in so many of them arrives.
        cycle, chance = escape.mfpt / dt + onward.steps.mean(), onward.arrived.mean()
        totals = first.steps + ~first.arrived * cycle / chance
        result.mfpt = float(totals.mean()) * dt
        result.log_rate = -math.log(result.mfpt)
        variance = onward.variance(onward.arrived / chance - onward.steps / cycle)
        variance += first.variance(totals / totals.mean())
        variance += (escape.log_rate_stderr * escape.mfpt / dt / cycle) ** 2
        memory = tuning.MEMORY_ERROR * self.home.correlation / cycle
        result.log_rate_stderr = math.sqrt(variance + memory**2)
        result.log_rate_systematic = math.hypot(memory, escape.systematic("log_rate"))
        if escape.transition_time is not None:
            later = float(onward.steps[onward.arrived].mean()) * dt
            result.transition_time = escape.transition_time + later
        result.details |= {"method": "escape", "arrivals": int(onward.arrived.sum())}
        return result

    def _key(self, number: int) -> int:
        return noise_key(self.setup.settings.seed, ESTIMATE, self.updates, 0, number)

    def _escape(self) -> tuple[Result, Ends]:
        """The mean time until a path from the first well touches another, and where it does."""
        alone, leg = self.wells.escaping(), (0, REACH)
        mixture = alone.mixture(leg)
        key = noise_key(self.setup.settings.seed, CHECK, self.updates, 0, 0)
        check = Tally(mixture, key, self.budget.leg_check_paths(mixture.length, 1.0))
        estimate = PassageEstimate(self.setup, self.halved, alone, self.updates)
        escape = estimate.by_legs({leg: check}, leg)
        escape.kl, escape.hit_fraction = check.result().kl, check.result().hit_fraction
        ends = estimate.tallies[leg].ends
        assert ends is not None
        return escape, ends

    def _onward(self, ends: Ends) -> Excursions:
        """The first few paths fix the number of the others, whose own outcomes therefore do not."""

        def drawn(turn: int, count: int, steps: float) -> Excursions:
            states, ancestors = ends.drawn(count, self._key(turn))
            found = Excursions.follow(self.pilot, self.home.core, states, self._key(turn), steps)
            return replace(found, ancestors=ancestors)

        budget, asked = self.halved, self.setup.settings.estimate.paths
        trial = drawn(0, asked or tuning.PILOT_PATHS, self.steps)
        count, each = len(trial.steps), 1 + trial.steps.mean()
        variance = count / max(1, trial.arrived.sum()) - 1
        affordable = max(budget.estimate_steps / each, variance / tuning.ROUGH_STDERR**2)
        more = int(min(variance / budget.stderr**2, affordable, self.steps / each)) - count
        if asked or more <= 0 or trial.lost.any():
            return trial
        return Excursions.joined([trial, drawn(1, more, 4 * self.steps)])

    def _note(self) -> str:
        where = self.wells.describe_well(self.wells.landscape.blurred[0])
        return (
            f"Undriven paths in {where} differ in some slow way that the features do not show. So "
            "the estimate waits for paths beyond the first well, and the committor and sampled "
            "paths are rough there. A feature that tells them apart would save time."
        )


def _doubts(onward: Excursions, first: Excursions) -> list[str]:
    if lost := max(onward.lost.mean(), first.lost.mean()):
        return [
            f"{lost:.1%} of the undriven paths were cut off while they waited in a well on the "
            f"way, so the rate may be far off. {_CURE}"
        ]
    if (arrivals := int(onward.arrived.sum())) < FEW_HITS / 4:
        return [
            f"Only {arrivals} of {len(onward.steps)} undriven paths went on from the wells on the "
            f"way to reach, too few for a sound error bar. {_CURE}"
        ]
    return []
