"""The estimate of a passage: from undriven paths in each well, and driven ones on each leg."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.envs.arrays import Array
from rl_rare.estimates.chain import REACH, START, Chain
from rl_rare.estimates.diagnostics import (
    FEW_HITS,
    cut_off_warnings,
    disagreement_warnings,
    weight_warnings,
)
from rl_rare.estimates.tally import Tally
from rl_rare.result import Result
from rl_rare.training import tuning
from rl_rare.training.budget import Budget
from rl_rare.training.exploring.landscape import Leg
from rl_rare.training.questions import partial_features
from rl_rare.training.questions.final_tally import final_tally
from rl_rare.training.questions.missed_routes import route_warnings
from rl_rare.training.questions.origins import Origins
from rl_rare.training.questions.undriven import Undriven
from rl_rare.training.questions.well_chain import WellChain
from rl_rare.training.setup import Setup

_LARGEST_LOG = 700.0  # of a double


class PassageEstimate:
    def __init__(self, setup: Setup, budget: Budget, wells: WellChain, updates: int) -> None:
        self.setup, self.budget, self.wells, self.updates = setup, budget, wells, updates
        self.system, self.landscape = wells.system, wells.landscape
        self.undriven = Undriven(setup, budget, wells, updates)
        self.tallies: dict[Leg, Tally] = {}  # of the legs, once they are drawn

    def result(self, checks: dict[Leg, Tally]) -> Result:
        """`checks` are a few paths of each leg, which decide how the estimate is made."""
        wells, landscape = self.wells, self.landscape
        chain = wells.measured_chain(checks)
        slopes, rough = chain.sensitivities(wells.answer), wells.answer(chain)
        main = _main(checks, slopes)
        if not math.isfinite(rough):
            result = Result(warnings=self._warnings(checks, np.ones(slopes.shape)))
        elif steps := self.steps_to_wait(checks):
            result = self.undriven.wait(steps)
        else:
            result = self.or_waiting(self.by_legs(checks, main))
        if result.details.get("method") == "undriven paths":
            self._judge_committor(result, main, checks[main], self.setup.task.hides_variables)
        described = checks[main].result()
        result.kl, result.hit_fraction = described.kl, described.hit_fraction
        result.warnings += landscape.warnings
        result.notes += landscape.notes
        if (
            result.mfpt
            and result.typical_wait
            and result.mfpt > tuning.UNEVEN_WAIT * result.typical_wait
        ):
            result.notes.append(
                f"The wait is not exponential. A typical one is {result.typical_wait:.2g}, and "
                f"most of the mean, {result.mfpt:.2g}, comes from the few paths that are held in a "
                "well for far longer."
            )
        if wells.is_rate and not wells.basin_shares.any() and result.details.get("legs"):
            result.transition_time = None
            result.warnings.append(
                "Undriven paths are seldom inside basin, so there is no transition_time, and "
                "sampled paths begin outside it. The rate is not affected. Give a basin that "
                "covers the floor of the start's well, or leave it out."
            )
        return result

    def steps_to_wait(self, checks: dict[Leg, Tally]) -> float | None:
        """For one arrival, if plain paths are a better way to the rate than the legs."""
        wells, chain = self.wells, self.wells.measured_chain(checks)
        if not (wells.is_rate and math.isfinite(rough := wells.answer(chain))):
            return None
        slopes = chain.sensitivities(wells.answer)
        steps, doubt = math.exp(min(_LARGEST_LOG, -rough)), self._memory_error(chain, slopes)
        gaps = (t.gap for leg, t in checks.items() if not wells.is_negligible(leg, t, slopes[leg]))
        is_partial = self.setup.task.hides_variables and max(gaps, default=0) > tuning.WIDE_GAP
        if is_partial and not self.landscape.has_rare_trap:
            doubt = max(doubt, tuning.HIDDEN_DOUBT)
        steps /= self.system.dt
        return steps if self._waiting_is_better(steps, doubt) else None

    def or_waiting(self, result: Result) -> Result:
        """A poor estimate still tells whether the event is common enough to be waited for."""
        steps, doubt = (result.mfpt or math.inf) / self.system.dt, result.log_rate_stderr or 0.0
        is_poor = result.warnings or doubt > 2 * max(self.budget.stderr, tuning.ROUGH_STDERR)
        may_wait = is_poor and not (self.setup.is_probe or self.landscape.has_rare_trap)
        if may_wait and self._waiting_is_better(steps, doubt):
            return self.undriven.wait(steps)
        return result

    def _memory_error(self, chain: Chain, slopes: Array) -> float:
        """The chain of wells keeps only a part of what paths remember of their past.

        Plain paths follow the arrivals in a well, and for a rate also the way from the start. That
        meets the first order in the correlation time over the lifetime, as is a leg's duration.
        """
        times = np.array([well.correlation for well in self.landscape.wells])
        memory = tuning.MEMORY_ERROR * times
        durations = (chain.jumps * chain.durations[: chain.wells]).sum(1)
        started = 2 * np.maximum(memory, durations) ** 2 / chain.lifetimes
        started = started if self.wells.is_rate else np.maximum(started, memory)
        share = np.nan_to_num(chain.entries()[START, : chain.wells] / chain.visits)
        share *= [(START, index) not in self.wells.legs for index in range(chain.wells)]
        arrived = times**2 / chain.lifetimes
        return float(chain.turnovers(slopes) @ (share * started + (1 - share) * arrived))

    def _waiting_is_better(self, steps: float, doubt: float) -> bool:
        """Where it is cheap, or where the `doubt` in the legs would show and waiting has less."""
        asked, budget = self.setup.settings.estimate.paths, self.budget
        paths = asked or 1 / budget.stderr**2
        most = tuning.WAITING_SHARE * budget.usual_steps
        if budget.stderr < budget.usual_stderr:  # a rougher aim is no reason to wait for longer
            most = max(most, self.undriven.steps)
        most = min(most, budget.steps_in_time)
        cheap = paths * steps < min(most, tuning.CHEAP_SHARE * budget.usual_steps)
        fits = max(asked or 0, FEW_HITS) * steps < most
        return cheap or (fits and doubt**2 > max(1 / paths, steps / most))

    def by_legs(self, checks: dict[Leg, Tally], main: Leg) -> Result:
        wells, dt = self.wells, self.system.dt
        origins = Origins(self.undriven, checks)
        tallies = self.tallies = self._drawn(checks, origins)
        chain = origins.chain(tallies)
        if not math.isfinite(wells.answer(chain)):
            return Result(warnings=self._warnings(tallies, np.ones(chain.log_rates.shape)))
        entry = self.undriven.entry(chain.mean_steps()) if wells.is_rate else None
        chain = (
            chain.entered(entry.shares, [goal for i, goal in checks if i == START])
            if entry
            else chain
        )
        answer, slopes = wells.answer(chain), chain.sensitivities(wells.answer)

        variance, warnings = origins.errors(tallies, slopes)
        variance += sum(
            (slopes[leg] * t.weights.stderr) ** 2 for leg, t in tallies.items() if t.hits
        )
        systematic = self._memory_error(chain, slopes)
        variance += systematic**2 + (entry.variance if entry else 0.0)
        lead, stderr = tallies[_main(tallies, slopes)], float(variance**0.5)
        result = Result(ess=lead.ess, pareto_k=lead.weights.pareto_k(), population=lead.population)
        result.paths = sum(tally.paths for tally in tallies.values())
        cut_off = sum(abs(slopes[leg]) * tally.cut_off for leg, tally in tallies.items())
        result.cut_off = float(min(1.0, cut_off + (entry.lost if entry else 0.0)))
        judged = {leg: self._judged(t, checks[leg], slopes[leg]) for leg, t in tallies.items()}
        result.warnings = self._warnings(judged, slopes) + warnings
        result.warnings += cut_off_warnings(result.cut_off, stderr)
        is_partial = lead.population > 1 and self.setup.task.hides_variables
        self._judge_committor(result, main, checks[main], is_partial)
        if self.setup.settings.approximator == "mlp" and self.setup.task.subdivision == 1:
            result.warnings += route_warnings(self.undriven.pilot, wells)
        result.details = self._details(chain, tallies, slopes, lead)
        partial_features.add_surroundings(result, lead)
        if entry is None:
            result.log_prob, result.log_prob_stderr = min(0.0, answer), stderr
            result.log_prob_systematic = systematic
            return result
        result.log_rate = -float(np.logaddexp(-answer, math.log(entry.steps * dt)))
        result.log_rate_stderr, since_basin = stderr, np.zeros(chain.log_rates.shape)
        result.log_rate_systematic = systematic
        result.mfpt = math.exp(-result.log_rate) if -result.log_rate < _LARGEST_LOG else None
        for leg, tally in tallies.items():
            since_basin[leg] = tally.transition
        if result.mfpt:
            result.typical_wait = min(result.mfpt, (chain.typical_steps() + entry.steps) * dt)
        result.transition_time = chain.transition_steps(wells.basin_wells, since_basin) * dt
        return result

    def _drawn(self, checks: dict[Leg, Tally], origins: Origins) -> dict[Leg, Tally]:
        """A leg that does not matter keeps its few paths. Origins that are too few are replaced."""
        wells, setup, budget = self.wells, self.setup, self.budget
        slopes, mixture = origins.slopes, origins.mixture
        legs = [leg for leg in checks if not wells.is_negligible(leg, checks[leg], slopes[leg])]
        others, trials = dict[Leg, list[Approximator]](), dict(checks)
        for number, leg in enumerate(legs):
            others[leg] = []
            if checks[leg].gap > tuning.WIDE_GAP or checks[leg].population > 1:
                others[leg] = partial_features.map_forces(
                    setup, budget, wells, leg, mixture(leg), self.updates
                )
            if partial_features.has_pairs(others[leg]) and not setup.is_probe:
                paired = replace(mixture(leg), forces=others[leg])
                trials[leg] = partial_features.branched_check(setup, paired, number, len(legs))
        slopes = np.abs(wells.measured_chain(trials).sensitivities(wells.answer))
        for index in range(len(origins.regions)):
            own = (leg for leg in legs if leg[0] == index)
            error = sum(
                slopes[leg] * partial_features.start_error(origins.by_well[index], others[leg])
                for leg in own
            )
            if (factor := min((error / budget.stderr) ** 2, tuning.MOST_STARTS)) > 2:
                origins.draw(index, factor)
        tallies, shares = dict(checks), _shares({leg: trials[leg] for leg in legs}, slopes)
        for number, (leg, trial) in enumerate(trials.items()):
            if leg in legs:
                sizes = (self.updates, number), slopes[leg] ** 2 / shares[leg], shares[leg]
                tallies[leg] = final_tally(setup, budget, mixture(leg), trial, *sizes, others[leg])
        return tallies

    def _judged(self, tally: Tally, check: Tally, slope: float) -> Tally:
        """A leg whose paths mostly end in another's goal keeps few, by no fault of its force.

        Its check is then judged instead, unless those few could show in the answer.
        """
        is_shunned = tally.hits / tally.paths < check.hits / check.paths / 2
        is_harmless = not tally.hits or abs(slope) * tally.weights.stderr < self.budget.stderr
        return check if is_shunned and is_harmless else tally

    def _warnings(self, tallies: dict[Leg, Tally], slopes: Array) -> list[str]:
        warnings = []
        for leg, tally in tallies.items():
            if not self.wells.is_negligible(leg, tally, slopes[leg]):
                where = f"On the way {self.wells.describe(leg)}: " * (len(tallies) > 1)
                doubts = weight_warnings(tally) + disagreement_warnings(tally)
                warnings += [where + doubt for doubt in doubts]
        return warnings

    def _judge_committor(self, result: Result, leg: Leg, check: Tally, is_partial: bool) -> None:
        """The committor has no error bar, but where a leg begins it must match the estimate.

        One that sees only a part of the reaction coordinate cannot, however long it trains.
        """
        if is_partial:
            partial_features.add_shortfall(result, check)
            return
        learnt = self.wells.arrival_chance(leg[1], self.wells.origin_states(leg[0])).mean()
        gap = math.log(learnt) - check.weights.log_mean if learnt > 0 else -math.inf
        if abs(gap) > tuning.COMMITTOR_GAP and check.weights.log_mean >= -_LARGEST_LOG:
            result.warnings.append(
                "The learnt chance of arriving does not match the measured one, so the committor "
                "is unreliable. The estimate does not rest on it. For the committor, train for "
                "longer."
            )

    def _details(
        self, chain: Chain, tallies: dict[Leg, Tally], slopes: Array, lead: Tally
    ) -> dict[str, Any]:
        lifetimes = np.log(chain.lifetimes * self.system.dt).astype(float)
        return {
            "method": "legs",
            "log_weights": lead.result().details["log_weights"],
            "wells": [
                {"centre": well.states[0], "log_lifetime": lifetime}
                for well, lifetime in zip(self.landscape.wells, lifetimes, strict=True)
            ],
            "legs": [
                {"leg": self.wells.describe(leg), "log_prob": tally.weights.log_mean}
                | {"stderr": tally.weights.stderr, "ess": tally.ess, "sensitivity": slopes[leg]}
                for leg, tally in tallies.items()
            ],
        }


def _main(tallies: dict[Leg, Tally], slopes: Array) -> Leg:
    return max(tallies, key=lambda leg: (leg[1] == REACH, np.nan_to_num(slopes[leg])))


def _shares(trials: dict[Leg, Tally], slopes: Array) -> dict[Leg, float]:
    """Of the steps, and so of the variance, for the least of both: Neyman's allocation.

    Plain paths hide much of their cost where they are uneven, so legs then count as equally dear.
    """
    costs = np.array([each.cost for each in trials.values()])
    is_known = all(each.population > 1 and each.hits for each in trials.values())
    sizes = np.array([slopes[leg] for leg in trials]) * (np.sqrt(costs) if is_known else 1) + 1e-300
    return dict(zip(trials, (sizes / sizes.sum()).tolist(), strict=True))
