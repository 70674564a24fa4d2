"""A rate, or reach before avoid with no horizon, from the step as a Markov chain on a grid.

The grid's cells spread from the start, as water rises, until next to no paths stray from them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.exact import answers
from rl_rare.exact.chart import Chart, depends_on_time
from rl_rare.exact.finite_time import propagation_for
from rl_rare.exact.lattice import TooCostly, Window, cells_of, points_of, shape_of, spacings_of
from rl_rare.exact.propagation import Resolution, covered
from rl_rare.exact.reduction import reduce_chain
from rl_rare.exact.stops import FATES, GOES_ON, HIT, MISS, WALL, Stops
from rl_rare.exact.transition import Transition
from rl_rare.result import Result

STRAYING = 1e-5  # the paths that may leave the grid, for each that arrives
RARELY_VISITED = 1e-9  # visits to a cell, for each path that arrives, below which it is left out
ROWS = 4  # along a coordinate with no noise, for each unit of depth
MOST_RISES, MOST_STATES = 70, {1: 2e4, 2: 3e5}  # the states by number of axes
DEPTH = 36.0  # of the density after equilibration, below that of the answer


@dataclass(frozen=True)
class Fates:
    """For each start: how its paths end, and after how many steps."""

    hit: Array
    strayed: Array
    lost: Array  # by an unstable step
    steps: Array


class Chain:
    """Remembers the cells that paths visit, so that each pass begins where the last one ended."""

    def __init__(self, stops: Stops):
        self.stops, self.chart = stops, stops.chart
        if depends_on_time(self.chart.system):
            raise InputError("With no horizon, the exact solvers need forces that do not use t.")
        self.visited = self.rim = self.chart.points(np.array([self.chart.system.start]), 0.0)
        self.depth = -math.log(RARELY_VISITED)  # ln of the most visits to a cell over the fewest

    def solve(self, starts: Array, shares: Array | None, resolution: Resolution) -> Fates:
        """Accurate for the starts' mean with these `shares`, or with None for each start."""
        axes, stricter = resolution.axes(self.chart, self.stops), math.exp(-resolution.level)
        seeds = np.full(len(starts), 1 / len(starts)) if shares is None else shares
        for _ in range(MOST_RISES):
            if self.chart.one_noise:
                extent = max(np.ptp(self.visited[:, 0]), np.ptp(starts[:, 0]))
                spacing = max(axes[0].spacing, extent / (ROWS * self.depth * resolution.sharpness))
                axes = (axes[0].respaced(spacing), axes[1])
            fates, points, visits, outside = self._solve_once(axes, starts, seeds, resolution)
            ended = np.abs(fates.hit) + np.abs(fates.strayed)
            if not (np.isfinite(visits).all() and ended @ seeds > 0):
                break
            matter = np.abs(visits) > RARELY_VISITED * stricter * (ended @ seeds)
            if not matter.any():  # every path ends with its first step
                return fates
            self.visited, self.rim = points[matter], points[matter & outside]
            self.depth = max(self.depth, math.log(visits.max() / np.abs(visits[matter]).min()))
            excess = np.abs(fates.strayed) - STRAYING * stricter * np.abs(fates.hit)
            if (excess.max() if shares is None else excess @ shares) <= 0:
                return fates
            if shares is None:
                seeds = np.where(ended > 0, 1 / ended, 0.0)
        raise InputError(
            "No grid holds the paths until they arrive. They wander off for good, or reach cannot "
            "be reached, or it is too small for the grid or too rare for double precision."
        )

    def _solve_once(
        self, axes: Window, starts: Array, seeds: Array, resolution: Resolution
    ) -> tuple[Fates, Array, Array, Mask]:
        """Also the points of a window, the visits to each, and whether it is off the chain."""
        window, chosen = self._risen(axes)
        chosen &= self.stops.weights(window, 0.0)[GOES_ON].ravel() != 0
        points, size = points_of(window)[chosen], int(chosen.sum())
        if size > (most := MOST_STATES[len(window)]):
            raise TooCostly(
                f"The paths spread over more than {most:.0f} grid cells. The spacing is "
                "one step's noise, so a larger dt needs fewer, unless they wander off for good."
            )
        spacing = np.vstack([spacings_of(window)[chosen], np.zeros_like(starts)])
        step = self.chart.step(np.vstack([points, starts]), 0.0, spacing)
        present = np.concatenate([np.ones(size), 2 + seeds])  # a start sets the longest jump
        transition = Transition(self.chart, step, window, resolution.reach(math.inf))
        window = covered(window, transition.apply(present, math.inf, 0.0)[1])
        transition = Transition(self.chart, step, window, transition.reach)
        matrix = transition.matrix(transition.longest(present))

        weights, cells = (
            self.stops.weights(window, 0.0).reshape(len(FATES), -1),
            cells_of(window, points),
        )
        outside = np.ones(matrix.shape[1], bool)
        outside[cells] = False
        ends = np.column_stack([weights[HIT], weights[GOES_ON] * outside, weights[MISS]])
        # A step that is not made is a move to the same state, which the reduction needs no word of.
        stays, lost = matrix @ weights[WALL], (np.diff(matrix.indptr) == 0).astype(float)
        if self.chart.one_noise:
            stays, lost = 0 * stays, lost + stays
        exits = np.column_stack([matrix @ ends, lost])
        moves = matrix[:, cells]
        moves.data *= weights[GOES_ON, cells][moves.indices]
        orders = [np.lexsort(keys) for keys in (points.T, points.T[::-1])]  # by columns, by rows
        values, visits = reduce_chain(moves[:size], exits[:size], seeds @ moves[size:], orders)
        first_step = np.column_stack([exits[size:], np.ones(len(starts))])
        hit, strayed, _, lost, steps = (moves[size:] @ values + first_step).T / (1 - stays[size:])
        arrivals = np.concatenate([visits, seeds]) @ matrix * weights[GOES_ON]
        if self.chart.one_noise:  # interpolation leaves ripples from row to row where no path goes
            ripples = arrivals.reshape(shape_of(window))
            smooth = gaussian_filter1d(
                ripples, 1.5, 0, mode="wrap" if window[0].closed else "constant"
            )
            arrivals = np.minimum(np.abs(ripples), np.abs(smooth)).ravel()
        return Fates(hit, strayed, lost, steps), points_of(window), arrivals, outside

    def _risen(self, axes: Window) -> tuple[Window, Mask]:
        """The cells that were visited, and those around the rim by which paths strayed."""
        indices = np.array([axis.index(x) for axis, x in zip(axes, self.visited.T, strict=True)])
        low, high = np.floor(indices.min(1)).astype(int), np.ceil(indices.max(1)).astype(int)
        rise = 6 + (high - low) // 8
        window = covered(axes, np.column_stack([low - rise, high + rise]))
        modes = ["wrap" if axis.closed else "constant" for axis in window]
        chosen = np.zeros([axis.size for axis in window], bool)
        for points, radius in ((self.visited, 1), (self.rim, rise)):
            marks = np.zeros_like(chosen)
            marks.flat[cells_of(window, points)] = True
            chosen |= maximum_filter(marks, 2 * radius + 1, mode=modes)
        return window, chosen.ravel()


def solve_first_passage(system: System) -> Result:
    chart, is_rate = Chart.of(system), not system.model.has("avoid")
    chain, hit, lost, doubts = Chain(Stops.of(chart)), 1.0, 0.0, list[str]()

    def make_pass(level: int) -> float:
        nonlocal hit, lost, doubts
        resolution = Resolution(level, DEPTH + min(-math.log(hit), 500.0))
        starts, shares, lost_before = propagation_for(chart, resolution).equilibrated()
        fates = chain.solve(starts, shares, resolution)
        hit = abs(float(fates.hit @ shares))  # too coarse a grid can make it negative
        lost = lost_before + float(fates.lost @ shares)
        doubts = answers.instability(chart, lost, hit)
        if is_rate and lost > hit:
            raise InputError(
                "Most paths meet a force that is not finite, or an unstable step, before they "
                "arrive. Use a smaller dt, and check that the potential holds them."
            )
        return math.log(hit / (fates.steps @ shares * system.dt) if is_rate else hit)

    values, error, warnings = answers.refined(make_pass(0), make_pass)
    details = {"method": "grid", "passes": values, "cells": len(chain.visited), "lost": lost}
    warnings += doubts
    if is_rate:
        return answers.rate_result(values[-1], error, warnings, details)
    return answers.finite_time_result(system, values[-1], error, warnings, details)


def committor(
    system: System, states: Array, basin: Callable[[Array], Mask] | None = None, level: int = 1
) -> Array:
    """P(reach before the basin) from each of the states (rows, state), to check a learnt one.

    `basin` says which of some states are in it. By default it is the system's `avoid` or `basin`.
    A higher `level` has a finer grid.
    """
    own = "avoid" if system.model.has("avoid") else "basin"
    if len(system.start) > 2 or not (basin or system.model.has(own)):
        raise InputError("An exact committor needs a basin, and at most two state dimensions.")
    with np.errstate(all="ignore"):
        stops = replace(
            Stops.of(Chart.of(system)),
            miss=(lambda states, _: basin(states)) if basin else partial(system.problem.holds, own),
        )
        points = stops.chart.points(np.asarray(states, float), 0.0)
        fates = stops.fates(points, 0.0)
        values, free = (fates == HIT).astype(float), fates == GOES_ON
        if free.any():
            chain = Chain(stops)
            chain.visited = chain.rim = points[free]
            values[free] = chain.solve(points[free], None, Resolution(level, DEPTH)).hit
    return values.clip(0, 1)
