"""What a check on fresh paths says about training: stop, mend something, or branch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from rl_rare.agents.approximators.grid import Grid
from rl_rare.estimates.diagnostics import has_heavy_tail, lagging_forces, weight_warnings
from rl_rare.estimates.mixture import Mixture
from rl_rare.estimates.tally import Tally
from rl_rare.training import tuning
from rl_rare.training.setup import Setup
from rl_rare.training.trainers.gradient import GradientTrainer


def is_done(tally: Tally, previous_bound: float | None, cheap: bool = False) -> bool:
    """Healthy weights are not enough while the force is still finding paths that matter.

    `cheap` says that sampling with these weights costs less than more training.
    """
    if tally.bound is None or weight_warnings(tally) or replacements(tally, previous_bound):
        return False
    settled = _has_settled(tally, previous_bound)
    is_even = cheap or tally.weights.ess > tuning.SUFFICIENT_ESS
    return settled or (is_even and not lagging_forces(tally))


def is_held_back(tally: Tally, previous_bound: float | None) -> bool:
    """Whether the user's features keep the force far from the best, so that paths must branch."""
    if not tally.task.hides_variables or tally.bound is None:
        return False
    if isinstance(tally.forces[0], Grid) and tally.task.system and tally.task.system.particles:
        previous_bound = tally.bound  # a sum over pairs will gain more than further training
    rise = math.inf if previous_bound is None else tally.bound - previous_bound
    return tally.gap > max(tuning.WIDE_GAP, rise / tuning.CLOSING)


def complaint(tally: Tally) -> str:
    """Why a check that is not done asks for more training."""
    if not tally.hits and tally.task.has_target:
        return "no fresh path arrived"
    if lagging_forces(tally, sigmas=2):
        return "the forces do not agree yet"
    return f"fresh paths have uneven weights (ESS {tally.ess:.2g}), which may yet improve"


def is_too_coarse(tally: Tally, previous_bound: float | None) -> bool:
    """Whether paths arrive, but with weights that training on this basis will not even out."""
    if tally.bound is None or tally.weights.nonzero < tally.weights.paths / 4:
        return False
    # In a sum of grids plain weights are uneven however fine it is.
    uneven = tally.task.groups == 1 and bool(weight_warnings(tally))
    stuck = uneven and _has_settled(tally, previous_bound)
    return stuck or tally.gap > tuning.WIDE_GAP * tally.task.groups


def _has_settled(tally: Tally, previous: float | None) -> bool:
    """Each group of directions adds its own share to the bound, and to the variance."""
    bound, rise = tally.bound, tuning.SETTLED * tally.task.groups
    return bound is not None and previous is not None and bound < previous + rise


def branching_check(
    setup: Setup, mixture: Mixture, tally: Tally, previous_bound: float | None, key: int
) -> Tally | None:
    """Populations to judge the forces by, once training has settled.

    The weights' variance adds up over many variables or stiff steps, and no force makes it small.
    """
    can_branch = setup.rule.learns_value and mixture.rollout.can_pause
    can_branch &= setup.settings.estimate.population != 1
    if not (can_branch and _has_settled(tally, previous_bound)):
        return None
    size = tuning.POPULATIONS[-1]
    return Tally(replace(mixture, population=size), key, tuning.LEAST_POPULATIONS * size)


def branches_well(trial: Tally) -> bool:
    even = trial.weights.ess > tuning.AMPLE_ESS and not has_heavy_tail(trial.weights)
    return even and not lagging_forces(trial)


def _outvoted(tally: Tally, previous_bound: float | None) -> list[int]:
    """A lone force that has stopped short of what three or more others each find alone."""
    lagging = lagging_forces(tally, sigmas=2)  # a check has few paths, and a false alarm is cheap
    settled = _has_settled(tally, previous_bound)
    return lagging if settled and len(lagging) == 1 and len(tally.by_force) > 3 else []


def replacements(tally: Tally, previous_bound: float | None) -> dict[int, int]:
    """Forces that failed to learn, each with the one to copy.

    Where several fall short they stay: they are the evidence that routes are easy to miss. So does
    one that alone takes some of the paths that count, since it may be the only sign of a route.
    """
    own, lagging = tally.by_force, lagging_forces(tally, sigmas=2)
    sound = [index for index in range(len(own)) if index not in lagging]
    if not sound:
        return {}
    best = max(sound, key=lambda index: own[index].ess)
    few = tuning.FAILED_SHARE * own[best].nonzero
    failed = [index for index in range(len(own)) if own[index].nonzero < few]
    idle = tally.sole_shares < tuning.NEGLIGIBLE
    return {index: best for index in failed + _outvoted(tally, previous_bound) if idle[index]}


def mend(trainers: Sequence[GradientTrainer], tally: Tally, previous_bound: float | None) -> None:
    """Restart the forces that failed from the best one, and refine a grid that is too coarse."""
    for index, best in replacements(tally, previous_bound).items():
        trainers[index].load_state_dict(trainers[best].state_dict())
    # Without a critic, the gap comes from the gradient's noise, which more knots would add to.
    agent = trainers[0].agent
    if agent.has_critic and agent.learns_value and is_too_coarse(tally, previous_bound):
        for trainer in trainers:
            trainer.refine()
