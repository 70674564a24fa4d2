"""Where biased walkers should spend their time, for the least error in a rate.

The rate compares the weight of the basin with that of the transitions. Its variance is the heat
that a unit current from the one to the other would make among the umbrellas, if they conducted as
well as walkers pass between them. For a given number of steps that is least where the walkers'
density goes as the current.
"""

from __future__ import annotations

import numpy as np

from rl_rare.agents.approximators.umbrellas import Umbrellas
from rl_rare.envs.arrays import Array

Cloud = tuple[Array, Array]  # points (rows, features), and their weights

_ROUNDS = 2  # each narrows the current to the shortest way, which noisy weights may misplace
_LEAK = 1e-6  # of a conductance, so that umbrellas which touch no others leave a solution
_FEW_STATES = 0.1  # of an even share, under which an umbrella's links are mostly noise


def occupancies(even: Umbrellas, basin: Cloud, transitions: Cloud) -> Array:
    """For each umbrella, but for a factor. Under `even`, walkers spend as long in each."""
    points, weights = basin
    shares = even.shares(points)
    links = shares.T @ (shares * (weights * np.exp(even.bias(points)))[:, None])
    links /= links.sum(1).mean()
    held = links.sum(1) + _FEW_STATES
    source, sink = weights @ shares, transitions[1] @ even.shares(transitions[0])
    current, times = source / source.sum() - sink / sink.sum(), np.ones(len(links))
    for _ in range(_ROUNDS):
        conductances = links * np.sqrt(times * times[:, None])
        potentials = np.linalg.solve(np.diag(conductances.sum(1) + _LEAK) - conductances, current)
        heats = (conductances * (potentials - potentials[:, None]) ** 2).sum(1)
        times = np.sqrt(times * heats / held)
        times /= times.mean() + 1e-300
    return times
