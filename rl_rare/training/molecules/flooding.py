"""Learning the bias under which a molecule's walkers pass freely between its start and its goal.

Every state that a walker has visited counts with the weight that undoes the bias of its time, and
so gives the free energy under each umbrella. The next bias cancels that free energy up to a level,
as in OPES (Invernizzi and Parrinello, J. Phys. Chem. Lett. 11, 2731, 2020).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rl_rare.agents.approximators.kernels import Kernels
from rl_rare.agents.approximators.umbrellas import Umbrellas
from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.cells import shortest
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.training import tuning
from rl_rare.training.molecules.committor import Committor
from rl_rare.training.molecules.currents import Cloud, occupancies

_LEEWAY = 3.0  # kT by which a barrier may lie above the level, and still get its share
_STEEP = 3.0  # widths between a walker and its centre, which chance seldom makes
_MEMORY = 2.0  # revisions, as which forgotten weights count
_MOST_POINTS = 6000  # that show how the umbrellas are linked
_TWO_HEAPS = 4.0  # a variance, in squared widths; a blunter barrier gains more from wide ones
_NARROWING, _MOST_NARROWINGS = 0.8, 4  # stiffer springs than those might need a shorter step
_REVISION = tuning.MOLECULE_WALKERS * tuning.FLOOD_STRIDES / 2  # states that are kept from one


@stored("Flooding")
@dataclass
class Flooding:
    umbrellas: Umbrellas
    masses: Array  # the Boltzmann weight under each umbrella, but for a common factor
    points: Array  # (rows, features): all that were visited
    weights: Array  # (rows,)
    home: Array  # (features,): the floor of the start's well
    level: float = tuning.FIRST_LEVEL  # in kT above it, up to which the free energy is cancelled
    spacing: float = 1.0  # between the centres, in widths; it grows if they become too many
    narrowings: int = 0

    @classmethod
    def around(cls, molecule: Molecule, variables: Array, scales: Array) -> Flooding:
        """From the variables along plain paths, whose features move by `scales` in a window."""
        widths, points = tuning.UMBRELLA_WIDTH * scales, variables[:, : molecule.feature_count]
        umbrellas = Umbrellas(points[:0], widths, molecule.periods, np.zeros(0))
        flooding = cls(umbrellas, np.zeros(0), points, np.ones(len(points)), points[0])
        flooding._extend(molecule, variables, np.random.default_rng(0))
        flooding.home = flooding.umbrellas.centres[flooding.masses.argmax()]
        flooding._rescale(tuning.PILOT_WEIGHT / flooding.masses.max())
        flooding._set(flooding._spread(molecule))
        return flooding

    def learn(self, molecule: Molecule, variables: Array, random: np.random.Generator) -> None:
        """From the variables (strides, walkers, variables) of walkers under the present bias."""
        variables = variables[1::2].reshape(-1, variables.shape[2])
        points = variables[:, : molecule.feature_count]
        weights = np.exp(-self.umbrellas.bias(points)) / _REVISION
        self.masses = self.masses + self.umbrellas.masses(points, weights)
        self.points, self.weights = (
            np.vstack([self.points, points]),
            np.append(self.weights, weights),
        )
        self._extend(molecule, variables, random)
        self._set(self._spread(molecule))

    def forget(self) -> None:
        """Let later revisions outweigh what is known, so that a deep well fills quickly."""
        self._rescale(_MEMORY / self._at_home)

    def _rescale(self, factor: float) -> None:
        self.weights, self.masses = factor * self.weights, factor * self.masses

    def height(self, along: Mask) -> float:
        """The highest free energy along some features in the last update, in kT above home."""
        places = np.round(self.points[:, along] / self.umbrellas.widths[along])
        bins = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        lately = bins[-int(tuning.FLOOD_REVISIONS * _REVISION) :]
        return -math.log(np.bincount(bins, self.weights)[lately].min() / self._at_home + 1e-300)

    def weight_at(self, points: Array) -> Array:
        """Under an umbrella at each point, beside that at home."""
        placed = replace(self.umbrellas, centres=points)
        return placed.masses(self.points, self.weights) / self._at_home

    def focus(
        self, molecule: Molecule, used: Umbrellas, committor: Committor, crossings: Cloud | None
    ) -> None:
        """Keep the walkers between the basin and the barriers. `used` is the bias that they have
        just had."""
        points, weights = self._some_states
        needed = self._before_barrier(points, weights, committor.beyond(points))
        heights = self._spread(molecule, committor.filling(self.umbrellas.centres)) * needed
        if crossings is not None:
            even = 1 / (self.masses[needed] + self._least_mass)
            centres, filled = self.umbrellas.centres[needed], weights * committor.filling(points)
            own = replace(self.umbrellas, centres=centres, log_weights=np.log(even))
            extra = even * occupancies(own, (points, filled), crossings)
            extra /= extra @ self.masses[needed] + 1e-300
            odds = tuning.ROUTE_SHARE / (1 - tuning.ROUTE_SHARE)
            heights[needed] += extra * odds * (heights @ self.masses)
        # An umbrella that is hardly known would be raised too far, and trap walkers for good. So
        # none gets more than what it and its neighbours had.
        heights *= self._at_home / (heights @ self.masses)
        self._set(np.minimum(heights, np.exp(used.bias(self.umbrellas.centres))))

    @property
    def _some_states(self) -> Cloud:
        stride = len(self.points) // _MOST_POINTS + 1 | 1  # an even one would skip whole walkers
        return self.points[::stride], stride * self.weights[::stride]

    @property
    def _least_mass(self) -> float:
        """Under an umbrella that the bias can still fill."""
        return self._at_home * math.exp(-self.level - _LEEWAY)

    @property
    def _at_home(self) -> float:
        return float(self.masses[self.umbrellas.energies(self.home[None]).argmin()])

    def _spread(self, molecule: Molecule, filling: Array | float = 1.0) -> Array:
        return np.asarray(sum(self._spread_along(line, filling) for line in lines(molecule)))

    def _spread_along(self, along: Mask, filling: Array | float) -> Array:
        """The heights for an even spread along some features, and for the spread of a higher
        temperature along the others."""
        umbrellas = self.umbrellas
        places = np.round(umbrellas.centres[:, along] / umbrellas.widths[along] / 2)
        slabs = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        seen = self.masses / self._at_home + 1e-200
        tempered = (seen * filling + 1e-200) ** (1 / tuning.SIDEWAYS_HEAT)
        best = np.zeros(slabs.max() + 1)
        np.maximum.at(best, slabs, seen)
        wanted = tempered / np.bincount(slabs, tempered)[slabs]
        floors = seen * np.exp(-self.level) / best[slabs] + 1e-200
        return np.asarray(wanted / (seen + floors))

    def narrow(self, random: np.random.Generator) -> None:
        """Springs that are softer than a barrier is sharp cannot hold a walker on its top. The
        states under such an umbrella fall into two heaps."""
        if self.narrowings >= _MOST_NARROWINGS:
            return
        umbrellas, in_range = self.umbrellas, self.masses > self._least_mass
        # Only in a short range of centres are the two heaps alike.
        shifts = umbrellas.widths * (random.random(umbrellas.centres.shape) - 0.5)
        shifted = replace(umbrellas, centres=umbrellas.centres + shifts)
        split = (shifted.variances(*self._some_states)[in_range] > _TWO_HEAPS).any(0)
        if split.any():
            self.umbrellas = replace(umbrellas, widths=umbrellas.widths * _NARROWING**split)
            self.masses = self.umbrellas.masses(self.points, self.weights)
            self.narrowings += 1

    def _before_barrier(self, points: Array, weights: Array, chances: Array) -> Mask:
        """Beyond it there is nothing to learn, and a trap. On a slope walkers hang below their
        umbrella's centre, so an umbrella is judged by its states."""
        masses = self.umbrellas.masses
        means = masses(points, weights * chances) / (masses(points, weights) + 1e-300)
        return np.asarray(means <= max(tuning.BEYOND, np.quantile(means, 0.25)))

    def _set(self, heights: Array) -> None:
        """They are scaled so that every revision adds as much weight at home. A well that is deeper
        than that then fills at a steady pace."""
        heights = heights * self._at_home / (heights @ self.masses)
        self.umbrellas = replace(self.umbrellas, log_weights=np.log(heights + 1e-300))

    def _extend(self, molecule: Molecule, variables: Array, random: np.random.Generator) -> None:
        """Add umbrellas a little beyond the visited states. Where paths end, they are only of use
        to pull walkers up a slope that leads there."""
        old, size = self.umbrellas, molecule.feature_count
        trials = variables[random.permutation(len(variables))[: tuning.MOST_UMBRELLAS]]
        jumps = tuning.OUTREACH * old.widths * random.normal(size=(len(trials), size))
        # On a steep slope, walkers hang far below the centres that pull them.
        pulled = old.draw(trials[:, :size], random) if len(old.centres) else trials[:, :size]
        pulled[::2] = trials[::2, :size]
        pulls = shortest(pulled - trials[:, :size], old.periods) / old.widths
        onward = (pulls * jumps / old.widths).sum(1) > 0
        trials[:, :size] = shortest(pulled + jumps, old.periods)
        trials = trials[~molecule.stops(trials) | onward & (np.linalg.norm(pulls, axis=1) > _STEEP)]
        points, widths = np.vstack([old.centres, trials[:, :size]]), self.spacing * old.widths
        # The old centres come first, and so stay unless the spacing has to grow.
        cover = Kernels.covering(points, widths, old.periods, tuning.MOST_UMBRELLAS)
        kept = len(old.centres) if (cover.spacings == widths).all() else 0
        self.spacing = float(cover.spacings[0] / old.widths[0])
        if self.spacing > tuning.WIDEST_SPACING:  # walkers could no longer pass between them
            along = lines(molecule)[0]
            loose = along if along.all() else ~along
            widths = old.widths * np.where(loose, self.spacing ** (size / loose.sum()), 1.0)
            cover = Kernels.covering(points, widths, old.periods, tuning.MOST_UMBRELLAS)
            old, self.spacing = replace(old, widths=widths), float(cover.spacings[0] / widths[0])
        added = replace(old, centres=cover.centres[kept:]).masses(self.points, self.weights)
        self.masses = np.append(self.masses[:kept], added)
        self.umbrellas = replace(old, centres=cover.centres)


def lines(molecule: Molecule) -> list[Mask]:
    """The sets of features along which walkers are spread evenly.

    First come those that the goal is written in, or all if it uses none. Then comes each other one
    alone, since a route or a trap may begin along it.
    """
    own = np.isin(np.arange(molecule.feature_count), molecule.goal_columns)
    own = own if own.any() else ~own
    return [own, *np.eye(len(own), dtype=bool)[~own]]
