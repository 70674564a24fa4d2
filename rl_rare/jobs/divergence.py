"""Whether training lost a force that it once had, judged from the run's own learning curves.

Any force's mean return, −s⟨O⟩ − KL, is a lower bound on the CGF, and with a target its cost,
(KL + ln 2) / (hit fraction), is an upper bound on −ln p. Neither depends on a stage's own reward,
so forces from all stages can be compared. Training has diverged if its last force is clearly worse
than an earlier one on both counts. Without a target, the cost is the KL.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.jobs.loop import Row

_STRETCH = 5  # rows that are averaged to judge one force
_SPREADS = 3.0  # of a stretch's rows: a smaller fall in the return may be noise
_COLLAPSE = 3.0  # a rise in cost beyond what noisy gradients add; MCR's doubles as it wanders
_BURST = 5.0  # a rise in the value's error that marks an instability; noise gives about 2
_LASTING = 1.25  # a rise in cost that shows that such an instability has not healed


def divergence_warnings(history: Sequence[Row], s: float | None) -> list[str]:
    """With no s there is no return to compare, as in first passage, whose paths start anywhere."""
    # Heated paths belong to another system.
    rows = [row for row in history if row.get("learning/heat", 1) == 1]
    rows = rows[len(rows) % _STRETCH :]
    if s is None or len(rows) < 2 * _STRETCH:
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


def _curve(rows: Sequence[Row], *tags: str) -> Array:
    """The first of these tags that a row has, or NaN, as (stretch, row)."""
    values = [next((row[tag] for tag in tags if tag in row), math.nan) for row in rows]
    return np.reshape(values, (-1, _STRETCH))
