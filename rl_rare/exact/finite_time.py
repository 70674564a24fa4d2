"""ln p or the CGF of the Euler chain, from passes of growing depth and resolution."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.exact import answers, fields
from rl_rare.exact.chart import Chart
from rl_rare.exact.lattice import Density
from rl_rare.exact.propagation import InertialPropagation, Propagation, Resolution
from rl_rare.exact.quadrature import log_integral
from rl_rare.exact.walls import WalledPropagation
from rl_rare.result import Result

FIRST_DEPTH, GREATEST_DEPTH = 36.0, 600.0  # doubles end near exp(−708)
# Paths that pass through a cell add at most its mass to p, so cells this far below ln p can go.
DEPTH_MARGIN = 20.0


@dataclass(frozen=True)
class Pass:
    """`value` is ln p if the question is a probability, and otherwise the CGF."""

    chart: Chart
    resolution: Resolution
    value: float
    density: Density
    lost: float

    def doubts(self) -> list[str]:
        counted = math.exp(self.value) if self.chart.system.problem.has_hits else 1.0
        return answers.instability(self.chart, self.lost, counted)

    def log_weight(self, points: Array) -> Array:
        system = self.chart.system
        return fields.log_end_weight(system, self.chart.states(points, system.horizon or 0.0))


def solve_finite_time(system: System) -> Result:
    last, has_hits = deep_enough_pass(system), system.problem.has_hits

    def finer_pass(level: int) -> float:
        nonlocal last
        last.doubts()  # a refusal need not wait for the finer passes
        depth = DEPTH_MARGIN - last.value if has_hits and level == 1 else last.resolution.depth
        resolution = Resolution(level, depth + 3)
        # Where the noise is weak, a coarser pass can have put p far too high.
        last = (_deepen_for_target if has_hits else make_pass)(system, resolution)
        return last.value

    values, error, warnings = answers.refined(last.value, finer_pass)
    warnings += last.doubts()
    details = {"method": "grid", "passes": values, "depth": last.resolution.depth}
    details |= {"box": last.density.extent(last.resolution.least).T.tolist(), "lost": last.lost}
    return answers.finite_time_result(system, last.value, error, warnings, details)


def propagation_for(chart: Chart, resolution: Resolution) -> Propagation:
    system = chart.system
    if system.model.has("covered"):
        return WalledPropagation(chart, resolution)
    euler = system.mass is not None and system.integrator == "euler"
    if euler and system.starts is None and not system.problem.stops_early:
        return InertialPropagation(chart, resolution)
    return Propagation(chart, resolution)


def make_pass(system: System, resolution: Resolution) -> Pass:
    propagation = propagation_for(Chart.of(system), resolution)
    found = Pass(propagation.chart, resolution, 0.0, propagation.run(), propagation.lost)
    if system.model.has("reach"):  # too coarse a grid can make the hits negative
        return replace(found, value=float(np.log(abs(propagation.hits))))
    hint = None
    if system.guide is not None and len(system.guide) == len(system.start):
        hint = tuple(found.chart.points(np.array([system.guide]), system.horizon or 0.0)[0])
    value = log_integral(found.density, found.log_weight, resolution.floor, resolution.level, hint)
    return replace(found, value=value)


def deep_enough_pass(system: System) -> Pass:
    """A coarse pass whose window leaves out no paths that matter."""
    if system.problem.has_hits:
        return _deepen_for_target(system, Resolution(0, FIRST_DEPTH))
    return _deepen_for_weights(system)


def _deepen_for_target(system: System, resolution: Resolution) -> Pass:
    depth = resolution.depth
    while True:
        found = make_pass(system, replace(resolution, depth=depth))
        if depth + found.value > DEPTH_MARGIN - 3:
            return found
        if depth >= GREATEST_DEPTH:
            raise InputError(
                f"ln p is below {DEPTH_MARGIN - depth:.0f}, where double precision ends, or the "
                "set is too small for the grid to find. Check it, or give a guide in the target."
            )
        # Within the window, a pass only misses paths, so its value tells how deep is enough.
        reliable = depth + found.value > 3
        depth = min(GREATEST_DEPTH, DEPTH_MARGIN - found.value if reliable else 2.6 * depth)


def _deepen_for_weights(system: System) -> Pass:
    """Weights can raise any tail, so the depth doubles until the answer stops changing."""
    depth = GREATEST_DEPTH / 2 if len(system.start) == 1 else FIRST_DEPTH
    shallow = make_pass(system, Resolution(0, depth))
    while True:
        depth = min(GREATEST_DEPTH, 2 * depth)
        deep = make_pass(system, Resolution(0, depth))
        # The coarse passes' own error grows with the value.
        if abs(deep.value - shallow.value) < 3e-3 + 1e-4 * abs(shallow.value):
            if depth == GREATEST_DEPTH or not _reward_beyond(deep):
                return deep
        elif depth == GREATEST_DEPTH:
            raise InputError(
                "The CGF keeps changing as the grid takes in rarer paths, so it is infinite or "
                "beyond double precision. Use an s nearer to zero."
            )
        shallow = deep


def _reward_beyond(found: Pass) -> bool:
    """Whether `end` outside the window may repay a cost that grows in step with the distance."""
    corners = found.density.extent(found.resolution.least)
    unit = fields.mesh([np.linspace(-0.5, 0.5, 65)] * corners.shape[1])
    for scale in (1.5, 2, 3, 5):
        points = corners.mean(0) + scale * unit * (corners[1] - corners[0])
        reward = found.density.log_scale + found.log_weight(points).max()
        if reward - scale * found.resolution.depth > found.value:
            return True
    return False
