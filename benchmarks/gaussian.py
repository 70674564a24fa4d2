"""ln p in closed form, for a linear step and a target that is a half-space. Any dimension."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

import rl_rare


def log_tail(system: rl_rare.System, normal: list[float], edge: float) -> float:
    """ln P(normal · last state > edge), from the mean and the covariance of the chain."""
    size, noises = len(system.start), len(system.noise_scale)
    units = np.eye(1 + size + noises)[:, 1:]
    moved = system.move(units[:, :size], np.zeros((len(units), noises)), units[:, size:], 0.0)[0]
    matrix, kicks = np.split(moved[1:] - moved[0], [size])
    means, covariance = system.start_states, np.zeros((size, size))
    for _ in range(round(system.equilibrate / system.dt) + (system.steps or 0)):
        means = means @ matrix + moved[0]
        covariance = matrix.T @ covariance @ matrix + kicks.T @ kicks
    tails = norm.logsf(edge, means @ normal, np.sqrt(normal @ covariance @ normal))
    return float(logsumexp(tails) - np.log(len(tails)))
