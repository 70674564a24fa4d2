"""The paths of an estimate, which branch where a trial shows that to be cheaper.

Whether they branch and how many there are follows from other paths, since stopping on the
estimate's own would bias it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from rl_rare.agents.approximators.base import Approximator
from rl_rare.envs.errors import InputError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.estimates.diagnostics import weight_warnings
from rl_rare.estimates.mixture import Mixture
from rl_rare.estimates.tally import Tally
from rl_rare.training import tuning
from rl_rare.training.budget import Budget
from rl_rare.training.setup import BRANCHING, ESTIMATE, Setup


def final_tally(
    setup: Setup,
    budget: Budget,
    mixture: Mixture,
    check: Tally,
    labels: tuple[int, ...],
    importance: float = 1.0,
    share: float = 1.0,
    others: Sequence[Approximator] = (),
) -> Tally:
    """The paths may take this `share` of what all legs may.

    `others` are forces that may suit branching better than the mixture's, and are preferred. If
    the `check` has branched, it was their trial.
    """
    asked, given = setup.settings.estimate.paths, setup.settings.estimate.population
    if (given or 1) > 1 and not mixture.rollout.can_pause:
        raise InputError("An outside env's episodes cannot branch. Leave out estimate.population.")
    key, preferred = noise_key(setup.settings.seed, ESTIMATE, *labels), list(others)
    if given and asked:
        forces = preferred if preferred and given > 1 else mixture.forces
        mixture = replace(mixture, population=given, forces=forces)
        least = min(asked, tuning.FEW_POPULATIONS * given)
        paths = max(least, budget.estimate_paths(check, importance))
        return Tally(mixture, key, paths, setup.partial_sums)
    each = mixture.length if others else check.steps / check.paths
    in_time = max(share, tuning.NEGLIGIBLE) * budget.steps_in_time / each
    in_time /= 1 if setup.task.steps else 2  # the other half of the time is the undriven paths'
    if check.population > 1 and others and not (given or asked):
        best, chosen = check, replace(mixture, forces=preferred, population=_size(check, in_time))
    else:
        wanted = budget.estimate_paths(check, importance)
        sizes = (
            [given]
            if given
            else tuning.POPULATIONS * bool(others or _may_gain(setup, mixture, check, wanted))
        )
        most = min(in_time / 2, budget.usual_steps / each)  # a trial must leave time for the rest
        best, chosen = _best_trial(setup, mixture, check, labels, preferred, sizes, most)
    paths = budget.estimate_paths(best, importance, share)
    if not asked:
        paths = int(min(paths, max(in_time, check.paths)))
    if best.population > 1 and not asked:
        paths = max(paths, tuning.LEAST_POPULATIONS * chosen.population)
    return Tally(chosen, key, paths, setup.partial_sums)


def _size(trial: Tally, most_paths: float) -> int:
    """Populations that scatter widely hide a tail, and larger ones cost no more for their error."""
    larger = trial.population * tuning.POPULATIONS[1] // tuning.POPULATIONS[0]
    grows = trial.weights.ess < tuning.AMPLE_ESS and tuning.LEAST_POPULATIONS * larger < most_paths
    return larger if grows else trial.population


def _may_gain(setup: Setup, mixture: Mixture, check: Tally, wanted: int) -> bool:
    """Trials of branching would take more paths than a small, healthy estimate does."""
    has_value = setup.rule.learns_value or not setup.task.steps
    uneven = has_value and mixture.rollout.can_pause and check.ess < tuning.BRANCHING_ESS
    is_large = wanted > tuning.LEAST_POPULATIONS * tuning.POPULATIONS[-1]
    return uneven and bool(setup.settings.estimate.paths or is_large or weight_warnings(check))


def _best_trial(
    setup: Setup,
    mixture: Mixture,
    check: Tally,
    labels: tuple[int, ...],
    others: list[Approximator],
    sizes: Sequence[int],
    most_paths: float,
) -> tuple[Tally, Mixture]:
    asked, given = setup.settings.estimate.paths, setup.settings.estimate.population
    best, chosen = check, mixture
    candidates = [(size, others) for size in sizes[-1:] if others and size > 1]
    for size, forces in candidates + [(size, mixture.forces) for size in sizes]:
        if asked:  # the user's number of paths must fill many whole populations
            most = min(size, asked // tuning.LEAST_POPULATIONS)
            size = max([1, *(each for each in range(16, most + 1) if asked % each == 0)])
        fits = given or tuning.LEAST_POPULATIONS * size < most_paths
        if size > 1 and fits and (best is check or best.weights.ess < tuning.AMPLE_ESS):
            candidate = replace(mixture, population=size, forces=forces)
            key = noise_key(setup.settings.seed, BRANCHING, size + (forces is others), *labels)
            trial = Tally(candidate, key, tuning.LEAST_POPULATIONS * size, setup.partial_sums)
            # Uneven weights hide most of their variance, so their cost is no fair rival.
            is_needed = (given or others) and best is check
            is_needed = bool(is_needed or weight_warnings(best)) and bool(given or trial.hits)
            if is_needed or trial.cost < best.cost * tuning.HIDDEN_VARIANCE ** (best is check):
                best, chosen = trial, candidate
    return best, chosen
