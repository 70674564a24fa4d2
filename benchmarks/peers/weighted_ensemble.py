"""A weighted ensemble (Huber and Kim, 1996), compiled whole on our own step and random numbers.

Walkers are binned by their progress along routes that an expert supplies. Every few steps, each
occupied bin is resampled to the same number of walkers. For a rate, walkers that arrive go back to
the start, and the rate is their steady flux (the Hill relation).
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numba import types

from benchmarks.peers.brute_force import take_steps
from rl_rare.envs.codegen import ADVANCE, compiled_step, constants
from rl_rare.envs.numerics.jit import ARRAY_1D, ARRAY_2D, jit, pointer
from rl_rare.envs.numerics.noise import fill_pairs, noise_key
from rl_rare.envs.system import System

Route = tuple[tuple[float, float], ...]  # its corners, in the plane of the coordinates


@dataclass(frozen=True)
class Plan:
    """All that the expert chooses."""

    routes: tuple[Route, ...]  # walkers beyond a route's end share its last bin
    goal: tuple[float, float]
    width: float  # of a bin, along its route
    interval: int  # steps between resamplings
    walkers: int  # in each bin
    steps: int = 0  # for a rate, over which the flux is averaged
    burn_in: int = 0  # for a rate, the steps before those
    radius: float = 0.0  # for a rate, of `reach` around the goal
    plane: tuple[tuple[float, ...], ...] = ((1, 0), (0, 1))  # its two directions in the state


def segments(plan: Plan) -> np.ndarray:
    """Rows of origin, unit direction, length, and the bin at the origin; lengths are in bins."""
    rows, first = [], 0.0
    for route in plan.routes:
        for origin, end in pairwise(np.divide(route, plan.width)):
            length = np.linalg.norm(end - origin)
            rows.append([*origin, *(end - origin) / length, length, first])
            first += length
        first = np.floor(first) + 1
    return np.array(rows)


@jit
def project(states, plane):
    points = np.zeros((2, states.shape[1]))
    for axis in range(2):
        for i in range(len(states)):
            for p in range(states.shape[1]):
                points[axis, p] += plane[axis, i] * states[i, p]
    return points


@jit
def bins_of(points, pieces):
    """From the nearest point of any route."""
    count = points.shape[1]
    least, places = np.full(count, np.inf), np.zeros(count)
    for x0, y0, ux, uy, length, first in pieces:
        for p in range(count):
            x, y = points[0, p] - x0, points[1, p] - y0
            along = min(max(x * ux + y * uy, 0.0), length)
            distance = (x - along * ux) ** 2 + (y - along * uy) ** 2
            places[p] = first + along if distance < least[p] else places[p]
            least[p] = min(distance, least[p])
    return places.astype(np.intp)


@jit
def resample(bins, weights, size, walkers):
    """Parents and their weights, by one systematic comb in each of the `size` bins."""
    shares = np.zeros(size)
    for p in range(len(bins)):
        shares[bins[p]] += weights[p]
    shares /= walkers
    firsts, combs = (np.cumsum(shares > 0) - 1) * walkers, np.random.random(size)
    parents = np.empty(firsts[-1] + walkers, np.intp)
    inverses, taken = 1 / shares, np.zeros(size, np.intp)
    parents[:] = -1
    for p in range(len(bins)):
        own = bins[p]
        if taken[own] < walkers:
            parents[firsts[own] + taken[own]] = p  # a later walker overwrites one with no copies
        combs[own] += weights[p] * inverses[own]
        taken[own] = int(combs[own])
    new = np.empty(len(parents))
    for own in np.flatnonzero(shares):
        new[firsts[own] : firsts[own] + walkers] = shares[own]
    last = 0
    for p in range(len(parents)):
        last = parents[p] if parents[p] >= 0 else last
        parents[p] = last
    return parents, new


def evolve(advance, numbers, start, plane, pieces, sink, key, walkers, interval, rounds):
    """The last states and weights, and the weight that fell into the sink in each round."""
    np.random.seed(key % 2**32)
    size, bins = len(start), int(pieces[-1, 4] + pieces[-1, 5]) + 1
    ends, flux = start.copy().reshape(size, 1), np.zeros(rounds)
    weights, pairs, home = np.ones(1), (interval * size + 1) // 2, project(ends, plane)
    for turn in range(rounds):
        points = project(ends, plane)
        for p in range(len(weights)):
            if (points[0, p] - sink[0]) ** 2 + (points[1, p] - sink[1]) ** 2 < sink[2] ** 2:
                flux[turn] += weights[p]
                ends[:, p], points[:, p] = start, home[:, 0]
        parents, weights = resample(bins_of(points, pieces), weights, bins, walkers)
        count = len(parents)
        states, noises = np.empty((interval + 1, size, count)), np.empty((pairs, 2, count))
        for i in range(size):
            for p in range(count):
                states[0, i, p] = ends[i, parents[p]]
        fill_pairs(key, turn * bins * walkers, 0, noises)
        kicks = noises.reshape(-1)[: interval * size * count].reshape(interval, size, count)
        forces, unused = np.zeros((1, size, count)), np.empty((1, count))
        take_steps(advance, numbers, states, forces, kicks, unused, unused, turn * interval)
        ends = states[interval]
    return ends, weights, flux


_ARGUMENTS = types.FunctionType(ADVANCE), ARRAY_1D, ARRAY_1D, ARRAY_2D, ARRAY_2D, ARRAY_1D
evolve = jit(evolve, (*_ARGUMENTS, types.uint64, types.intp, types.intp, types.intp))


def estimate(system: System, plan: Plan, seed: int) -> float:
    """The rate, or the probability of the target, of an overdamped system."""
    rounds, left = divmod(system.steps or plan.burn_in + plan.steps, plan.interval)
    if system.steps and left:
        raise ValueError("The interval must divide the horizon.")
    states, weights, flux = evolve(
        pointer(compiled_step(system)),
        constants(system),
        np.array(system.start, float),
        np.divide(plan.plane, plan.width),
        segments(plan),
        np.divide([*plan.goal, plan.radius], plan.width),
        noise_key(seed),
        plan.walkers,
        plan.interval,
        rounds,
    )
    if system.steps:
        return float(weights @ system.model.end(states.T, system.horizon))
    return float(flux[plan.burn_in // plan.interval :].mean() / (plan.interval * system.dt))
