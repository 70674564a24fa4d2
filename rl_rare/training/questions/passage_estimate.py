"""The estimate of a passage: plain paths give the time in each well, and driven ones each leg."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.problems.legs import Leg, Region
from rl_rare.estimates.chain import REACH, Chain
from rl_rare.estimates.diagnostics import cut_off_warnings, disagreement_warnings, weight_warnings
from rl_rare.estimates.mixture import Mixture
from rl_rare.estimates.tally import Tally
from rl_rare.result import Result
from rl_rare.training import tuning
from rl_rare.training.budget import Budget
from rl_rare.training.curricula.ensemble import spread_over
from rl_rare.training.parts import ESTIMATE, OCCUPATION, Parts
from rl_rare.training.pilot import Pilot, rows_of
from rl_rare.training.questions import review
from rl_rare.training.questions.network import START, Network, Route
from rl_rare.training.wells import first_states


@dataclass(frozen=True)
class _Origin:
    """The states from which legs begin, as independent undriven paths visited them."""

    states: Array  # (rows, state)
    paths: Indices  # which path each came from
    looks: Array  # how many states each path gave, those that cannot be marked included

    @property
    def share(self) -> float:
        return len(self.states) / float(self.looks.sum())

    def deviations(self, values: Array) -> Array:
        """Each path's part in the relative error of the mean of e^value over the states."""
        sums = np.bincount(self.paths, np.exp(values - values.max()), len(self.looks))
        return np.asarray(sums / sums.sum() - self.looks / self.looks.sum())


class PassageEstimate:
    def __init__(self, parts: Parts, budget: Budget, network: Network, updates: int) -> None:
        self.parts, self.budget, self.network, self.updates = parts, budget, network, updates
        self.system, self.landscape = network.system, network.landscape
        self.pilot = Pilot(parts, budget.pilot_steps, labels=(OCCUPATION, updates))
        self._usual_paths = tuning.OCCUPATION_PATHS[1] * (tuning.STDERR / budget.stderr) ** 2

    def result(self, checks: dict[Route, Tally]) -> Result:
        network = self.network
        chain = network.chain({leg: tally.weights.log_mean for leg, tally in checks.items()})
        slopes, rough = chain.sensitivities(network.answer), network.answer(chain)
        main = max(checks, key=lambda leg: (leg[1] == REACH, np.nan_to_num(slopes[leg])))
        if network.is_rate and not self.landscape.deep:
            result = self._by_waiting(self.landscape.duration)
        elif not math.isfinite(rough):
            result = Result(warnings=self._warnings(checks, slopes + 1))
        elif network.is_rate and self._waiting_is_better(chain, slopes, rough):
            result = self._by_waiting(math.exp(-rough) / self.system.dt)
        else:
            result = self._by_legs(checks, slopes, main)
        described = checks[main].result()
        result.kl, result.hit_fraction = described.kl, described.hit_fraction
        result.warnings += self.landscape.warnings
        return result

    def _memory_error(self, chain: Chain, slopes: Array) -> float:
        """The chain assumes that a path has forgotten how it entered a well when it leaves."""
        times = np.array([well.correlation for well in self.landscape.wells])
        shares = times / chain.lifetimes * np.abs(slopes[:START]).max(1)
        return tuning.MEMORY_ERROR * float(shares.sum())

    def _waiting_is_better(self, chain: Chain, slopes: Array, log_rate: float) -> bool:
        """Where it is cheap, or where the chain's own error would show and waiting has less."""
        steps, error = (
            math.exp(min(700.0, -log_rate)) / self.system.dt,
            self._memory_error(chain, slopes),
        )
        paths = self.parts.settings.estimate.paths or 1 / self.budget.stderr**2
        if paths * steps < tuning.CHEAP_SHARE * self.budget.usual_steps:
            return True
        return error > max(paths**-0.5, (steps / self._plain_steps) ** 0.5)

    @property
    def _plain_steps(self) -> float:
        """That an estimate can afford, since an undriven step evaluates no other forces."""
        return 2 * self.budget.estimate_steps

    def _by_waiting(self, steps: float) -> Result:
        """The mean time of undriven paths, for an event that is hardly rare."""
        parts, dt = self.parts, self.system.dt
        wanted = min(1 / self.budget.stderr**2, max(256, self._plain_steps / steps))
        paths = parts.settings.estimate.paths or math.ceil(wanted)
        starts = first_states(self.pilot, 4 * paths).T if self.system.equilibrate else None
        mixture = Mixture(parts.rollout, [self.pilot.undriven], parts.workers, 1, starts, steps)
        key, sums = noise_key(parts.settings.seed, ESTIMATE, self.updates), np.zeros(4)
        for chunk in replace(mixture, basin=self.network.in_basin).draw(key, paths):
            clocks, hit = chunk.walkers.clocks.astype(float), chunk.walkers.hit
            sums += (
                clocks.sum(),
                (clocks**2).sum(),
                (clocks - chunk.departures)[hit].sum(),
                hit.sum(),
            )
        total, squares, transitions, hits = sums.tolist()
        result = Result(paths=paths, population=1, ess=1.0, cut_off=1 - hits / paths)
        if hits < paths:
            result.warnings.append(
                f"{paths - hits:.0f} of {paths} paths were cut off before they arrived, so the "
                "mean time is longer than estimated, and may be infinite. Look for a trap, or for "
                "a way out to infinity."
            )
        variance = (squares * paths / total**2 - 1) / max(1, paths - 1)
        variance *= 1 if starts is None else 1.25  # the equilibrated starts are a sample too
        result.mfpt, result.transition_time = total / paths * dt, transitions / max(1, hits) * dt
        result.log_rate, result.log_rate_stderr = (
            -math.log(result.mfpt),
            max(variance**0.5, 1 / paths),
        )
        result.details["method"] = "undriven paths"
        return result

    def _by_legs(self, checks: dict[Route, Tally], slopes: Array, main: Route) -> Result:
        network, wells = self.network, self.landscape.wells
        cores = [self._trimmed(well) for well in range(len(wells))]
        origins = {well: self._occupation(well, core) for well, core in enumerate(cores)}
        if self.system.equilibrate and network.first_well is None:
            rows = first_states(self.pilot, tuning.OCCUPATION_PATHS[2] * tuning.PILOT_BLOCKS // 8).T
            origins[START] = _Origin(rows, np.arange(len(rows)), np.ones(len(rows)))
        tallies, total = {}, np.abs(slopes).sum() - np.abs(slopes[START]).sum() * network.is_rate
        for number, (leg, check) in enumerate(checks.items()):
            mixture = network.mixture(leg, cores)
            if leg[0] in origins:
                mixture = replace(mixture, starts=origins[leg[0]].states)
            labels, importance = (self.updates, number), abs(slopes[leg]) * total
            if abs(slopes[leg]) < tuning.NEGLIGIBLE:
                tallies[leg] = check
            else:
                tallies[leg] = review.final_tally(
                    self.parts, self.budget, mixture, check, labels, importance
                )
        # A check's paths began from the whole core.
        shares = np.array([origins[well].share for well in range(len(wells))])
        means = {leg: tally.weights.log_mean for leg, tally in tallies.items()}
        chain = network.chain(means, {leg: t.duration for leg, t in tallies.items()}, shares)
        delay, variance, lost = self._entry(chain) if network.is_rate else (0.0, 0.0, 0.0)
        answer, slopes = network.answer(chain), chain.sensitivities(network.answer)
        variance += sum(
            (slopes[leg] * t.weights.stderr) ** 2 for leg, t in tallies.items() if t.hits
        )
        for index, origin in origins.items():
            legs = [leg for leg in tallies if leg[0] == index]
            parts = sum(
                slopes[leg] * origin.deviations(self._values(leg[1], origin.states)) for leg in legs
            )
            variance += float(np.sum(parts**2))
        stderr, lead = math.hypot(variance**0.5, self._memory_error(chain, slopes)), tallies[main]
        result = Result(ess=lead.ess, pareto_k=lead.weights.pareto_k(), population=lead.population)
        result.paths = sum(tally.paths for tally in tallies.values())
        result.cut_off = lost + sum(abs(slopes[leg]) * t.cut_off for leg, t in tallies.items())
        result.warnings = self._warnings(tallies, slopes) + cut_off_warnings(result.cut_off, stderr)
        result.details = {"method": "legs", "log_weights": lead.result().details["log_weights"]}
        result.details |= self._details(chain, tallies, slopes)
        if not network.is_rate:
            result.log_prob, result.log_prob_stderr = min(0.0, answer), stderr
            return result
        result.log_rate = -float(np.logaddexp(-answer, math.log(delay * self.system.dt)))
        result.log_rate_stderr, since_basin = stderr, np.zeros(chain.log_rates.shape)
        result.mfpt = math.exp(-result.log_rate) if result.log_rate > -700 else None
        for leg, tally in tallies.items():
            since_basin[leg] = tally.transition
        result.transition_time = (
            chain.transition_steps(network.basin_wells, since_basin) * self.system.dt
        )
        return result

    def _values(self, goal: int, states: Array) -> Array:
        return self.network.trainers[goal][0].approximator.values(states.T[None], np.zeros(1))[0]

    def _trimmed(self, index: int) -> Region:
        """A well's core, less the states that are already on their way out.

        In many variables an ellipsoid holds states far up the barrier. They would carry much of
        the rate, and undriven paths would never show them.
        """
        well, goals = self.landscape.wells[index], [g for g in self.network.trainers if g != index]
        values = [partial(self._values, goal) for goal in goals]
        ceilings = [np.quantile(value(well.states), tuning.CORE_CEILING) for value in values]

        def contains(states: Array) -> Mask:
            inside = well.core(states)
            for value, ceiling in zip(values, ceilings, strict=True):
                if inside.any():
                    inside[inside] = value(states[inside]) <= ceiling
            return inside

        return contains

    def _plain_paths(self, steps: float, wanted: float) -> int:
        """So many paths of this length, as far as time and memory allow."""
        least, _, most = tuning.OCCUPATION_PATHS
        room = tuning.KEPT_NUMBERS / tuning.PILOT_BLOCKS / len(self.system.start)
        return int(np.clip(min(wanted, self._plain_steps / 4 / steps, room), least, 4 * most))

    def _settled(self, states: Array, problem: Leg) -> tuple[Array, Mask, Array]:
        """After the burn-in: the states, which paths are alive, and the steps that each took."""
        length = math.ceil(self.landscape.burn_in / tuning.PILOT_BLOCKS)
        trace = self.pilot.follow(states, length, problem=problem)
        return (
            trace.states[-1],
            trace.alive[-1],
            (trace.alive.sum(0) - 0.5 - trace.alive[-1] / 2) * length,
        )

    def _occupation(self, index: int, core: Region) -> _Origin:
        """Undriven paths in a well, for as long as they stay."""
        well, system = self.landscape.wells[index], self.system
        others = tuple(each.core for each in self.landscape.wells if each is not well)
        problem, length = (
            Leg(system.model, system.dt, absorbing=others),
            math.ceil(2 * well.correlation),
        )
        length = max(length, math.ceil(self.landscape.burn_in / tuning.PILOT_BLOCKS))
        paths = self._plain_paths(
            self.landscape.burn_in + length * tuning.PILOT_BLOCKS, self._usual_paths
        )
        states, alive, _ = self._settled(spread_over(well.states.T, paths), problem)
        trace = self.pilot.follow(states[:, alive], length, problem=problem)
        rows, numbers = rows_of(trace.states), np.tile(np.arange(alive.sum()), len(trace.states))
        marked = trace.alive.ravel() & core(rows)
        return _Origin(rows[marked], numbers[marked], trace.alive.sum(0).astype(float))

    def _entry(self, chain: Chain) -> tuple[float, float, float]:
        """Fill in the wells that undriven paths from the start settle in.

        Returns the mean steps until then, the relative variance that this adds to the mean time,
        and the share of paths that never settled.
        """
        system, cores = self.system, tuple(well.core for well in self.landscape.wells)
        wanted, later = self._usual_paths, chain.mean_steps()
        for _ in range(2):
            paths = self._plain_paths(self.landscape.burn_in, wanted)
            start = first_states(self.pilot, paths)
            states, alive, steps = self._settled(start, Leg(system.model, system.dt))
            pending = alive.copy()
            for _ in range(tuning.MOST_WELLS):
                if pending.any():
                    entering = Leg(system.model, system.dt, absorbing=cores)
                    states[:, pending], pending[pending], _ = self._settled(
                        states[:, pending], entering
                    )
            wells = np.array([alive & core(states.T) for core in cores])
            times = (steps + later @ wells)[~pending]
            variance = float(np.var(times / times.mean())) / len(times)
            if (wanted := 4 * paths * variance / self.budget.stderr**2) <= paths:
                break
        with np.errstate(divide="ignore"):
            chain.log_rates[START, : chain.wells] = np.log(wells[:, ~pending].mean(1))
        vars(chain).pop("_rates", None)
        return float(steps[~pending].mean()), variance, float(pending.mean())

    def _warnings(self, tallies: dict[Route, Tally], slopes: Array) -> list[str]:
        warnings = []
        for leg, tally in tallies.items():
            if not (tally.hits and abs(slopes[leg]) < tuning.NEGLIGIBLE):
                where = f"On the way {self.network.describe(leg)}: " * (len(tallies) > 1)
                warnings += [
                    where + each for each in weight_warnings(tally) + disagreement_warnings(tally)
                ]
        return warnings

    def _details(
        self, chain: Chain, tallies: dict[Route, Tally], slopes: Array
    ) -> dict[str, object]:
        system, size = self.system, len(self.system.start)
        lifetimes = np.log(chain.lifetimes * system.dt).astype(float)
        return {
            "wells": [
                {"centre": well.core.centre[:size], "log_lifetime": lifetime}
                for well, lifetime in zip(self.landscape.wells, lifetimes, strict=True)
            ],
            "legs": [
                {"leg": self.network.describe(leg), "log_prob": tally.weights.log_mean}
                | {"stderr": tally.weights.stderr, "ess": tally.ess, "sensitivity": slopes[leg]}
                for leg, tally in tallies.items()
            ],
        }
