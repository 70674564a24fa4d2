"""References for the rate of examples/allen_cahn.yaml: `python -m benchmarks.allen_cahn`.

They take about five CPU minutes, and share no code with rl_rare. Forward flux sampling gives the
rate of the Euler chain, and brute force checks it at a higher temperature. The Eyring-Kramers-
Langer formula is the limit of small kT and dt.
"""

from __future__ import annotations

import math

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

SITES, COUPLING, KT, DT, FLIPPED = 32, 40.0, 0.5, 0.004, 0.8  # as in the example
HOT = 1.2  # a kT at which brute force is cheap
BASIN = -0.9  # a mean field below this is back in the first well
INTERFACES = (-0.75, -0.65, -0.55, -0.45, -0.35, -0.25, -0.15, 0.0, 0.2, FLIPPED)
TRIALS, REPEATS, EVENTS = 4000, 12, 2000


def energy(x: Array) -> float:
    return float(((x**2 - 1) ** 2).sum() / 4 + COUPLING / 2 * (np.diff(x) ** 2).sum())


def langer_log_rate(kT: float) -> float:
    """Over the two saddles, which are mirror images with a wall in the middle."""
    differences = np.diff(np.eye(SITES), axis=0)
    springs = COUPLING * differences.T @ differences
    x = np.cos(np.pi * (np.arange(SITES) + 0.5) / SITES)
    for _ in range(50):  # Newton's method
        x -= np.linalg.solve(springs + np.diag(3 * x**2 - 1), springs @ x + x**3 - x)
    saddle = np.linalg.eigvalsh(springs + np.diag(3 * x**2 - 1))
    well = np.linalg.eigvalsh(springs + 2 * np.eye(SITES))
    assert saddle[0] < 0 < saddle[1]
    ratio = np.log(well / np.abs(saddle)).sum() / 2
    return float(math.log(2 * -saddle[0] / (2 * math.pi)) + ratio - energy(x) / kT)


@numba.njit
def _run(x: Array, low: float, high: float, kT: float, random: np.random.Generator) -> int:
    """Step x until its mean is outside (low, high), and count the steps."""
    steps, mean, kick = 0, x.mean(), math.sqrt(2 * kT * DT)
    while low < mean < high:
        left, mean, steps = x[0], 0.0, steps + 1
        for i in range(SITES):
            here, right = x[i], x[min(i + 1, SITES - 1)]
            force = here - here * here * here + COUPLING * (left - 2 * here + right)
            x[i], left = here + force * DT + kick * random.standard_normal(), here
            mean += x[i] / SITES
    return steps


def brute_force(kT: float, random: np.random.Generator) -> tuple[float, float]:
    """ln k and its standard error."""
    times = DT * np.array(
        [_run(-np.ones(SITES), -np.inf, FLIPPED, kT, random) for _ in range(EVENTS)]
    )
    return -math.log(times.mean()), times.std() / times.mean() / math.sqrt(EVENTS)


def _flux_rate(kT: float, random: np.random.Generator) -> float:
    x, steps, states = -np.ones(SITES), 0, []
    for _ in range(TRIALS):
        steps += _run(x, -np.inf, INTERFACES[0], kT, random)
        states.append(x.copy())
        steps += _run(x, BASIN, FLIPPED, kT, random)
        if x.mean() > BASIN:
            x[:] = -1
    rate = TRIALS / (steps * DT)
    for interface in INTERFACES[1:]:
        trials = np.array(states)[random.permutation(len(states))[np.arange(TRIALS) % len(states)]]
        for trial in trials:
            _run(trial, BASIN, interface, kT, random)
        states = list(trials[trials.mean(1) > (BASIN + interface) / 2])
        rate *= len(states) / TRIALS
    return rate


def forward_flux(kT: float, random: np.random.Generator) -> tuple[float, float]:
    """ln k and its standard error, from independent repeats."""
    rates = np.array([_flux_rate(kT, random) for _ in range(REPEATS)])
    return math.log(rates.mean()), rates.std(ddof=1) / rates.mean() / math.sqrt(REPEATS)


def main() -> None:
    for kT, methods in {KT: [forward_flux], HOT: [forward_flux, brute_force]}.items():
        print(f"kT = {kT}: Eyring-Kramers-Langer gives ln k = {langer_log_rate(kT):.3f}")
        for method in methods:
            value, error = method(kT, np.random.default_rng(0))
            print(
                f"kT = {kT}: {method.__name__} gives ln k = {value:.3f} ± {error:.3f}", flush=True
            )


if __name__ == "__main__":
    main()
