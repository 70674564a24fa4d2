"""A leg whose features are only a part of the reaction coordinate.

Training's own weights are then too uneven to learn from, and paths do better to branch on the map's
force. Among particles, its value also learns what the features leave out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.pair_grid import PairGrid
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.estimates.mixture import Mixture
from rl_rare.estimates.tally import Tally
from rl_rare.result import Result
from rl_rare.training import tuning
from rl_rare.training.budget import Budget
from rl_rare.training.exploring.landscape import Leg
from rl_rare.training.questions.undriven import Origin
from rl_rare.training.questions.well_chain import WellChain
from rl_rare.training.setup import BRANCHING, Setup
from rl_rare.training.trainers.pair_critic import with_pairs


def map_forces(
    setup: Setup, budget: Budget, wells: WellChain, leg: Leg, mixture: Mixture, updates: int
) -> list[Approximator]:
    """For the mixture's leg. Among particles, they first learn a sum over pairs."""
    if known := learnt_forces(setup, wells, leg, updates):
        return known
    grids = _cautious(wells, leg)
    trial = tuning.LEAST_POPULATIONS * tuning.POPULATIONS[-1] * mixture.length * len(grids)
    affordable = trial < min(budget.usual_steps, budget.steps_in_time / len(wells.legs) / 8)
    may_branch = setup.settings.estimate.population != 1 and not setup.is_probe
    if not (wells.system.particles and affordable and may_branch):
        return grids
    key = noise_key(setup.settings.seed, BRANCHING, 0, wells.legs.index(leg))
    forces = list(with_pairs(mixture, grids, key))
    sums = [(each.starts, each.coefficients) for each in forces]
    setup.partial_sums.keep(f"{wells.describe(leg)} {updates}", sums)
    return list(forces)


def _cautious(wells: WellChain, leg: Leg) -> list[Approximator]:
    return [trainer.cautious for trainer in wells.trainers[leg[1]] if trainer.cautious]


def learnt_forces(setup: Setup, wells: WellChain, leg: Leg, updates: int) -> list[Approximator]:
    """With the sums that this estimate has learnt, before a stop or at a longer time step."""
    sums = setup.partial_sums.kept(f"{wells.describe(leg)} {updates}") or []
    forces = list[Approximator]()
    for grid, (starts, coefficients) in zip(_cautious(wells, leg), sums, strict=False):
        forces.append(force := PairGrid(grid, starts))
        force.coefficients = coefficients
    return forces


def has_pairs(forces: Sequence[Approximator]) -> bool:
    return bool(forces) and isinstance(forces[0], PairGrid)


def branched_check(setup: Setup, mixture: Mixture, number: int, legs: int) -> Tally:
    """The size and the cost of one of the legs, which plain paths may put far too low."""
    size, key = tuning.POPULATIONS[-1], noise_key(setup.settings.seed, BRANCHING, 1, number)
    count = max(tuning.FEW_POPULATIONS, tuning.LEAST_POPULATIONS // legs)
    return Tally(replace(mixture, population=size), key, count * size, setup.partial_sums)


def start_error(origin: Origin, forces: Sequence[Approximator]) -> float:
    """That this sample of starts would add to a leg, as far as a sum over pairs foretells it."""
    if not has_pairs(forces):
        return 0.0
    values = forces[0].values(origin.states.T[None], np.zeros(1))
    shares = np.exp(values - np.logaddexp.reduce(values[0]))
    return float(np.linalg.norm(origin.deviations(shares)))


def add_shortfall(result: Result, check: Tally) -> None:
    """Training cannot close a gap between the estimate and its bound that the features leave."""
    if tuning.COMMITTOR_GAP < (gap := check.gap) < math.inf:
        result.notes.append(
            "The features are only a part of the reaction coordinate: the force on them falls "
            f"short of the best one by about {gap:.1f} in ln k. The estimate does not rest on "
            "that, but the committor is rough. A feature for what stands in the way would "
            "improve it."
        )


def add_surroundings(result: Result, tally: Tally) -> None:
    if isinstance(force := tally.forces[0], PairGrid):
        found = result.details["surroundings"] = force.description()
        result.notes.append(
            "A learnt sum over pairs stands in for what the features leave out. By that sum, the "
            f"best tenth of the arrangements in the well gives {found['best_tenth']:.0%} of the "
            "paths that arrive. The report shows which neighbours help and which hinder."
        )
