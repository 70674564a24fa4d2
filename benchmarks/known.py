"""Exact answers that the benchmarks compare with. Training and estimation never read them.

Finite-time values are those of the Euler chain at each system's own time step. The rings' SCGF is
in continuous time; it agrees with the exact curves that Rose, Das, Limmer and Garrahan publish at
github.com/DomCRose/RLRD. `python -m benchmarks.exact` recomputes the paper's five systems.
"""

import numpy as np


def _log_rate(height: float, dip: float) -> float:
    """By quadrature, from x = −1 to 0.8 in height (x² − 1)², with D = 1 − dip exp(−4x²)."""
    x, dx = np.linspace(-2.5, 0.8, 330_001, retstep=True)
    energy = np.minimum(height * (x**2 - 1) ** 2, 200)
    behind = np.exp(-energy).cumsum() * dx
    time = (np.exp(energy) * behind / (1 - dip * np.exp(-4 * x**2)))[x > -1].sum() * dx
    return float(-np.log(time))


CONTINUOUS_LOG_RATE = {"double_well_rate": _log_rate(30, 0), "slow_barrier": _log_rate(15, 0.8)}

LOG_PROB = {
    "bridge": -3.12537,
    "two_channel": -7.67655,
    "mueller_brown": -71.21166,
    "cold_two_channel": -9.00986,
    "hot_mueller_brown": -10.2837,
}

# At each system's own s.
CGF = {
    "bridge": 96.875,
    "two_channel": 492.323,
    "mueller_brown": 1928.788,
    "double_well_end_cost": -8.55621,
    "double_well_10d": -41.28133,
}

# RING_SCGF[name][s], with s rounded to one decimal.
RING_SCGF = {
    "ring_overdamped": {
        -0.5: 0.47642509,
        -0.4: 0.32650466,
        -0.3: 0.20486925,
        -0.2: 0.11149938,
        -0.1: 0.04454982,
        0.0: 0.0,
        0.1: -0.02759787,
        0.2: -0.04365655,
        0.3: -0.05243196,
        0.4: -0.05670742,
        0.5: -0.05797806,
        0.6: -0.05670742,
        0.7: -0.05243196,
        0.8: -0.04365655,
        0.9: -0.02759787,
        1.0: 0.0,
        1.1: 0.04454982,
        1.2: 0.11149938,
        1.3: 0.20486925,
        1.4: 0.32650466,
        1.5: 0.47642509,
    },
    "ring_underdamped": {
        -0.5: 0.60337698,
        -0.4: 0.40334763,
        -0.3: 0.23494074,
        -0.2: 0.11104882,
        -0.1: 0.03731445,
        0.0: 0.0,
        0.1: -0.01819742,
        0.2: -0.02721621,
        0.3: -0.03170019,
        0.4: -0.03377769,
        0.5: -0.03438199,
        0.6: -0.03377769,
        0.7: -0.03170019,
        0.8: -0.02721621,
        0.9: -0.01819742,
        1.0: 0.0,
        1.1: 0.03731445,
        1.2: 0.11104882,
        1.3: 0.23494074,
        1.4: 0.40334763,
        1.5: 0.60337698,
    },
}
