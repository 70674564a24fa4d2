"""What shots show of a molecule: its wells, its committors, and whole transitions."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import chain, pairwise

import numpy as np
from scipy.sparse.csgraph import connected_components

from rl_rare.agents.approximators.kernels import KernelShares
from rl_rare.agents.rollouts.population import Path
from rl_rare.agents.rollouts.shooting import Aim, Shots
from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.cells import periods_of
from rl_rare.envs.molecules.basin import NOWHERE, Wells
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.estimates.flux import Flux, Stretch
from rl_rare.training import tuning
from rl_rare.training.molecules.committor import Committor
from rl_rare.training.molecules.currents import Cloud
from rl_rare.training.molecules.pilot import Survey, core_of, correlation_of
from rl_rare.training.molecules.stage import Random
from rl_rare.training.molecules.work import Work

_KNOWN, _STAYED = 0.3, 0.5  # shares of a path's readings that put it in an old or a new well
AT_HOME = np.zeros((1, 2))  # for paths from the start, where none are made: in the basin at once
_QUICK = 0.03, 10  # an exchange: as a share of the mean time, or until that is known in `longest`
_SIDE = 0.01  # the committor of a side well, which bounds the error of ending paths there at once
_LEAST_CROSSINGS = 10  # paths, below which they say little of where the barrier is
_LEAST_LINKING = 3  # transitions between two wells, since the first may be far too light
_LATELY = 8  # updates, in which walkers that mix make a few trips between wells
_LEAST_EFFECT = 0.1  # that a barrier is taken to have, since its flux may be far off
_LEAST_FILLING = 1e-6  # of a well that paths from the start can enter


def shoot(work: Work, aim: Aim, walkers: Array, strides: int) -> tuple[Array, Array, Shots]:
    """The walkers' variables (strides, walkers, variables), their last snapshots, and the shots."""
    shots, seen = Shots(), []
    for piece in work.pieces(strides, work.molecule.stride * work.molecule.interval):
        groups = work.groups(walkers)
        outputs = work.map("shoot", [(aim, group, piece) for group in groups])
        for first, (_, own) in zip(range(0, len(walkers), len(groups[0])), outputs, strict=True):
            paths = [replace(path, origin=first + path.origin) for path in own.paths]
            shots += replace(own, paths=paths, owners=[first + each for each in own.owners])
        seen.append(np.concatenate([biased.variables for biased, _ in outputs], axis=1))
        walkers = np.concatenate([biased.last for biased, _ in outputs])
    return np.concatenate(seen), walkers, shots


def stretch_of(
    molecule: Molecule, aim: Aim, variables: Array, shots: Shots, starts: Array = AT_HOME
) -> Stretch:
    """A state belongs to the well that it is in, or else to its likeliest end."""
    rows = variables.reshape(-1, variables.shape[2])
    places, owners = _owners(molecule, aim, rows)
    counted, weights = owners < len(aim.wells), np.zeros(len(rows))
    weights[counted] = np.exp(-aim.umbrellas.bias(rows[counted, : molecule.feature_count]))
    wells, shape = np.arange(len(aim.wells)), (*variables.shape[:2], 1)
    masses = (weights.reshape(shape) * (owners.reshape(shape) == wells)).sum(0)
    visited = np.asarray((places.reshape(shape) == wells).any(0))
    paths = [(p.origin, *p.ends, p.weight, p.duration(molecule)) for p in shots.paths]
    return Stretch.of(np.reshape(paths, (-1, 5)), masses, visited, shots.stuck_weight, starts)


def _owners(molecule: Molecule, aim: Aim, rows: Array) -> tuple[Indices, Indices]:
    """The place of each state, and that place or else its likeliest end."""
    places = aim.wells.places(molecule, rows)
    likeliest = NOWHERE if aim.committors is None else aim.committors(rows).argmax(1)
    return places, np.where(places == NOWHERE, likeliest, places)


def misplaced(molecule: Molecule, aim: Aim, shots: Shots, walkers: int) -> Array:
    """What must be added to the masses (walkers, wells), so that the committor drops out of them.

    A state outside the wells belongs to where its path came from, which a shot shows. Each half
    that ends elsewhere than was likeliest stands for all the states that might have been shot from.
    """
    changes = np.zeros((walkers, len(aim.wells) + 1))
    if shots.outcomes and aim.committors is not None:
        outcomes = np.array(shots.outcomes)
        rows, ends = outcomes[:, :-1], outcomes[:, -1].astype(int)
        places, owners = _owners(molecule, aim, rows)
        # Within a group, it does not matter whose a state is.
        wrong = (places == NOWHERE) & (aim.groups[ends] != aim.groups[owners])
        weights = np.exp(-aim.umbrellas.bias(rows[:, : molecule.feature_count])) * wrong
        weights /= 2 * aim.chances(rows)
        np.add.at(changes, (np.array(shots.owners), ends), weights)
        np.subtract.at(changes, (np.array(shots.owners), owners), weights)
    return changes[:, :-1]


def committors_from(molecule: Molecule, outcomes: Array, scales: Array, ends: int) -> KernelShares:
    """In as many variables as `scales` has. A row of `outcomes` has them all, and then an end."""
    size = len(scales)
    return KernelShares.of(
        outcomes[:, :size],
        np.eye(ends)[outcomes[:, -1].astype(int)],
        tuning.SHOT_SPACING * scales,
        periods_of(molecule.cells[:size]),
        tuning.MOST_KERNELS,
    )


@stored("Findings")
@dataclass
class Findings:
    """Of the shots since the last well was found."""

    wells: Wells
    outcomes: Array | None = None
    stretches: list[Stretch] = field(default_factory=list)  # while the bias is being learnt
    paths: list[Path] = field(default_factory=list)  # likewise: the latest between groups
    legs: list[tuple[int, int]] = field(default_factory=list)  # that paths or walkers have joined
    crossed: list[int] = field(default_factory=list)  # the walkers with a transition to reach
    returned: list[int] = field(default_factory=list)  # those of them that were in the basin since
    shots: int = 0
    steps: int = 0  # of those shots
    updates: int = 0

    def add(self, molecule: Molecule, variables: Array, shots: Shots) -> None:
        if shots.outcomes:
            earlier = [] if self.outcomes is None else [self.outcomes]
            self.outcomes = np.vstack([*earlier, shots.outcomes])[: tuning.MOST_OUTCOMES]
        places = self.wells.places(molecule, np.concatenate(list(variables)))
        places = places.reshape(variables.shape[:2])
        home = np.flatnonzero(np.isin(places, self.wells.home).any(0)).tolist()
        self.returned = sorted({*self.returned, *set(home) & set(self.crossed)})
        last = (path.origin for path in shots.paths if path.ends[1] == len(self.wells))
        self.crossed = sorted({*self.crossed, *last})
        walked = chain(*(pairwise(each[each != NOWHERE].tolist()) for each in places.T))
        inner = {leg for leg in walked if len(self.wells) not in leg}
        self.legs = sorted({*self.legs, *inner, *(path.ends for path in shots.paths)})
        self.shots, self.steps = self.shots + shots.count, self.steps + shots.steps
        self.updates += 1

    def weigh(self, molecule: Molecule, stretch: Stretch, paths: list[Path]) -> None:
        self.stretches.append(stretch)
        groups = self.groups(molecule)
        slow = [path for path in paths + self.paths if len(set(groups[list(path.ends)])) > 1]
        self.paths = slow[: tuning.KEPT_PATHS]
        if len(self.wells) > 1 and (flux := Flux(self.stretches)).is_known:
            committors = flux.committors(np.arange(len(self.wells)) == 0)[:-1]
            sides = np.flatnonzero((committors < _SIDE) & (groups[:-1] == groups[0]))[1:]
            self.wells = replace(self.wells, sides=tuple(sides.tolist()))

    def groups(self, molecule: Molecule) -> Indices:
        """A number for each end. Wells share one if they trade paths too quickly to matter."""
        links = np.zeros((len(self.wells) + 1,) * 2, bool)
        if self.stretches and len(self.wells) > 1:
            flux, patience = Flux(self.stretches), self.wells.longest * molecule.reading_time
            quick = _QUICK[0] * np.exp(-flux.log_rate) if flux.is_known else _QUICK[1] * patience
            lighter = np.minimum.outer(flux.masses, flux.masses)
            links[:-1, :-1] = lighter < quick * flux.fluxes[:-1, :-1]
        return np.asarray(connected_components(links)[1], np.intp)

    def trades_between(self, wells: list[int]) -> bool:
        """Whether shots have joined these wells, and walkers have lately gone into each of them."""
        if len(wells) < 2:
            return True
        if not self.stretches or np.ptp(Flux(self.stretches).components[wells]):
            return False
        visits = np.array([each.visited[:, wells] for each in self.stretches[-_LATELY:]])
        elsewhere = (visits.sum(2, keepdims=True) > visits).cumsum(0) > 0
        return bool((visits[1:] & elsewhere[:-1]).any((0, 1)).all())

    @property
    def has_routes(self) -> bool:
        """Whether enough transitions are known to share out the walkers' time between routes."""
        flux = Flux(self.stretches)
        return flux.is_known and flux.effective >= _LEAST_CROSSINGS

    @property
    def mixed(self) -> float:
        return len(self.returned) / tuning.MOLECULE_WALKERS

    def revised(self, molecule: Molecule, survey: Survey, stuck: list[Array]) -> Findings | None:
        """With the new wells that paths were cut off in, or else with more patience for them."""
        wells, wandered = self.wells, False
        for course in stuck:
            _, early, late = np.array_split(course, 3)
            if (wells.places(molecule, late) != NOWHERE).mean() > _KNOWN:
                continue
            core = core_of(molecule, late, survey.scales)
            stayed = core.holds(molecule, early).mean() > _STAYED
            if stayed and len(wells) < tuning.MOST_MOLECULE_WELLS:
                own = correlation_of(molecule, course[-2 * len(late) :])
                earlier = wells.correlation if len(wells) > 1 else 0.0
                wells = replace(wells, cores=(*wells.cores, core), correlation=max(own, earlier))
            else:
                wandered = True
        if wells is not self.wells:
            return Findings(wells)
        if wandered and wells.longest < tuning.MOST_PATIENCE * survey.longest:
            return replace(self, wells=replace(wells, longest=2 * wells.longest))
        return None

    def committors(self, molecule: Molecule, survey: Survey, size: int) -> KernelShares | None:
        """In the first `size` variables."""
        if self.outcomes is None:
            return None
        return committors_from(molecule, self.outcomes, survey.scales[:size], len(self.wells) + 1)

    def exchanges(self, groups: Indices) -> Array | float:
        """The fluxes within groups, for a unit of mass in all wells. Shots do not aim at those, so
        an estimate may see none."""
        if not self.stretches:
            return 0.0
        flux = Flux(self.stretches)
        return np.asarray((groups == groups[:, None]) * flux.fluxes / flux.masses.sum())

    def crossings(self, molecule: Molecule, aim: Aim) -> Cloud | None:
        """Where transitions are shot from. A barrier weighs as much as the rate depends on it."""
        if len(paths := self.paths) < _LEAST_CROSSINGS:
            return None
        groups, totals = self.groups(molecule), np.zeros((len(self.wells) + 1,) * 2)
        barriers = tuple(np.sort([groups[list(path.ends)] for path in paths]).T)
        np.add.at(totals, barriers, weights := np.array([path.weight for path in paths]))
        flux, members = Flux(self.stretches), np.eye(len(groups))[groups]
        effects = np.abs(members.T @ flux.effects @ members) if flux.is_known else 1.0
        effects = np.maximum(effects, _LEAST_EFFECT) * (totals > 0)
        # Walkers must get to reach as well, however easy the last step is.
        effects[:, groups[-1]] /= effects[:, groups[-1]].sum().clip(_LEAST_EFFECT, 1)
        rows = np.concatenate([path.variables for path in paths])
        owners = np.repeat(np.arange(len(paths)), [len(path.variables) for path in paths])
        chances = replace(aim, least=tuning.LEAST_AIMS[1]).chances(rows)
        weights *= effects[barriers] / totals[barriers] / np.bincount(owners, chances)
        return rows[:, : molecule.feature_count], weights[owners] * chances

    def committor(self, molecule: Molecule, survey: Survey) -> Committor | None:
        if (shares := self.committors(molecule, survey, molecule.feature_count)) is None:
            return None
        links = np.zeros((len(self.wells) + 1,) * 2, bool)
        for leg in self.legs:
            links[leg] = True
        parts = connected_components(links[:-1, :-1], directed=False)[1]
        behind = (parts != parts[0]) & np.isin(parts, parts[links[:-1, -1]])
        behind &= links[:-1, -1][parts == parts[0]].any()  # or else the way is not yet known
        return Committor(shares, np.where(behind, 1.0, self._of_wells()))

    def _of_wells(self) -> Array:
        """Their committors. A well with no known way to the basin may be a trap, and gets 0."""
        if not self.stretches or not (flux := Flux(self.stretches)).is_known:
            return np.zeros(len(self.wells))
        parts = connected_components(flux.counts[:-1, :-1] >= _LEAST_LINKING)[1]
        committors = flux.committors(np.arange(len(self.wells)) == 0)[:-1]
        return np.asarray(committors.clip(0, 1 - _LEAST_FILLING) * (parts == parts[0]))


def joined(legs: list[Path], flux: Flux, basin: Mask, random: Random) -> list[Path]:
    """Whole transitions from the `basin` wells: each leg into reach, with others drawn before it.

    Such a path jumps from where it entered a well to where it left, and makes no loops.
    """
    currents, pools = flux.currents(basin), dict[tuple[int, int], list[Path]]()
    for leg in legs:
        pools.setdefault(leg.ends, []).append(leg)
        pools.setdefault((leg.ends[1], leg.ends[0]), []).append(leg.reversed())
    waiting, committors, whole = flux.durations(basin)[1], flux.committors(basin), []
    through_wells = 1 - currents[:-1, -1][basin].sum() / currents[:, -1].sum()
    for last in (leg for leg in legs if leg.ends[1] == len(basin)):
        parts, here = [last], last.ends[0]
        while not basin[here] and currents[:, here].any():
            before = _draw(currents[:, here], random)
            if pool := pools.get((before, here)):
                parts.insert(0, pool[_draw(np.array([leg.weight for leg in pool]), random)])
            elif not flux.missed[before, here]:  # or else no shot would ever show that leg
                break
            here = before
        if basin[here]:
            frames = [part.frames for part in parts if part.frames is not None]
            path = replace(last, variables=np.concatenate([part.variables for part in parts]))
            path.frames = np.concatenate(frames) if frames else None
            path.weight *= 1 - committors[last.ends[0]]
            path.waited = float(random.exponential(waiting / through_wells)) if parts[1:] else 0.0
            whole.append(path)
    return whole


def _draw(weights: Array, random: Random) -> int:
    return int(random.choice(len(weights), p=weights / weights.sum()))
