"""One Euler step between two windows, as a Gaussian for each source point.

The trapezoid rule on Gaussians converges like exp(−2π² spread² / spacing²) and adds only positive
terms, so a spacing of one step's spread keeps relative accuracy far out in the tails.
"""

from __future__ import annotations

import math

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.system import System
from rl_rare.exact import fields, kernels
from rl_rare.exact.lattice import Axis, Window, points_of

# A jump of this many spreads, beyond twice that of the density's peak, only comes from a wall on
# which the Euler step is unstable. No window could follow such paths.
LONGEST_JUMP = 40.0


def tilted_step(system: System, points: Array, t: float, spacing: Array) -> tuple[Array, Array]:
    """The mean change of the noisy coordinates, and ln of the weight ⟨exp(−s ΔO)⟩, of one step."""
    drift, A, B = fields.coefficients(system, points, t, spacing)
    change = drift * system.dt
    if system.model.has_target or not system.s:
        return change, np.zeros(len(points))
    # ΔO is linear in the noise, so the weighted step is again Gaussian, with its mean shifted.
    if system.mass is None:
        slope, mean = -system.s * B, change
    else:
        slope, mean = -system.s * B * system.dt, change + points[:, system.dimension :]
    shift = slope * fields.step_spread(system) ** 2
    return change + shift, (slope * (mean + shift / 2)).sum(1) - system.s * A * system.dt


class Transition:
    """The noisy part of a step. `target` has one axis for each noisy coordinate.

    With inertia that is the velocity alone, and each source stays in its row of positions.
    """

    def __init__(self, system: System, source: Window, target: Window, t: float, reach: float):
        self.source, self.target = source, target
        points = points_of(source)
        spacing = np.array([axis.spacing * (axis.size > 1) for axis in source])  # 0 at the start
        change, log_weight = tilted_step(system, points, t, spacing)
        spread = fields.step_spread(system)
        usable = np.isfinite(change).all(1) & np.isfinite(log_weight)
        self.jump = np.where(usable, np.abs(change / spread).max(1), np.inf)
        means = points[:, -len(target) :] + np.where(self.jump[:, None] < 1e9, change, 0.0)

        self.first = np.zeros((len(points), 2), np.int64)
        self.first[:, 0] = np.arange(len(points)) // source[-1].size
        self.ratio = np.ones((len(points), 2))
        self.rows = source[0].size if len(source) == 2 else 1
        bells = [np.ones(1), np.ones(1)]
        for k in range(-len(target), 0):
            width = spread[k] / target[k].spacing
            bells[k], log_factor = self._place(k, means[:, k], width, reach)
            log_weight = log_weight + log_factor
        self.bells = (bells[0], bells[1])
        self.amplitude = np.exp(np.minimum(log_weight, 700.0))

    def _place(self, k: int, means: Array, width: float, reach: float) -> tuple[Array, Array]:
        """Lay Gaussians along axis k: their centred shape, and ln of the factor of each."""
        axis, count = self.target[k], 4 * math.ceil(reach * width / 2 - 1e-9)
        centre = (count - 1) / 2
        position = axis.index(means) - centre
        first = np.rint(position)
        shift = position - first
        self.first[:, k] = first % axis.cycle if axis.closed else first
        self.ratio[:, k] = np.exp(shift / width**2)
        bell = np.exp(-(((np.arange(count) - centre) / width) ** 2) / 2)
        return bell / (width * math.sqrt(2 * math.pi)), -shift * (centre + shift / 2) / width**2

    def apply(
        self, mass: Array, least_moved: float, least_kept: float
    ) -> tuple[Array, kernels.Indices, int, float]:
        """The new mass, the range of indices that it needs, the sources moved and the mass lost."""
        counts = np.array([len(bell) for bell in self.bells])
        shape = [self.rows, 1]
        for k in range(-len(self.target), 0):
            shape[k] = self.target[k].size + self.target[k].closed * counts[k]
        out, flat = np.zeros(shape), mass.ravel()
        limits = least_moved, least_kept, LONGEST_JUMP + 2 * self.jump[flat.argmax()]
        needed, moved, lost = kernels.scatter(
            flat, self.amplitude, self.first, self.ratio, self.bells, self.jump, limits, out
        )
        needed[:, 1] += counts - 1
        for k in range(-len(self.target), 0):
            out = _folded(out, k, self.target[k])
        return out, needed, moved, lost


def _folded(values: Array, k: int, axis: Axis) -> Array:
    """Bring back what has run past the end of a closed axis."""
    if not axis.closed:
        return values
    values = values.swapaxes(0, k)
    for start in range(axis.size, len(values), axis.size):
        overhang = values[start : start + axis.size]
        values[: len(overhang)] += overhang
    return np.ascontiguousarray(values[: axis.size].swapaxes(0, k))
