"""Whether a motion that is no feature decides the shots, or is too slow for the run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import beta, rankdata

from rl_rare.agents.rollouts.shooting import Aim, Shots
from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.result import Result

_MOST_SHOTS = 3000  # the latest, which can show a share of 2%
_BINS = 6  # of a motion's values, which tell three rotamers apart
_BY_CHANCE = 1e-3  # that any motion which does not matter is named
_LEAST_SHARE, _NAMED = 0.02, 3
# The correlation over a quarter of the estimate. With more, a walker has only one or two
# independent values in all of it, and chance alone gives a quarter as much.
_SLOW = 0.4
_LEAST_UPDATES = 4


@stored("Watch")
@dataclass(frozen=True)
class Watch:
    """The values of the molecule's `motions`."""

    at_shots: Array  # (shots, motions and then variables)
    surprises: Array  # (shots, 2): success and arrival, less what the features foretold
    at_updates: Array  # (updates, walkers, motions): at the end of each

    @classmethod
    def of(cls, molecule: Molecule, aim: Aim, shots: Shots, walkers: Array) -> Watch:
        """Of one update."""
        last = molecule.motions.measure(walkers)[None]
        if not shots.origins or aim.committors is None:
            return cls(last[0, :0], np.zeros((0, 2)), last)
        rows, size = np.array(shots.origins), len(molecule.variables)
        ends, variables, motions = np.split(rows, [2, 2 + size], axis=1)
        groups = aim.groups[ends.astype(int)]
        shares = aim.committors(variables) @ np.eye(len(aim.groups))[aim.groups]
        success = (groups[:, 0] != groups[:, 1]) - (1 - (shares**2).sum(1))
        arrival = (groups == aim.groups[-1]).mean(1) - shares[:, aim.groups[-1]]
        return cls(np.hstack([motions, variables]), np.column_stack([success, arrival]), last)

    def after(self, earlier: Watch | None) -> Watch:
        if earlier is None:
            return self
        shots = [each for each in (earlier, self) if len(each.surprises)] or [self]
        return Watch(
            np.vstack([each.at_shots for each in shots])[-_MOST_SHOTS:],
            np.vstack([each.surprises for each in shots])[-_MOST_SHOTS:],
            np.vstack([earlier.at_updates, self.at_updates]),
        )

    def add_to(self, result: Result, molecule: Molecule, fluxes: Array) -> None:
        """`fluxes` (updates, walkers) are those into reach."""
        names = molecule.motions.names
        if not names:
            return
        telling = self._telling(len(names))
        best = [k for k in np.argsort(-telling)[:_NAMED] if telling[k] >= _LEAST_SHARE]
        result.details["telling"] = [{"name": names[k], "share": float(telling[k])} for k in best]
        if len(self.at_updates) < _LEAST_UPDATES:
            return
        slow = np.flatnonzero(self._memories(len(molecule.motions.torsions)) > _SLOW)
        ranks = rankdata(fluxes[-len(self.at_updates) :])
        values = self.at_updates.reshape(len(ranks), -1)[:, slow]
        effects = np.maximum(telling[slow], _explained(values, ranks))
        order = [k for k in np.argsort(-effects)[:_NAMED] if effects[k] >= _LEAST_SHARE]
        if order:
            result.warnings.append(
                f"A slow motion is not a feature: {', '.join(names[slow[k]] for k in order)}. It "
                "changes how often the walkers cross, and they have not sampled it, so the rate "
                "may be far off. Add it to the features."
            )

    def _telling(self, count: int) -> Array:
        """For each motion, the share of the shots' surprise that it explains."""
        if not len(self.surprises):
            return np.zeros(count)
        shares = []
        for surprise in self.surprises.T:
            # The committor is blurred, which a motion that merely follows a feature would show up.
            for variable in self.at_shots[:, count:].T:
                surprise = surprise - _binned_means(variable, surprise, 3 * _BINS)
            shares.append(_explained(self.at_shots[:, :count], surprise))
        return np.max(shares, axis=0)

    def _memories(self, torsions: int) -> Array:
        values = self.at_updates.astype(complex)
        values[..., :torsions] = np.exp(1j * values[..., :torsions])
        values -= values.mean((0, 1))
        lag = len(values) // _LEAST_UPDATES
        products = (values[lag:] * values[:-lag].conj()).real.mean((0, 1))
        return np.asarray(products / ((np.abs(values) ** 2).mean((0, 1)) + 1e-300))


def _binned_means(x: Array, y: Array, bins: int) -> Array:
    """At each point, the mean of y among those whose x has about the same rank."""
    places = (bins * (rankdata(x) - 0.5) / len(x)).astype(int)
    return np.asarray((np.bincount(places, y) / np.bincount(places).clip(1))[places])


def _explained(values: Array, y: Array) -> Array:
    """The share of y's variance that each column explains, or 0 where chance could explain that."""
    if len(y) <= 2 * _BINS or not y.var() or not values.size:
        return np.zeros(values.shape[1])
    shares = np.array([_binned_means(x, y, _BINS).var() for x in values.T]) / y.var()
    least = beta.isf(_BY_CHANCE / len(shares), (_BINS - 1) / 2, (len(y) - _BINS) / 2)
    return np.where(shares > least, shares, 0.0)
