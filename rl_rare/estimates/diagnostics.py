"""Reasons to doubt a probability or a CGF, each with what to do about it."""

from __future__ import annotations

import math

from rl_rare.estimates.tally import Tally
from rl_rare.estimates.weights import Weights
from rl_rare.result import Result

_TRAIN_LONGER = "Train for longer (resume= with a larger updates=)."
FEW_HITS = 100
# The effective share and number of the terms. Those of populations are sums, so fewer will do.
# But a sum of many that still scatters widely shows a value too poor to find the paths that matter.
_LEAST_EFFECTIVE = {"paths": (0.02, 200), "populations": (0.2, 40)}


def weight_warnings(tally: Tally) -> list[str]:
    weights = tally.weights
    if not weights.nonzero:
        return [
            f"None of {tally.paths} paths hit the target, so there is no estimate. "
            f"{_TRAIN_LONGER} If that fails, check the target and the guide."
        ]
    warnings = []
    if tally.task.has_target and tally.hits < FEW_HITS:
        warnings.append(
            f"Only {tally.hits} of {tally.paths} paths hit the target, too few for a "
            f"sound error bar. {_TRAIN_LONGER}"
        )
    effective = weights.ess * weights.paths
    unit = "populations" if tally.population > 1 else "paths"
    least_share, fewest = _LEAST_EFFECTIVE[unit]
    if weights.ess < least_share or effective < fewest:
        warnings.append(
            f"The effective sample size is low: {effective:.0f} of {weights.paths} {unit}. The "
            f"estimate may be too low and its error bar too small. {_TRAIN_LONGER} Where few "
            "paths were drawn, raise estimate.paths."
        )
    if has_heavy_tail(weights):
        warnings.append(
            f"The weights have a heavy tail (Pareto k = {weights.pareto_k():.2f}): paths that "
            f"matter are seldom drawn, so the estimate may be too low. {_TRAIN_LONGER}"
        )
    return warnings


def has_heavy_tail(weights: Weights) -> bool:
    """A steep tail matters only if it also carries a visible share of a visible variance."""
    k = weights.pareto_k()
    return k is not None and k > 0.7 and weights.top_share > 0.01 and weights.ess < 0.8


def lagging_forces(tally: Tally, sigmas: float = 4.0) -> list[int]:
    """The forces whose own estimates fall clearly short of the mixture's."""
    whole = tally.weights
    return [
        index
        for index, own in enumerate(tally.by_force)
        if own.paths
        and (
            not own.nonzero
            or whole.log_mean - own.log_mean
            > max(0.2, sigmas * math.hypot(own.stderr, whole.stderr))
        )
    ]


def disagreement_warnings(tally: Tally) -> list[str]:
    if not (tally.weights.nonzero and lagging_forces(tally)):
        return []
    alone = ", ".join(f"{own.log_mean:.2f}" if own.nonzero else "no hits" for own in tally.by_force)
    return [
        f"The forces disagree: alone they give {alone}. Some miss a route that others take. The "
        "estimate counts every route that one of them found, but there may be more. "
        "Train again with more forces (training.forces)."
    ]


def cut_off_warnings(share: float, stderr: float) -> list[str]:
    if share < stderr / 4:
        return []
    return [
        f"Walkers that held {share:.2g} of the weight were cut off before they ended, so the "
        "estimate may be off by that much or more. Look in the report's paths for a trap, or for a "
        "way out to infinity."
    ]


def cgf_warnings(result: Result) -> list[str]:
    """At s > 0 a likely target's CGF rests on 1 − p, which the error of p can swamp."""
    if result.log_prob is None or (result.s or 0.0) <= 0 or (result.cgf_stderr or 0.0) < 0.2:
        return []
    return [
        f"At s = {result.s:g} the CGF rests on the paths that miss the target, and these are too "
        "rare to give it or its error bar. ln p is not affected. Make the opposite condition the "
        "target, and reverse the sign of s: the CGF is then that run's, less s."
    ]
