"""Rivals for the rate of alanine dipeptide at 450 K: `python -m benchmarks.peers.alanine`.

They are plain OpenMM, and a weighted ensemble with bins in φ on the same platform (Huber and Kim,
Biophys. J. 70, 97, 1996). Walkers that arrive start again, so that their steady flux is the rate.
"""

from __future__ import annotations

import argparse
import math
import time
from pathlib import Path

import numpy as np
import openmm
from openmm import app

STRUCTURE = Path(__file__).parents[2] / "examples" / "alanine" / "structure.pdb"
TEMPERATURE, FRICTION, DT = 450.0, 10.0, 0.001
MEAN_TIME = 1532e3 / 103  # ps, from 103 events in 1532 ns of plain OpenMM
# In degrees. They are closest on the slope, where a bin spans about 1 kT.
EDGES = np.radians([-120, -90, -70, -58, -48, -40, -32, -24, -16, -8, 0, 10, 90])
REACH = np.radians([40, 90])
_SETTLING, _BLOCKS = 10.0, 16  # ps that are left out, and the parts that give the error


class Alanine:
    def __init__(self, seed: int) -> None:
        pdb = app.PDBFile(str(STRUCTURE))
        system = app.ForceField("amber99sbildn.xml").createSystem(pdb.topology)
        self.integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, FRICTION, DT)
        self.integrator.setRandomNumberSeed(seed + 1)
        platform = openmm.Platform.getPlatformByName("Reference")
        self.context = openmm.Context(system, self.integrator, platform)
        self.context.setPositions(pdb.positions)
        self.context.setVelocitiesToTemperature(TEMPERATURE, seed + 1)
        self.start = self._state()

    def _state(self) -> np.ndarray:
        state, both = self.context.getState(positions=True, velocities=True), np.empty((2, 22, 3))
        state._getVectorAsNumpy(openmm.State.Positions, both[0])
        state._getVectorAsNumpy(openmm.State.Velocities, both[1])
        return both

    def advanced(self, state: np.ndarray, steps: int) -> np.ndarray:
        self.context.setPositions(state[0])
        self.context.setVelocities(state[1])
        self.integrator.step(steps)
        return self._state()


def phi(states: np.ndarray) -> np.ndarray:
    a, b, c = np.diff(states[:, 0, [1, 6, 8, 9]], axis=1).swapaxes(0, 1)
    sine = np.linalg.norm(b, axis=1) * (a * np.cross(b, c)).sum(1)
    return np.arctan2(sine, (np.cross(a, b) * np.cross(b, c)).sum(1))


def seconds_per_step() -> float:
    alanine, began = Alanine(0), time.process_time()
    alanine.advanced(alanine.start, 100_000)
    return (time.process_time() - began) / 100_000


def resampled(weights: np.ndarray, count: int, random: np.random.Generator) -> tuple[list, list]:
    """The parents and weights of `count` walkers. Heavy ones are split, and light ones merged."""
    walkers, even = [(weight, row) for row, weight in enumerate(weights)], weights.sum() / count
    while len(walkers) < count or max(walkers)[0] > 2 * even:
        walkers.sort()
        weight, row = walkers.pop()
        walkers += [(weight / 2, row)] * 2
    while len(walkers) > count:
        (light, first), (heavy, second), *walkers = sorted(walkers)
        walkers.append(
            (light + heavy, first if random.random() * (light + heavy) < light else second)
        )
    return [row for _, row in walkers], [weight for weight, _ in walkers]


def weighted_ensemble(steps: int, each: int, seconds: float, seed: int) -> tuple[float, float]:
    """ln k and its standard error, with `each` walkers in a bin and `steps` between resamplings."""
    alanine, random, end = Alanine(seed), np.random.default_rng(seed), time.process_time() + seconds
    states, weights, fluxes = np.array([alanine.start] * each), np.full(each, 1 / each), []
    while time.process_time() < end:
        states = np.array([alanine.advanced(state, steps) for state in states])
        arrived = np.digitize(phi(states), REACH) == 1
        fluxes.append(weights[arrived].sum() / (steps * DT))
        states[arrived] = alanine.start
        bins, parents, shares = np.digitize(phi(states), EDGES) % len(EDGES), [], []
        for rows in (np.flatnonzero(bins == number) for number in np.unique(bins)):
            own, new = resampled(weights[rows], each, random)
            parents, shares = parents + rows[own].tolist(), shares + new
        states, weights = states[parents], np.array(shares)
    steady = fluxes[round(_SETTLING / (steps * DT)) :]
    blocks = np.array([block.mean() for block in np.array_split(np.array(steady), _BLOCKS)])
    return math.log(blocks.mean()), float(blocks.std(ddof=1) / blocks.mean() / math.sqrt(_BLOCKS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="of CPU time for each ensemble")
    parser.add_argument("--steps", type=int, nargs="+", default=[50, 200])
    parser.add_argument("--walkers", type=int, default=6, help="in a bin")
    parser.add_argument("--seed", type=int, default=0)
    options, cost = parser.parse_args(), seconds_per_step()
    hours = MEAN_TIME / DT * cost / 0.05**2 / 3600
    print(f"plain OpenMM: {1e6 * cost:.1f} µs a step, and so {hours:.1f} CPU hours to 5%")
    for steps in options.steps:
        value, error = weighted_ensemble(steps, options.walkers, options.seconds, options.seed)
        print(
            f"weighted ensemble, every {steps} steps: ln k = {value:.2f} ± {error:.2f}, where "
            f"brute force gives {-math.log(MEAN_TIME):.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
