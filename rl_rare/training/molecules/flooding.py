"""Learning the bias under which a molecule's walkers pass freely between its start and its goal.

Every state that a walker has visited counts with the weight that undoes the bias of its time, and
so gives the free energy under each umbrella. The next bias cancels that free energy up to a level,
as in OPES (Invernizzi and Parrinello, J. Phys. Chem. Lett. 11, 2731, 2020).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rl_rare.agents.approximators.kernels import Kernels
from rl_rare.agents.approximators.umbrellas import Umbrellas
from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.cells import shortest
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.training import tuning

_LEEWAY = 3.0  # kT by which a barrier may lie above the level, and still get its share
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

    @classmethod
    def around(cls, molecule: Molecule, variables: Array, scales: Array) -> Flooding:
        """From the variables along plain paths, whose features move by `scales` in a window."""
        widths = scales * np.where(decisive(molecule), *tuning.UMBRELLA_WIDTHS)
        points = variables[:, : molecule.feature_count]
        umbrellas = Umbrellas(points[:0], widths, molecule.periods, np.zeros(0))
        flooding = cls(umbrellas, np.zeros(0), points, np.ones(len(points)), points[0])
        flooding._extend(molecule, variables, np.random.default_rng(0))
        flooding.home = flooding.umbrellas.centres[flooding.masses.argmax()]
        scale = tuning.PILOT_WEIGHT / flooding.masses.max()
        flooding.weights, flooding.masses = scale * flooding.weights, scale * flooding.masses
        flooding.reweigh(molecule)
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

    def reweigh(
        self,
        molecule: Molecule,
        arrival: Callable[[Array], Array] | None = None,
        crossings: tuple[Array, Array] | None = None,
    ) -> None:
        """Aim at an even spread along the features that the question is written in, and at the
        spread of a higher temperature along the others. `arrival` is the chance of getting to reach
        from some features, and `crossings` are points on transitions, with their weights.
        """
        umbrellas, along = self.umbrellas, decisive(molecule)
        places = np.round(umbrellas.centres[:, along] / umbrellas.widths[along] / 2)
        slabs = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        at_home = self.masses[umbrellas.energies(self.home[None]).argmin()]
        masses = self.masses / at_home + 1e-200
        tempered = masses ** (1 / tuning.SIDEWAYS_HEAT)
        best = np.zeros(slabs.max() + 1)
        np.maximum.at(best, slabs, masses)
        wanted = tempered / np.bincount(slabs, tempered)[slabs]
        floored = masses * (1 + np.exp(-self.level) / best[slabs])
        beyond = np.zeros(len(masses), bool)
        if arrival is not None:  # over the barrier there is nothing to learn, and a trap
            chances = arrival(umbrellas.centres)
            beyond = chances > max(tuning.BEYOND, np.quantile(chances, 0.25))
        heights = wanted / floored * ~beyond
        if crossings is not None:  # the error falls with the number of trips along them
            extra = (
                umbrellas.masses(*crossings) / (masses + np.exp(-self.level - _LEEWAY)) * ~beyond
            )
            odds = tuning.ROUTE_SHARE / (1 - tuning.ROUTE_SHARE)
            heights += extra * odds * (heights @ masses) / (extra @ masses + 1e-300)
        # Scaled so that every revision adds as much weight at home. A well that is deeper than
        # that then fills at a steady pace.
        heights /= heights @ masses
        self.umbrellas = replace(umbrellas, log_weights=np.log(heights + 1e-300))

    def _extend(self, molecule: Molecule, variables: Array, random: np.random.Generator) -> None:
        """Add umbrellas a little beyond the visited states, but none where paths would end."""
        old, size = self.umbrellas, molecule.feature_count
        trials = variables[random.permutation(len(variables))[: tuning.MOST_UMBRELLAS]]
        jumps = tuning.OUTREACH * old.widths * random.normal(size=(len(trials), size))
        trials[:, :size] = shortest(trials[:, :size] + jumps, old.periods)
        trials = trials[~molecule.stops(trials)]
        points, widths = np.vstack([old.centres, trials[:, :size]]), self.spacing * old.widths
        # The old centres come first, and so stay unless the spacing has to grow.
        cover = Kernels.covering(points, widths, old.periods, tuning.MOST_UMBRELLAS)
        kept = len(old.centres) if (cover.spacings == widths).all() else 0
        self.spacing = float(cover.spacings[0] / old.widths[0])
        if self.spacing > tuning.WIDEST_SPACING:  # walkers could no longer pass between them
            along = decisive(molecule)
            loose = along if along.all() else ~along
            widths = old.widths * np.where(loose, self.spacing ** (size / loose.sum()), 1.0)
            cover = Kernels.covering(points, widths, old.periods, tuning.MOST_UMBRELLAS)
            old, self.spacing = replace(old, widths=widths), float(cover.spacings[0] / widths[0])
        added = replace(old, centres=cover.centres[kept:]).masses(self.points, self.weights)
        self.masses = np.append(self.masses[:kept], added)
        self.umbrellas = replace(old, centres=cover.centres)


def decisive(molecule: Molecule) -> Mask:
    """The features that the goal is written in, or all of them if it uses none."""
    mask = np.isin(np.arange(molecule.feature_count), molecule.goal_columns)
    return mask if mask.any() else ~mask
