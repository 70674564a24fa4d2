"""What every problem has. It judges states after the steps are made, so no dynamics knows of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.forces.model import Model


class Endings(NamedTuple):
    """How each path fared in a stretch of steps."""

    lived: Indices  # the steps that it took, the one that ended it included
    over: Mask
    hit: Mask


@dataclass(frozen=True, eq=False)
class Problem:
    """A subclass overrides `stops`, `hit` and `earned`, whose states are (rows, state).

    A path's term in the estimate is hit × exp(log-weight − bias × O).
    """

    model: Model | None  # None for an outside env, which ends and rewards its own paths
    dt: float
    steps: int | None = None  # at which every path ends
    lead: int = 0  # the steps of equilibration among them, in which nothing is tested or counted

    kind: ClassVar[str] = "finite"  # or "long" or "passage": which way of learning it takes
    has_hits: ClassVar[bool] = True  # if not, every path counts, weighted by exp(−sO)
    stops_early: ClassVar[bool] = False

    def stops(self, states: Array, t: Array) -> Mask:
        """Whether paths end in these states before the horizon."""
        raise NotImplementedError

    def hit(self, states: Array, t: Array) -> Mask:
        """Whether paths that have ended in these states count."""
        return np.ones(len(states), bool)

    def earned(self, states: Array, t: Array, hit: Mask) -> Array:
        """What O gains at the end."""
        return hit.astype(np.float64)

    def running(self, states: Array) -> Array | None:
        """What O gains by a step into these states, beside the system's A dt + B·dx."""
        return None

    def bias(self, s: float | None) -> float:
        """Hits are counted whatever s is, since their probability gives the CGF at every s."""
        return 0.0 if self.has_hits else s or 0.0

    def time(self, clocks: Indices) -> Array:
        """The system's t after so many steps."""
        return np.maximum(0, clocks - self.lead) * self.dt

    def holds(self, condition: str, states: Array, t: Array) -> Mask:
        if self.model is None or not self.model.has(condition):
            return np.zeros(len(states), bool)
        return self.model.holds(condition, states, t)

    def settle(self, states: Array, clocks: Indices, observables: Array) -> Endings:
        """Find where paths end, and add what they earn to `observables` (steps, paths).

        `states` (steps, state, paths) are those after each step, and `clocks` count the steps
        before the first. What follows a path's end is left for the caller to discard.
        """
        steps, size, paths = states.shape
        lived, over = np.full(paths, steps), clocks + steps == self.steps
        if self.lead:
            observables[clocks + np.arange(steps)[:, None] < self.lead] = 0.0
        if self.stops_early:
            rows, t = states.transpose(1, 0, 2).reshape(size, -1).T, np.zeros(1)
            after = clocks + np.arange(1, steps + 1)[:, None] if self.steps else None
            stopped = self.stops(rows, t if after is None else self.time(after.ravel()))
            stopped = stopped.reshape(steps, paths)
            stopped = stopped if after is None else stopped & (after > self.lead)
            early = stopped.any(0)
            lived[early] = stopped[:, early].argmax(0) + 1
            over |= early
            if (gains := self.running(rows)) is not None:
                observables += np.where(stopped, 0.0, gains.reshape(steps, paths))
        hit, (ended,) = np.zeros(paths, bool), over.nonzero()
        if len(ended):
            last, t = states[lived[ended] - 1, :, ended], self.time((clocks + lived)[ended])
            t = t[0] if (t == t[0]).all() else t  # a torch function may expect one time
            hit[ended] = self.hit(last, t)
            observables[lived[ended] - 1, ended] += self.earned(last, t, hit[ended])
        return Endings(lived, over, hit)
