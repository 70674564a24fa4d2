"""The coordinates of a grid, and the mean and covariance of one step in them.

Both are measured on the system's own step, which is affine in its noise, so no solver knows which
dynamics it has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.exact import fields

NO_NOISE = 1e-5  # a spread below this share of another is rounding


class Step(NamedTuple):
    """A Gaussian for each point, with the mass exp(log_weight). The points come last."""

    points: Array
    change: Array
    covariance: Array
    log_weight: Array


@dataclass(frozen=True)
class Chart:
    """A point is the state, with a linear change that frees its first coordinate of noise.

    That is needed where two variables share one noise, as a position and its velocity do.
    """

    system: System
    one_noise: bool = False
    swapped: bool = False
    shear: float = 0.0  # the first coordinate is x − shear × v
    half_kick: float = 0.0  # BAOAB is affine in its noise only up to its last kick: dt / 2m
    spread: tuple[float, ...] = ()  # for each axis, the finest scale that a step near the start has

    @classmethod
    def of(cls, system: System) -> Chart:
        chart = cls(system)
        if system.mass and system.integrator == "baoab":
            chart = cls(system, half_kick=system.dt / (2 * system.mass[0]))
            if fields.force_uses_velocity(system):
                raise InputError("With baoab, the exact solvers need a force that does not use v.")
        points = chart.points(np.array([system.start]), 0.0)
        change, covariance = chart.moments(points, 0.0)
        if not covariance[:-1, :-1].any():  # a count that starts at zero has noise a step later
            points = points + change[:-1].T
            covariance = chart.moments(points, system.dt)[1]
        variances = np.diag(covariance[:-1, :-1, 0])
        if not variances.max() > 0:
            raise InputError("The exact solvers need a noise that is not zero at the start.")
        unshared = np.linalg.det(covariance[:-1, :-1, 0]) / variances.prod()
        if unshared > NO_NOISE**2:
            return replace(chart, spread=tuple(np.sqrt(variances * unshared)))
        noisy = int(variances[1] > 0)
        shear = covariance[0, 1, 0] / variances[noisy]
        sheared = replace(chart, one_noise=True, swapped=not noisy, shear=shear)
        return sheared._with_spread(
            sheared.points(chart.states(points, 0.0), 0.0), variances[noisy]
        )

    def _with_spread(self, point: Array, variance: float) -> Chart:
        """The first coordinate feels the noise a step later, through the second."""
        probes = point + np.outer([0, -1, 1], [0, variance**0.5])
        change = self.moments(probes, 0.0)[0][0]
        felt = np.nanmax(np.abs(change - change[0]))
        if not felt > NO_NOISE * abs(change[0]) or (self.shear and self.cells[1]):
            raise InputError(
                "With one noise for two variables, the exact solvers need it to reach both from "
                "the start, and the second not to be periodic if it acts on both."
            )
        return replace(self, spread=(felt, variance**0.5))

    @property
    def cells(self) -> tuple[tuple[float, float] | None, ...]:
        return self.system.state_cells[:: -1 if self.swapped else 1]

    def points(self, states: Array, t: float) -> Array:
        points = states[:, :: -1 if self.swapped else 1].copy()
        if self.half_kick:
            points[:, 1] -= self.half_kick * self.system.field("force", states, t)[:, 0]
        if self.shear:
            points[:, 0] -= self.shear * points[:, 1]
        return points

    def states(self, points: Array, t: float) -> Array:
        """The inverse of `points`. Periodic positions are not wrapped."""
        states = points.copy()
        if self.shear:
            states[:, 0] += self.shear * states[:, 1]
        if self.half_kick:
            states[:, 1] += self.half_kick * self.system.field("force", states, t)[:, 0]
        return states[:, :: -1 if self.swapped else 1]

    def moments(self, points: Array, t: float, spacing: Array | None = None) -> tuple[Array, Array]:
        """The mean and covariance of one step's change in each coordinate, and last in O.

        A cell of this `spacing` that is cut by a jump gets its mean, or the grid would misplace
        the jump by up to half a cell.
        """
        moments = self._moments(points, t)
        switches = fields.switches(self.system.model)
        if switches and spacing is not None:
            sides = [
                switches(self.system.wrap(self.states(points + corner * spacing, t)), t) > 0
                for corner in fields.mesh([np.array([-0.5, 0.5])] * points.shape[1])
            ]
            cut, offsets = (
                (np.array(sides) != sides[0]).any((0, 2)),
                fields.cell_samples(points.shape[1]),
            )
            samples = (
                points[cut, None] + offsets * np.broadcast_to(spacing, points.shape)[cut, None]
            )
            inside = self._moments(samples.reshape(-1, points.shape[1]), t)
            for whole, part in zip(moments, inside, strict=True):
                whole[..., cut] = part.reshape(*part.shape[:-1], -1, len(offsets)).mean(-1)
        return moments

    def _moments(self, points: Array, t: float) -> tuple[Array, Array]:
        system, states, known = self.system, self.states(points, t), {}
        n, units = system.dimension, np.eye(len(system.noise_scale))

        def field(name: str, at: Array, when: float) -> Array:
            if at is not states or when != t:
                return system.field(name, at, when)
            if name not in known:
                known[name] = system.field(name, at, when)
            return known[name]

        def change(noise: Array) -> Array:
            new = system.dynamics.step(field, states, np.tile(noise, (len(states), 1)), t)
            gain = system.model.increment(wrapped, new[:, :n] - states[:, :n], t, system.dt)
            return np.vstack([(self.points(new, t + system.dt) - points).T, gain])

        wrapped = system.wrap(states.copy())
        mean = change(0 * units[0])
        columns = np.array([change(unit) - mean for unit in units])
        return mean, np.einsum("nip,njp->ijp", columns, columns)

    def step(self, points: Array, t: float, spacing: Array | None, bias: float = 0.0) -> Step:
        """The step weighted by exp(−bias ΔO): again Gaussian, since ΔO is linear in the noise."""
        mean, covariance = self.moments(points, t, spacing)
        if self.one_noise:
            unit = self.spread[0] ** 2 + covariance[1, 1] * (self.spread[0] / self.spread[1]) ** 2
            if (covariance[0, 0] > NO_NOISE * unit + (NO_NOISE * mean[0]) ** 2).any():
                raise InputError(
                    "At the start one noise moves both variables, and elsewhere it points another "
                    "way or has a second beside it. The exact solvers cannot follow that."
                )
        change, log_weight = mean[:-1], np.zeros(len(points))
        if bias:
            change = change - bias * covariance[:-1, -1]
            log_weight = bias * (bias * covariance[-1, -1] / 2 - mean[-1])
        return Step(points.T, change, covariance[:-1, :-1], log_weight)


def continuous_moments(system: System, states: Array, spacing: Array | None = None) -> list[Array]:
    """`Chart.moments` for each unit of time, in the limit dt → 0.

    For an Euler step they are quadratic in dt, so three steps give the limit exactly.
    """
    limit = [np.zeros(1), np.zeros(1)]
    for multiple, factor in enumerate((3, -3, 1) if system.mass else (1,), 1):
        longer = replace(system, dt=multiple * system.dt, integrator="euler", horizon=None)
        for k, moment in enumerate(Chart(longer).moments(states, 0.0, spacing)):
            limit[k] = limit[k] + factor * moment / longer.dt
    return limit


def depends_on_time(system: System) -> bool:
    """Whether a step depends on time. Python functions can only be sampled."""
    if not system.model.functions:
        return not fields.known_steady(system)
    chart = Chart(system)
    points = np.array(system.start) + np.outer([0, 1, -9], step_spread(system))
    samples = [
        np.concatenate([part.ravel() for part in chart.moments(points, t)])
        for t in system.dt * np.geomspace(1, 1e7, 24)
    ]
    return not all(np.array_equal(samples[0], other, equal_nan=True) for other in samples)


def step_spread(system: System) -> Array:
    """The standard deviation of each variable over the first step."""
    covariance = Chart(system).moments(np.array([system.start]), 0.0)[1]
    return np.sqrt(np.diag(covariance[:-1, :-1, 0]))
