"""The paper's spectral expansion of the Fokker-Planck propagator, in a Hermite DVR basis.

With u = U/kT, the Hermitian operator H = Σ D (−∂² + (∂u)²/4 − ∂²u/2) has eigenpairs (λₙ, φₙ), and

    ρ(x, T) = exp(−(u(x) − u(x₀))/2) Σₙ exp(−λₙT) φₙ(x₀) φₙ(x).

The terms have both signs, so a small probability is a small difference of large numbers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.exact import fields
from rl_rare.exact.answers import finite_time_result, inaccuracy
from rl_rare.exact.finite_time import deep_enough_pass
from rl_rare.exact.landscape import Landscape
from rl_rare.exact.lattice import Axis, Density, points_of
from rl_rare.exact.quadrature import log_integral
from rl_rare.result import Result

SIZES = {1: (80, 120, 180, 270), 2: (32, 40, 50, 62)}  # functions an axis, by number of axes
TOLERANCE, SWAMPED = 3e-4, 0.1
LAST_DECAY = 50.0  # terms with λT beyond this are far below rounding
SAMPLES = 400  # points an axis at which the density is laid out for integration


class HermiteBasis:
    """Combinations of harmonic-oscillator states, each concentrated at one node in [low, high]."""

    def __init__(self, low: float, high: float, size: int):
        n = np.arange(size)
        nodes, self.rotation = eigh_tridiagonal(np.zeros(size), np.sqrt(n[1:] / 2))
        self.centre, self.length = (low + high) / 2, (high - low) / (2 * nodes[-1])
        self.nodes = self.centre + self.length * nodes
        coupling = np.diag(np.sqrt(n[2:] * n[1:-1]) / 2, 2)
        kinetic = (np.diag(n + 0.5) - coupling - coupling.T) / self.length**2
        self.kinetic = self.rotation.T @ kinetic @ self.rotation  # −∂²

    def at(self, x: Array) -> Array:
        """The functions' values, (points, functions)."""
        z = (x - self.centre) / self.length
        states = [np.zeros_like(z), np.exp(-(z**2) / 2) / math.sqrt(math.pi**0.5 * self.length)]
        for n in range(1, len(self.nodes)):
            states.append(math.sqrt(2 / n) * z * states[-1] - math.sqrt(1 - 1 / n) * states[-2])
        return np.column_stack(states[1:]) @ self.rotation


@dataclass(frozen=True)
class Expansion:
    log_prob: float
    log_rounding: float  # ln of the probability that rounding alone would give

    @property
    def rounding(self) -> float:
        """Relative to the probability."""
        return float(np.exp(self.log_rounding - self.log_prob))


def solve_spectral(system: System) -> Result:
    landscape = Landscape(system, "spectral")
    paths = deep_enough_pass(system)  # only to learn where paths go
    corners = np.vstack([paths.density.extent(paths.resolution.least), system.start])
    margin = 0.08 * np.ptp(corners, axis=0)
    box = np.column_stack([corners.min(0) - margin, corners.max(0) + margin])
    values: list[float] = []
    for size in SIZES[system.dimension]:
        last = _expand(landscape, box, size)
        values.append(last.log_prob)
        change = abs(values[-1] - values[-2]) if len(values) > 1 else math.inf
        if change < TOLERANCE or not last.rounding < SWAMPED:
            break
    details = {"method": "spectral", "passes": values, "log_rounding": last.log_rounding}
    if change < SWAMPED and last.rounding < SWAMPED:
        error = change + last.rounding
        return finite_time_result(system, last.log_prob, error, inaccuracy(error), details)
    warning = (
        "The spectral expansion is swamped: its terms cancel, and what is left is the error of the "
        f"basis or rounding (alone about ln p = {last.log_rounding:.0f}). Use method=grid."
    )
    return Result(s=system.s, warnings=[warning], details=details)


def _expand(landscape: Landscape, box: Array, size: int) -> Expansion:
    system, horizon = landscape.system, landscape.system.horizon or 0.0
    bases = [HermiteBasis(low, high, size) for low, high in box]
    operator = _hamiltonian(landscape, bases)
    rates, modes = eigh(operator, subset_by_value=(-np.inf, LAST_DECAY / horizon), driver="evr")
    rates = np.maximum(rates, 0)  # only a basis that is too small gives growing modes
    start = reduce(
        np.kron, (b.at(np.array([x]))[0] for b, x in zip(bases, system.start, strict=True))
    )
    wave = (modes @ (np.exp(-rates * horizon) * (start @ modes))).reshape((size,) * len(box))

    window = tuple(Axis(low, (high - low) / (SAMPLES - 1), size=SAMPLES) for low, high in box)
    for basis, axis in zip(bases, window, strict=True):
        wave = np.tensordot(wave, basis.at(axis.coordinates), (0, 1))
    wave = np.atleast_2d(wave)
    log_factor = (
        landscape.energy(np.array([system.start])) - landscape.energy(points_of(window))
    ) / 2
    factor = np.exp(log_factor).reshape(wave.shape) * math.prod(axis.spacing for axis in window)

    def log_prob(values: Array) -> float:
        density = Density(window, np.nan_to_num(values * factor))
        return log_integral(
            density, partial(fields.log_end_weight, system), 1e-300, 0, system.guide
        )

    # Rounding in H, which is relative to its largest entry, acts on the wave for the whole time.
    noise = np.finfo(float).eps * (size + np.abs(operator).max() * horizon) * np.abs(wave).max()
    return Expansion(log_prob(np.maximum(wave, noise)), log_prob(np.full_like(wave, noise)))


def _hamiltonian(landscape: Landscape, bases: list[HermiteBasis]) -> Array:
    nodes, D = fields.mesh([basis.nodes for basis in bases]), landscape.diffusion
    landscape.require_gradient(nodes)
    curvature = np.diagonal(landscape.hessian(nodes), axis1=1, axis2=2)
    potential = (landscape.gradient(nodes) ** 2 / 4 - curvature / 2) @ D
    if not np.isfinite(potential).all():
        raise InputError(
            "method=spectral needs a force that is finite everywhere. Use method=grid."
        )
    identity = np.eye(len(bases[0].nodes))
    kinetic = sum(
        D[k] * reduce(np.kron, [basis.kinetic if j == k else identity for j in range(len(bases))])
        for k, basis in enumerate(bases)
    )
    # A wall this high is already impenetrable, and a higher one would only add rounding.
    return kinetic + np.diag(np.minimum(potential, 1e3 * np.max(kinetic)))
