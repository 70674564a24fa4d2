"""One step from some points onto a window, as a Gaussian for each point.

The trapezoid rule on Gaussians converges like exp(−2π² spread² / spacing²) and adds only positive
terms, so a spacing of one step's spread keeps relative accuracy far out in the tails. Along a
coordinate that has no noise, a point is shared among its neighbours by interpolation weights.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rl_rare.envs.arrays import Array, Indices
from rl_rare.exact import kernels
from rl_rare.exact.chart import Chart, Step
from rl_rare.exact.lattice import Window, shape_of

# A jump of this many spreads, beyond twice that of the density's peak, only comes from a wall on
# which the Euler step is unstable. No window could follow such paths.
LONGEST_JUMP = 40.0
# In cells. Where the noise is weaker than the grid resolves, it is raised to this, which is an
# error that shrinks from pass to pass. A Gaussian wider than the second is an unstable step.
NARROWEST, WIDEST = 0.7, 1e4


class Transition:
    """`gaussians` holds, in cells: the row's mean and width, the column's mean and its width
    within a row, and how far that mean moves from one row to the next.
    """

    def __init__(self, chart: Chart, step: Step, target: Window, reach: float):
        self.target, self.reach = target, reach
        means, variances = step.points + step.change, np.diagonal(step.covariance).T
        spacing, count = [axis.spacing for axis in target], means.shape[1]
        self.gaussians = gaussians = np.zeros((count, 5))
        unshared = variances[-1]
        if len(target) == 2:
            gaussians[:, 0] = target[0].index(means[0])
        if len(target) == 2 and not chart.one_noise:
            gaussians[:, 1] = np.maximum(np.sqrt(variances[0]) / spacing[0], NARROWEST)
            slope = step.covariance[0, 1] / (gaussians[:, 1] * spacing[0]) ** 2
            gaussians[:, 4] = slope * spacing[0] / spacing[1]
            unshared = np.maximum(unshared - slope * step.covariance[0, 1], 0)
        gaussians[:, 2] = target[-1].index(means[-1])
        gaussians[:, 3] = np.maximum(np.sqrt(unshared) / spacing[-1], NARROWEST)

        spreads = np.maximum(np.sqrt(variances), np.array(chart.spread)[:, None])
        jump = np.abs(step.change / spreads)[int(chart.one_noise) :].max(0)
        usable = np.isfinite(step.log_weight) & (np.abs(gaussians).sum(1) < 1e15)
        usable &= gaussians[:, 1] + gaussians[:, 3] < WIDEST
        gaussians[~usable] = 0.0
        self.jump = np.where(usable, jump, np.inf)
        self.amplitude = np.exp(np.minimum(step.log_weight, 700.0))
        self.cycles = (len(target) == 2 and target[0].closed, target[-1].closed)

    def longest(self, mass: Array) -> float:
        return float(LONGEST_JUMP + 2 * self.jump[mass.argmax()])

    def apply(
        self, mass: Array, least_moved: float, least_kept: float
    ) -> tuple[Array, Indices, int, float]:
        """The new mass, the range of indices that it needs, the terms added and the mass lost."""
        out, mass = np.zeros(shape_of(self.target)), mass.ravel()
        limits = least_moved, least_kept, self.longest(mass)
        needed, terms, lost = kernels.scatter(
            mass, self.amplitude, self.gaussians, self.reach, self.jump, limits, self.cycles, out
        )
        return out, needed, terms, lost

    def matrix(self, longest: float = LONGEST_JUMP) -> sparse.csr_array:
        """(points, cells): the probabilities of a step. A point that jumps too far has none."""
        shape = shape_of(self.target)
        parts = kernels.rows(self.gaussians, self.reach, self.jump < longest, shape)
        return sparse.csr_array(parts, shape=(len(self.jump), shape[0] * shape[1]))
