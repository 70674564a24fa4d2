"""The paper's Kramers estimate, along a minimum-energy path from a nudged elastic band.

The band lives in coordinates x/√D, where diffusion is isotropic with unit constant. With u = U/kT
along the path, the rate is √(u″(well) |u″(top)|) exp(−Δu) / 2π.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import minimize

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.exact import fields
from rl_rare.exact.answers import finite_time_result
from rl_rare.exact.chart import step_spread
from rl_rare.exact.landscape import Landscape
from rl_rare.result import Result

IMAGES, ITERATIONS = 41, 20000
SETTLED = 1e-4  # the force on any image times the distance between images, in kT
BOWS = (0.3, -0.3)  # a straight band can balance on a hilltop, so it starts bent to either side
APPROXIMATE = (
    "The Kramers estimate is approximate: it takes one path over one high barrier, and leaves out "
    "the width of the channel, other wells and routes, and the time that a crossing takes."
)


def solve_kramers(system: System) -> Result:
    landscape = Landscape(system, "kramers")
    ends = [_well(landscape, np.array(point)) for point in (system.start, _in_target(landscape))]
    if (np.abs(ends[1] - ends[0]) < step_spread(system)).all():
        raise _no_barrier()
    bands = [Band(landscape, ends, bow) for bow in (BOWS if system.dimension == 2 else (0.0,))]
    settled = [band for band in bands if band.relax()]
    if not settled:
        raise InputError("The elastic band does not settle on this potential. Use method=grid.")
    band = min(settled, key=lambda band: band.energies.max())
    top = int(band.energies.argmax())
    barrier = float(band.energies[top] - band.energies[0])
    if barrier < 1 or band.energies[top] - band.energies[-1] < 1:
        raise _no_barrier()
    curvatures = band.well_curvature() * band.top_curvature(top)
    log_rate = math.log(curvatures) / 2 - math.log(2 * math.pi) - barrier
    log_prob = min(0.0, log_rate + math.log(system.horizon or 0.0))
    details = {"method": "kramers", "barrier_in_kT": barrier, "log_rate": log_rate}
    details |= {"saddle": band.points[top].tolist(), "path": band.points.tolist()}
    return finite_time_result(system, log_prob, None, [APPROXIMATE], details)


class Band:
    """Images between two wells. The highest climbs to the saddle (Henkelman and Jónsson, 2000)."""

    def __init__(self, landscape: Landscape, ends: list[Array], bow: float):
        self.landscape, self.scale = landscape, np.sqrt(landscape.diffusion)
        along, chord = np.linspace(0, 1, IMAGES)[:, None], (ends[1] - ends[0]) / self.scale
        across = chord[::-1] * (-1.0) ** np.arange(len(chord))
        self.images = ends[0] / self.scale + along * chord + bow * np.sin(np.pi * along) * across

    @property
    def points(self) -> Array:
        return self.images * self.scale

    @property
    def energies(self) -> Array:
        return self.landscape.energy(self.points)

    def hessians(self) -> Array:
        return self.landscape.hessian(self.points) * np.outer(self.scale, self.scale)

    def well_curvature(self) -> float:
        leaving = self.images[1] - self.images[0]
        return float(leaving @ self.hessians()[0] @ leaving / (leaving @ leaving))

    def top_curvature(self, top: int) -> float:
        """|u″| of a parabola as wide as the barrier 1 kT below its top, which may be flat."""
        length = np.cumsum([0, *np.linalg.norm(np.diff(self.images, axis=0), axis=1)])
        fall = np.sqrt(self.energies[top] - self.energies)  # linear in length on a parabola
        after, before = (
            np.interp(1.0, np.maximum.accumulate(fall[top::way]), length[top::way])
            for way in (1, -1)
        )
        return float(8 / (after - before) ** 2)

    def relax(self) -> bool:
        """Move the images until they rest. False if they never do."""
        for iteration in range(ITERATIONS):
            gap = np.linalg.norm(np.diff(self.images, axis=0), axis=1).mean()
            if iteration % 20 == 0:
                slope = np.abs(self.landscape.gradient(self.points) * self.scale).max()
                stiffness = np.abs(self.hessians()).sum(1).max() + slope / gap
            force = self._force(stiffness / 2, climb=iteration > 200)
            if not np.isfinite(force).all():
                return False
            if iteration > 200 and np.abs(force).max() * gap < SETTLED:
                return True
            self.images[1:-1] += 0.7 * force / stiffness
        return False

    def _force(self, spring: float, climb: bool) -> Array:
        """The potential's force across the band, and the springs' along it."""
        energies, links = self.energies, np.diff(self.images, axis=0)
        # Tangents point to the higher neighbour, which keeps kinks from forming.
        rise = np.diff(energies)[:, None]
        ahead, behind = np.maximum(rise[1:], 0), np.maximum(-rise[:-1], 0)
        tangent = np.where(
            ahead + behind > 0, ahead * links[1:] + behind * links[:-1], links[1:] + links[:-1]
        )
        tangent /= np.linalg.norm(tangent, axis=1, keepdims=True)
        force = -self.landscape.gradient(self.points[1:-1]) * self.scale
        along = (force * tangent).sum(1)
        pull = spring * np.diff(np.linalg.norm(links, axis=1))
        if climb:
            top = energies[1:-1].argmax()
            pull[top] = -along[top]
        return force + (pull - along)[:, None] * tangent


def _well(landscape: Landscape, point: Array) -> Array:
    """The minimum below a point. Short steps keep the search in its basin."""
    unit = step_spread(landscape.system)
    found = minimize(
        lambda z: landscape.energy((point + z * unit)[None])[0],
        np.zeros_like(point),
        jac=lambda z: landscape.gradient((point + z * unit)[None])[0] * unit,
        hess=lambda z: landscape.hessian((point + z * unit)[None])[0] * np.outer(unit, unit),
        method="trust-exact",
        options={"max_trust_radius": 3.0, "gtol": 1e-7, "maxiter": 1000},
    )
    if not (np.abs(found.jac).max() < 1e-5 and np.linalg.eigvalsh(found.hess)[0] > 0):
        raise _no_barrier()
    return np.asarray(point + found.x * unit)


def _in_target(landscape: Landscape) -> tuple[float, ...]:
    """The guide, or else the target's lowest point in the first of growing boxes to meet it."""
    system = landscape.system
    if system.guide is not None and len(system.guide) == system.dimension:
        return system.guide
    unit = fields.mesh([np.linspace(-1, 1, 301)] * system.dimension) * step_spread(system)
    for scale in 2.0 ** np.arange(2, 16):
        points = np.array(system.start) + scale * unit
        points = points[fields.log_end_weight(system, points) == 0]
        if len(points):
            return tuple(points[np.nanargmin(landscape.energy(points))])
    raise InputError("method=kramers cannot find the target. Give a guide inside it.")


def _no_barrier() -> InputError:
    return InputError(
        "method=kramers needs the start and the target in two wells, parted by more than kT. "
        "Use method=grid for this system."
    )
