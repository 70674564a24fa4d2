"""The SCGF of active particles for its CPU time, against cloning: `python -m benchmarks.cloning`.

The rivals use our own step and branching. Plain cloning has no force. Guided cloning changes the
particles' speed by as much as is exact for free ones. Compiling is not counted for anyone.
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import rl_rare
from benchmarks import timing
from rl_rare.agents.approximators.shared import SharedForce
from rl_rare.agents.approximators.shared_basis import Knots, SharedBasis
from rl_rare.agents.rollouts.held import HeldRollout
from rl_rare.agents.workers import Workers
from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.system import System
from rl_rare.envs.task import Task
from rl_rare.estimates.cloning import Block, Clones
from rl_rare.training.curricula.ensemble import spread_over

BLOCK = 25  # steps between the rivals' branchings
BURN_IN, PARTS = 0.5, 8  # a time of three correlation times, and the parts that give an error bar


def active_gas(count: int, s: float) -> System:
    particles = {"count": count, "dimensions": 2, "box": "sqrt(N/0.1)"}
    particles |= {"pair": "4*(r^-12 - r^-6)", "cutoff": "2^(1/6)"}
    particles |= {"active": {"speed": 10, "rotational_diffusion": 3}}
    keys = {"start": "lattice", "dt": 1e-4, "observable": "entropy_production", "s": s}
    return rl_rare.define_system(particles=particles, **keys)


class NoValue(SharedBasis):
    """So that the rivals do not pay for sums that they do not use."""

    def features(self, states: Array, t: float) -> Array:
        return np.zeros((self.size, states.shape[1]))


def rival(system: System, guided: bool, size: int, duration: float, seed: int) -> list[Any]:
    start = system.start_states
    force = SharedForce(Task.of(system), NoValue(system, Knots.around(system, start)), [0.0])
    rollout = HeldRollout(force, Workers(), BLOCK, driven=guided)
    population, rates = Clones(spread_over(start.T, size), size), []
    rollout(population.states, 0, 1)
    began, blocks = time.process_time(), round(duration / system.dt / BLOCK / PARTS) * PARTS
    for number in range(blocks + round(BURN_IN / system.dt / BLOCK)):
        sums = rollout(population.states, noise_key(seed, size, number), BLOCK)
        errors = sums.log_weights - (system.s or 0.0) * sums.observables
        block = Block(sums.states, errors, sums.observables)
        rates.append(population.advance(block, noise_key(seed, size, number, 0))[0][0])
    parts = np.reshape(rates[-blocks:], (PARTS, -1)).mean(1) / (BLOCK * system.dt)
    found = f"{parts.mean():.2f} ± {parts.std(ddof=1) / math.sqrt(PARTS):.2f}"
    return ["guided" if guided else "plain", size, round(time.process_time() - began), found, ""]


def ours(system: System, lengths: list[float], seed: int) -> Iterator[list[Any]]:
    """Each row's time includes the training. Like the rivals, it does not check the time step."""
    timing.prepared(system, seed=seed + 1).advance()
    began = time.process_time()
    learner = timing.prepared(system, seed=seed)
    while not learner.finished:
        learner.advance()
    training = time.process_time() - began
    for number, steps in enumerate(lengths):
        learner.settings.estimate.steps, began = steps, time.process_time()
        result = learner.question.estimate(learner.updates + number)  # which is its noise's key
        seconds = f"{training:.0f} + {time.process_time() - began:.0f}"
        found = f"{result.scgf:.2f} ± {result.scgf_stderr:.2f}"
        yield ["rl_rare", result.population, seconds, found, " ".join(result.warnings)]


def rows(given: argparse.Namespace) -> Iterator[list[Any]]:
    system = active_gas(given.count, given.s)
    if given.steps:
        yield from ours(system, given.steps, given.seed)
    for guided, sizes in ((True, given.guided), (False, given.plain)):
        for size in sizes:
            yield rival(system, guided, size, given.duration, given.seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--s", type=float, default=-0.2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", nargs="*", type=float, default=[2e6, 2e7], help="of ours")
    parser.add_argument("--guided", nargs="*", type=int, default=[16, 64, 256, 1024])
    parser.add_argument("--plain", nargs="*", type=int, default=[16, 64, 256])
    parser.add_argument("--duration", type=float, default=3, help="of the rivals' runs")
    timing.show(["method", "walkers", "CPU s", "SCGF", "warnings"], rows(parser.parse_args()))
