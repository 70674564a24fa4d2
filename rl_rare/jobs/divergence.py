"""Whether training diverged or has yet to converge, judged from the run's own learning curves.

Any force's mean return, −s⟨O⟩ − KL, is a lower bound on the CGF, and with a target its cost,
(KL + ln 2) / (hit fraction), is an upper bound on −ln p. Neither depends on a stage's own reward,
so forces from all stages can be compared. Training has diverged if its last force is clearly worse
than an earlier one on both counts. Without a target, the cost is the KL.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.jobs.loop import Row

_STRETCH = 5  # rows that are averaged to judge one force
_SPREADS = 3.0  # of a stretch's rows: a smaller fall in the return may be noise
_COLLAPSE = 3.0  # a rise in cost beyond what noisy gradients add; MCR's doubles as it wanders
_BURST = 5.0  # a rise in the value's error that marks an instability; noise gives about 2
_LASTING = 1.25  # a rise in cost that shows that such an instability has not healed
# The least changes that matter. An excess of 1 in the KL costs an estimate e times as many paths.
_DRIFTS = {"KL": ("paths/kl", 1.0), "hit fraction": ("paths/hit_fraction", 0.1)}
_DRIFT_ERRORS = 4.0  # standard errors, within which a change may be noise


def with_training_warnings(
    warnings: list[str], history: Sequence[Row], s: float | None
) -> list[str]:
    """A force that is still changing is no fault by itself, but it explains a doubtful estimate."""
    if s is None:  # there is no return to compare, as in first passage, whose paths start anywhere
        return warnings
    if diverged := divergence_warnings(history, s):
        return diverged + warnings
    return warnings and warnings + drift_warnings(history)


def divergence_warnings(history: Sequence[Row], s: float) -> list[str]:
    rows = _unheated(history)
    rows = rows[len(rows) % _STRETCH :]
    if len(rows) < 2 * _STRETCH:
        return []
    kl, hits = _curve(rows, "paths/kl", "paths/kl_rate"), _curve(rows, "paths/hit_fraction")
    observable = _curve(rows, "paths/hit_fraction", "paths/observable", "paths/mean_observable")
    value_error = _curve(rows, "learning/value_error")
    returns, cost = -s * observable - kl, kl.mean(1)
    if has_target := not np.isnan(hits).any():
        with np.errstate(divide="ignore"):
            cost = (cost + math.log(2)) / hits.mean(1)
    fall = returns.mean(1) - returns[-1].mean()
    largest_since = np.maximum.accumulate(value_error.max(1)[::-1])[::-1]
    collapsed = (fall > _SPREADS * returns.std(1, ddof=1)) & (cost[-1] > _COLLAPSE * cost)
    unhealed = (largest_since > _BURST * value_error.mean(1)) & (cost[-1] > _LASTING * cost)
    better = np.flatnonzero((fall > 0) & (collapsed | unhealed))
    if not len(better):
        return []
    best = better[fall[better].argmax()]
    change = f"the KL went from {kl[best].mean():.3g} to {kl[-1].mean():.3g}"
    if has_target:
        change += f", and the hit fraction from {hits[best].mean():.2f} to {hits[-1].mean():.2f}"
    return [
        f"Training diverged: after update {rows[(best + 1) * _STRETCH - 1]['update']} {change}. "
        "The last force is worse than that one was, and training for longer mends this only "
        "slowly. Start again with another seed, or with a smaller training.value_rate or "
        "training.force_rate."
    ]


def drift_warnings(history: Sequence[Row]) -> list[str]:
    """Whether the KL or the hit fraction differs between the last stage's last two quarters."""
    last_stage = takewhile(lambda row: row["stage"] == history[-1]["stage"], reversed(history))
    rows = [row for row in _unheated(list(last_stage)[::-1]) if "paths/kl" in row]
    if (quarter := len(rows) // 4) < _STRETCH:
        return []
    for name, (tag, least) in _DRIFTS.items():
        curve = np.reshape([row.get(tag, 0.0) for row in rows[-2 * quarter :]], (2, quarter))
        before, after = curve.mean(1)
        # From neighbouring rows, so that the drift itself does not count as noise.
        stderr = math.sqrt(np.diff(curve).var() / quarter)
        if abs(after - before) > max(least, _DRIFT_ERRORS * stderr):
            return [
                f"Training has not converged: the {name} went from {before:.4g} to {after:.4g} "
                "between the last two quarters of the last stage. Noisy gradients can leave a "
                "costly force that takes very long to unlearn. If training for longer does not "
                "help, try another seed, or the default agent and preset."
            ]
    return []


def _unheated(rows: Sequence[Row]) -> list[Row]:
    """Heated paths belong to another system."""
    return [row for row in rows if row.get("learning/heat", 1) == 1]


def _curve(rows: Sequence[Row], *tags: str) -> Array:
    """The first of these tags that a row has, or NaN, as (stretch, row)."""
    values = [next((row[tag] for tag in tags if tag in row), math.nan) for row in rows]
    return np.reshape(values, (-1, _STRETCH))
