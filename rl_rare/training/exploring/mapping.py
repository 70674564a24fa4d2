"""From a system to its wells and legs: explore with cells, and then settle in each well."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.cells import shortest
from rl_rare.envs.errors import InputError
from rl_rare.envs.regions import search
from rl_rare.estimates.chain import AVOID, REACH, START, Chain
from rl_rare.training import tuning
from rl_rare.training.budget import Budget
from rl_rare.training.curricula.ensemble import spread_over
from rl_rare.training.deadline import EXPLORING
from rl_rare.training.exploring.cell_map import DIVERGED, REACHED
from rl_rare.training.exploring.coordinates import Coordinates
from rl_rare.training.exploring.cores import Core
from rl_rare.training.exploring.engine import RolloutEngine
from rl_rare.training.exploring.explorer import Explorer, Survey
from rl_rare.training.exploring.hidden import held_isomer, hidden_wells
from rl_rare.training.exploring.landscape import Landscape, Leg, Well
from rl_rare.training.exploring.lattice import MOST_AXES, find
from rl_rare.training.exploring.metastable import Basins, find_wells
from rl_rare.training.exploring.settling import (
    Settled,
    period_steps,
    rearranging_steps,
    settle,
    with_slow_variables,
)
from rl_rare.training.pilot import Pilot, rows_of

# With whether it is blurred: paths in it remember far longer than the map allows.
Found = tuple[Well, bool]


class Mapping:
    """Making one explores. It refuses a passage that has no answer."""

    def __init__(self, pilot: Pilot, starts: Array, budget: Budget) -> None:
        """`starts` is (rows, state)."""
        assert pilot.task.system is not None
        self.pilot, self.system, self.warnings = pilot, pilot.task.system, list[str]()
        self._limit = "training.max_steps"  # that ended the search, unless it found all there is
        self.is_rate = not self.system.model.has("avoid")
        self.coordinates = self.inputs = Coordinates.of_inputs(pilot.task)
        if len(self.inputs.matrix) > MOST_AXES:
            plain = pilot.follow(pilot.starts(tuning.PILOT_PATHS // 4), 1).states
            self.coordinates = self.inputs.leading(plain)
        self._longest_wait = budget.usual_steps / tuning.WAITED_PATHS
        self.survey = self._explored(starts, budget)
        self.landscape = self._landscape()

    def _explored(self, starts: Array, budget: Budget) -> Survey:
        engine = RolloutEngine(self.pilot, self.coordinates)
        # A well that the features hide leaves only a faint dip, which coarser cells would blur.
        effort = 1.0 if self.pilot.task.hides_variables else budget.effort
        explorer = Explorer(engine, self._at_all_phases(starts).T, self.pilot.next_key(), effort)
        for survey in explorer.surveys(*budget.exploring_costs):
            self.pilot.tell(f"Exploring: {self._progress(survey)}.")
            # With no way to reach there is no answer at all, so that may take all of the time.
            share = EXPLORING if survey.map.share_ending(REACHED) else 1.0
            if budget.deadline.left(share) < 0:
                self._limit = "max_seconds"
                break
        diverged = survey.map.share_ending(DIVERGED)
        if diverged > 0.5 or (diverged and not survey.map.share_ending(REACHED)):
            raise engine.push.divergence or InputError(
                "Paths run off to infinity before they touch reach. "
                "Confine them, or use a smaller dt."
            )
        if not survey.map.share_ending(REACHED):
            raise InputError(
                f"reach: no pilot path touched it, although they got {self._height(survey):.0f} kT "
                f"above the floor along {self._names}. Check that paths can get there. If they "
                "can, name the way there in features, give a smaller dt, or raise "
                f"{self._limit}."
            )
        if diverged > tuning.LOST_SHARE:
            self.warnings.append(
                f"Roughly {diverged:.0e} of the paths run off to infinity, and are left out. "
                "Add a wall, or use a smaller dt."
            )
        return survey

    def _at_all_phases(self, starts: Array) -> Array:
        """Walkers that shared the phase of a drive would go round it together, and seem trapped."""
        steps = min(period_steps(self.system), self.pilot.longest) * self.is_rate
        if not steps:
            return starts
        first = spread_over(starts.T, tuning.LAYERS * tuning.LAYER_WALKERS)
        blocks = math.ceil(min(steps, tuning.KEPT_STATES))
        trace = self.pilot.follow(first, math.ceil(steps / blocks), blocks=blocks)
        return np.asarray(rows_of(trace.states)[trace.alive.ravel()])

    @property
    def _names(self) -> str:
        return ", ".join(self.coordinates.names)

    def _height(self, survey: Survey) -> float:
        visits = survey.map.visits[survey.map.visits > 0]
        return math.log(visits.max()) - math.log(visits.min())

    def _progress(self, survey: Survey) -> str:
        cells = f"{len(survey.map.cells)} cells along {self._names}"
        if not survey.map.share_ending(REACHED):
            return f"{cells}, up to {self._height(survey):.0f} kT, and no way to reach yet"
        return f"{cells}, a way to reach, and {max(0, survey.depth):.0f} kT beyond it"

    def _landscape(self) -> Landscape:
        found = self.survey.map
        floors = find_wells(found, self.is_rate, self.pilot.longest, self._holds)
        seen, hidden = len(floors.sets), []
        if self.is_rate and self.pilot.task.hides_variables:
            hidden = list(hidden_wells(self.pilot, self.survey, self.coordinates, floors.sets))
            dips = [np.arange(len(found.cells)) == cell for cell, _ in hidden]
            floors = Basins.of(found, np.vstack([floors.sets, *dips]))
        each: list[Found] = []
        for index in reversed(range(seen)):
            if own := self._settled_well(floors, index):
                each.insert(0, own)
            else:  # its neighbours take over its basin
                floors = floors.without(index)
        cells = self._cells_of([well for well, _ in each])
        for index, (_, states) in enumerate(hidden, seen):
            well = self._well(floors, index, states)
            if (unclaimed := self._cells_of([well]) & ~cells.any(0)).any():
                each, cells = [*each, (well, True)], np.vstack([cells, unclaimed])
        if self.is_rate and self.system.particles and not any(self.system.cells):  # a cluster
            sharp = self._as_isomers(floors, each)
            each, cells = list(sharp.values()), cells[list(sharp)]
        wells, basins = [well for well, _ in each], Basins.of(found, cells)
        chain = basins.chain()
        kept, slopes = self._needed(chain, np.array([x for _, x in each], bool))
        wells = [
            replace(
                wells[i], burn_in=self._burn_in(basins, basins.weights[i], wells[i].correlation)
            )
            for i in kept
        ]
        blurred = [number for number, index in enumerate(kept) if each[index][1]]
        first = self._burn_in(basins, found.source) * self.is_rate
        burn_in = max([first, *(w.burn_in for n, w in enumerate(wells) if n not in blurred)])
        self.pilot.tell(
            f"Explored {self._progress(self.survey)}. Wells: {len(wells)}. Legs: {len(slopes)}.",
            0.0,
        )
        notes = [self._reach_of_search()]
        if self.system.feature_names and self.system.directions:
            notes.append(
                f"The features leave out what may matter, so the force sees {self._names}."
            )
        landscape = Landscape(wells, list(slopes), burn_in, notes, self.warnings, blurred)
        named = {str(leg): slope for leg, slope in slopes.items()}
        return replace(landscape, slopes=named, has_rare_trap=self.is_rate and _has_trap(chain))

    def _burn_in(self, basins: Basins, weights: Array, correlation: float = 0.0) -> float:
        """Paths must have time to visit the shallow side wells that hold any of these weights."""
        lingering = basins.map.mean_lag * _quantile(basins.times, weights) / 2
        steps = max(tuning.BURN_IN * max(correlation, lingering), rearranging_steps(self.system))
        return min(steps, self.pilot.longest)

    def _holds(self, floors: Basins, index: int) -> bool:
        """Where features hide variables, the map's times are too rough to go by."""
        return not self.pilot.task.hides_variables and self._settled(floors, index, math.inf).holds

    def _settled(self, floors: Basins, index: int, patience: float) -> Settled:
        found, pilot, chances = self.survey.map, self.pilot, floors.chances[index]
        own = chances >= floors.chances[:-2].max(0)
        first = self.survey.drawn(floors.weights[index] * own, tuning.WELL_PATHS, pilot.next_key())

        def inside(states: Array) -> Mask:
            places, known = find(found.cells, found.lattice.locate(self.coordinates(states.T))[0])
            return own[places] | ~known

        settled = settle(pilot, self.inputs, first.T, inside, patience)
        # Among particles nothing settles but the features, and `rearranging_steps` stands in.
        if pilot.task.hides_variables and not self.system.particles and patience == math.inf:
            return with_slow_variables(pilot, settled, inside)
        return settled

    def _settled_well(self, floors: Basins, index: int) -> Found | None:
        """None for one that is only noise in the map, as along a variable that is very slow."""
        found, is_partial, patience = self.survey.map, self.pilot.task.hides_variables, math.inf
        if index and self.is_rate and is_partial:
            patience = float(floors.chain().lifetimes[index]) * found.mean_lag / tuning.SEPARATION
        settled = self._settled(floors, index, patience)
        if settled.correlation >= patience:
            return self._well(floors, index, settled.states), True
        if index and not (settled.holds or is_partial):
            return None
        correlation = settled.correlation
        if settled.unresolved and not is_partial:
            correlation = min(settled.unresolved, floors.crossing_times[index] * found.mean_lag)
        well = self._well(floors, index, settled.states, correlation)
        if index and not self.shares_in(well.core) @ found.visits:  # paths have slid off the map
            return None
        self._check_settling(settled)
        return well, False

    def _as_isomers(self, floors: Basins, each: list[Found]) -> dict[int, Found]:
        """If a well on the way is too deep to be waited in, pair distances tell them all apart.

        A blurred well that holds no shape for long is then left out, and legs wait in it.
        """
        found = [held_isomer(self.pilot, well, self._longest_wait) for well, _ in each[1:]]
        if not any(held and held.share > 0.5 for held in found):
            return dict(enumerate(each))
        sharp = {index: (well, False) for index, (well, blurred) in enumerate(each) if not blurred}
        for index, held in enumerate(found, 1):
            if held:
                settled = settle(self.pilot, self.inputs, held.starts, held.isomer, math.inf)
                well = self._well(floors, index, settled.states, settled.correlation)
                sharp[index] = replace(well, core=replace(well.core, isomer=held.isomer)), False
        return dict(sorted(sharp.items()))

    def _well(self, floors: Basins, index: int, states: Array, correlation: float = 0.0) -> Well:
        """Around plain states (rows, state). The map gives a correlation time where they do not."""
        found = self.survey.map
        correlation = correlation or float(floors.crossing_times[index]) * found.mean_lag
        core = Core.around(self.coordinates, states, found.lattice.widths)
        states = states[core(states)]
        gaps = (self.coordinates(states.T) - found.points[:, floors.sets[index]]).T
        gaps = np.abs(shortest(gaps, self.coordinates.periods)) / found.lattice.widths
        states = np.roll(states, -int(gaps.sum(1).argmin()), axis=0)  # the floor comes first
        # Slower marks would let driven paths idle, and faster ones make the value steep.
        between_marks = 2 * min(correlation, math.sqrt(correlation * tuning.MARK_STEPS))
        kept = states[:: math.ceil(len(states) / tuning.KEPT_STATES)]
        return Well(core, kept, correlation, between_marks)

    def _check_settling(self, settled: Settled) -> None:
        where, unsettled = self.system.describe(settled.states[-1]), settled.unsettled
        names = [*np.array(self.inputs.names)[unsettled]]
        deciding = {self.system.state_names[axis] for axis in search.variables(self.system)}
        period = period_steps(self.system)
        if unsettled.all() and period > self.pilot.longest / tuning.PILOT_BLOCKS:
            raise InputError(
                f"period: undriven paths did not settle, since the drive takes {period:.2g} steps. "
                "Give a larger dt, or find the rate at a few fixed phases and take their mean."
            )
        if self.is_rate and (unsettled.all() or deciding & set(names)):
            raise InputError(
                f"start: there is no basin around it. Paths keep spreading, as far as {where}, so "
                "the mean time to reach may be infinite. Confine them, or give a horizon."
            )
        slow = "".join([*names, *settled.drifting][:1])
        cause = f"The variable {slow} changes too slowly to settle in the pilot paths"
        if slow and not any(each.startswith(cause) for each in self.warnings):
            self.warnings.append(
                f"{cause}, and the others depend on it. The estimate holds for its values near "
                f"{where}, and not if it moves far during the wait."
            )

    def shares_in(self, core: Core) -> Array:
        """Of each cell's weight."""
        survey, size = self.survey, len(self.survey.map.cells)
        return np.bincount(survey.homes, survey.shares * core(survey.states.T), size).astype(float)

    def _cells_of(self, wells: list[Well]) -> Mask:
        """(wells, cells). Each cell goes to one well at most, and each well has one at least."""
        shares = np.array([self.shares_in(well.core) for well in wells])
        shares = shares.reshape(len(wells), len(self.survey.map.cells))
        largest = shares == shares.max(0, initial=0.0)
        return np.asarray(largest & (shares >= shares.max(1, keepdims=True) / 2))

    def _needed(self, chain: Chain, blurred: Mask) -> tuple[list[int], dict[Leg, float]]:
        """The wells that bear on the answer, and its slopes in their legs, numbered as they are."""
        slopes = np.abs(
            chain.sensitivities(Chain.log_rate if self.is_rate else Chain.log_probability)
        )
        wanted, count = slopes > tuning.LEAST_SLOPE, chain.wells
        # A leg that only skips a well, and seldom, adds nothing to the two that go through it.
        through = (chain.jumps[:, :count, None] * chain.jumps).max(1, initial=0.0)
        wanted[:count] &= chain.jumps > tuning.SKIPPING * through
        # Beside a blurred well, a minor leg's paths would be held there under their force.
        wanted[:count] &= (slopes[:count] > 0.5) | blurred[:, None] | ~blurred.any()
        # A well on the way must be left again, even if its lifetime does not matter.
        wanted[:count] |= chain.jumps > tuning.LIKELY_JUMP
        wanted[START, AVOID] = False
        if self.is_rate:  # plain paths show the way from the start, unless it is a rare one
            rare = chain.log_rates[START] < math.log(tuning.LIKELY_JUMP)
            kept = [0, *np.flatnonzero((wanted[START] | ~rare)[1:count]) + 1]
            wanted[START] &= rare & (np.arange(count + 2) < count)
        else:
            kept = [*np.flatnonzero(wanted[START, :count])]
        for well in kept:  # the list grows as it is read
            kept += [goal for goal in np.flatnonzero(wanted[well, :count]) if goal not in kept]
        rows = {**{int(well): number for number, well in enumerate(sorted(kept))}, START: START}
        columns = {REACH: REACH, **rows, AVOID: AVOID}
        legs = {
            (rows[i], columns[j]): float(slopes[i, j])
            for j in columns
            for i in rows
            if wanted[i, j]
        }
        return [well for well in rows if well != START], legs

    def _reach_of_search(self) -> str:
        depth, name = self.survey.depth, self.coordinates.names[self.survey.spreading]
        if depth < tuning.LEAST_DEPTH:
            self.warnings.append(
                f"Exploring reached its cap while it was still finding new states along "
                f"{name}. A trap or a route out there could change the answer. If paths should not "
                f"go there, add a wall. Otherwise raise {self._limit}."
            )
        return (
            f"Along {self._names}, there is no other trap or route within about "
            f"{max(0.0, depth):.0f} kT beyond the way out."
        )


def _has_trap(chain: Chain) -> bool:
    """Whether wells that few paths enter hold more than a little of the mean time."""
    times = chain.visits * chain.lifetimes
    return bool(times[chain.visits < tuning.LIKELY_JUMP].sum() > tuning.LIKELY_JUMP * times.sum())


def _quantile(times: Array, weights: Array) -> float:
    """The time that only a negligible share of the weight exceeds."""
    order = np.argsort(-times)
    shares = np.cumsum(weights[order]) / weights.sum()
    return float(times[order[np.searchsorted(shares, tuning.NEGLIGIBLE)]])
