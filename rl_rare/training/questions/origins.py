"""The states from which the legs of an estimate begin, as a passage visits them in each well.

A path that has just entered a well is likelier than a settled one to go back, or to go straight on.
So where paths soon leave a well again, its states include those that follow an arrival. The arrival
itself counts as a mark, since a path may leave before it gets another.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.problems.legs import Region
from rl_rare.estimates.chain import START, Chain
from rl_rare.estimates.ends import Ends
from rl_rare.estimates.mixture import Mixture
from rl_rare.estimates.tally import Tally
from rl_rare.training import tuning
from rl_rare.training.exploring.landscape import Leg
from rl_rare.training.questions.undriven import Arrivals, Origin, Undriven
from rl_rare.training.setup import OCCUPATION


class Origins:
    """Making one draws them. `checks` are a few paths of each leg, from settled states."""

    def __init__(self, undriven: Undriven, checks: dict[Leg, Tally]) -> None:
        self.undriven, self.wells, self._checks = undriven, undriven.wells, checks
        self._rough = self.wells.measured_chain(checks)
        self.slopes = np.abs(self._rough.sensitivities(self.wells.answer))  # by the checks
        self.regions = [self._trimmed(index) for index in range(self._rough.wells)]
        self.by_well: dict[int, Origin] = {}  # or by START
        self._arrivals: dict[int, tuple[Arrivals, float]] = {}  # with their frequency
        self._followed = np.zeros(self._rough.wells)  # their share of each well's entries
        for index in range(self._rough.wells):
            self.draw(index)
        if self.wells.system.equilibrate and any(origin == START for origin, _ in checks):
            self.by_well[START] = undriven.equilibrated()
        self._follow_arrivals()

    def draw(self, index: int, factor: float = 1.0) -> None:
        """A well's settled states, and `factor` times as many as usual."""
        lifetime, arrivals = float(self._rough.lifetimes[index]), self._arrivals.get(index)
        settled = self.undriven.occupation(index, self.regions[index], lifetime, factor)
        self.by_well[index] = settled.joined(*arrivals) if arrivals else settled

    def mixture(self, leg: Leg) -> Mixture:
        usual, check = self.wells.mixture(leg, self.regions), self._checks[leg]
        starts = self.by_well[leg[0]].states if leg[0] in self.by_well else usual.starts
        # The legs to one goal share a force, but those from a slow well take far longer.
        own = check.steps / check.paths * (not self.wells.has_isomers)
        return replace(usual, starts=starts, duration=max(usual.length, own))

    def chain(self, tallies: dict[Leg, Tally]) -> Chain:
        shares = np.array([self.by_well[index].share for index in range(self._rough.wells)])
        chain = self.wells.measured_chain(tallies, shares)
        # The time of a path that is followed from its arrival needs no correction for its way out.
        chain.durations[: chain.wells] *= 1 - self._followed[:, None]
        return chain

    def _follow_arrivals(self) -> None:
        setup, tallies, entering = self.undriven.setup, dict(self._checks), self._entering()
        for number, leg in enumerate(entering):
            key = noise_key(setup.settings.seed, OCCUPATION, self.undriven.updates, 0, number)
            mixture = replace(self.mixture(leg), keeps_ends=True)
            tallies[leg] = Tally(mixture, key, tallies[leg].paths, setup.partial_sums)
        entering = [leg for leg in entering if tallies[leg].hits]
        chain = self.chain(tallies)
        entries, visits = chain.entries(), chain.visits
        for goal in dict.fromkeys(goal for _, goal in entering):
            legs = [leg for leg in entering if leg[1] == goal]
            shares = np.array([entries[leg] / visits[goal] for leg in legs], np.float64)
            ends = Ends.pooled([tallies[leg].ends or Ends() for leg in legs], shares)
            arrivals = self.undriven.arrivals(goal, self.regions[goal], ends)
            share = self._followed[goal] = min(1.0, shares.sum())
            settled = (1 - share + share * arrivals.staying) * float(self._rough.lifetimes[goal])
            self._arrivals[goal] = arrivals, share / max(1.0, settled)
            self.by_well[goal] = self.by_well[goal].joined(*self._arrivals[goal])

    def _entering(self) -> list[Leg]:
        """The usual ways into the wells in which the way of entry could show in the answer."""
        wells, chain = self.wells, self._rough
        times = np.array([well.burn_in for well in wells.landscape.wells]) / tuning.BURN_IN
        errors = tuning.MEMORY_ERROR * times * chain.turnovers(self.slopes)
        matters = chain.wells * errors > self.undriven.budget.stderr / 4
        usual = chain.entries()[:, : chain.wells] > tuning.SKIPPING * chain.visits
        return [leg for leg in self._checks if leg[1] >= 0 and matters[leg[1]] and usual[leg]]

    def _values(self, goal: int, states: Array) -> Array:
        return np.asarray(self.wells.values(goal, states, most=1)[0])

    def _trimmed(self, index: int) -> Region:
        """Where paths are marked in a well, less the states that are already on their way out.

        Where the force sees more than the cells do, a core holds states far up the barrier. They
        would carry much of the rate, and undriven paths would never show them.
        """
        region, typical = self.wells.region(index), self.wells.origin_states(index)
        if self.wells.landscape.wells[index].core.coordinates.is_whole:
            return region
        ceilings = {
            goal: np.quantile(self._values(goal, typical), tuning.CORE_CEILING)
            for origin, goal in self.wells.legs
            if origin == index
        }

        def contains(states: Array) -> Mask:
            inside = region(states)
            for goal, ceiling in ceilings.items():
                if inside.any():
                    inside[inside] = self._values(goal, states[inside]) <= ceiling
            return inside

        return contains

    def errors(self, tallies: dict[Leg, Tally], slopes: Array) -> tuple[float, list[str]]:
        """The variance from the sample of starting states, by the weights of their paths.

        The product of two independent halves leaves out the noise of the driven paths themselves.
        """
        variance, warnings = 0.0, []
        for index, origin in self.by_well.items():
            drawn = (
                leg
                for leg, tally in tallies.items()
                if tally is not self._checks[leg] and tally.hits
            )
            shares = {leg: tallies[leg].start_shares for leg in drawn if leg[0] == index}
            if shares:
                halves = sum(slopes[leg] * origin.deviations(own) for leg, own in shares.items())
                variance += max(0.0, float(np.prod(halves, axis=0).sum()))
            for leg, own in shares.items():
                change, noise = origin.drift(own)
                if (
                    abs(change) > 5 * noise
                    and abs(change * slopes[leg]) > self.undriven.budget.stderr
                ):
                    warnings.append(
                        f"Undriven paths had not settled on the way {self.wells.describe(leg)}: "
                        f"its rate changed by {change:.0%} as they went on. Start nearer to the "
                        "floor of the well, or give a longer equilibrate."
                    )
        return variance, warnings
