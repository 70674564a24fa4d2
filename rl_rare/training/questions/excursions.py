"""Undriven paths that are followed until they are in reach, or back in the core of a well."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.problems.legs import Region
from rl_rare.envs.storage import stored
from rl_rare.estimates.partial import Pieces
from rl_rare.training.pilot import Pilot

_LANES, _CALL_STEPS = 128, 2**13  # paths and steps in a call: they outweigh Python, and stay cached
_JOB = 512  # paths, most of which find full lanes


@stored("Excursions")
@dataclass(frozen=True)
class Excursions:
    arrived: Mask
    lost: Mask  # cut off before they ended
    steps: Array
    ancestors: Indices  # paths of different ones are independent

    @classmethod
    def follow(
        cls, pilot: Pilot, home: Region, starts: Array, key: int, steps: float
    ) -> Excursions:
        """`starts` is (state, paths). Together they may take so many `steps`."""
        count = starts.shape[1]
        groups = np.array_split(np.arange(count), 2 * math.ceil(count / _JOB / 2))

        def job(number: int) -> Excursions:
            own = groups[number]
            ends = _wait(pilot, home, starts[:, own], noise_key(key, number), steps / len(groups))
            return cls(*ends, own)

        done: Pieces[Excursions] = Pieces()
        jobs = partial(pilot.setup.workers.stream, job, range(len(groups)))
        pilot.setup.partial_sums.add_up(f"{key} {count} {steps}", done, jobs)
        return cls.joined(done.parts)

    @classmethod
    def joined(cls, parts: list[Excursions]) -> Excursions:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def variance(self, terms: Array) -> float:
        """Of the mean of a number for each path."""
        sums = np.bincount(np.unique(self.ancestors, return_inverse=True)[1], terms - terms.mean())
        return float(sums @ sums) / len(terms) ** 2


def _wait(
    pilot: Pilot, home: Region, starts: Array, key: int, allowance: float
) -> tuple[Mask, Mask, Array]:
    """The core is looked at only between calls, in which a path could seldom escape again."""
    assert pilot.task.system is not None
    arrived = pilot.task.system.model.holds("reach", starts.T, 0.0)
    lost, steps = ~arrived & ~home(starts.T), np.zeros(starts.shape[1])
    (queue,) = np.nonzero(lost)
    numbers, states, turn = queue[:0], starts[:, :0], 0
    while len(numbers) + len(queue) and steps.sum() < allowance:
        pilot.setup.workers.heed_stop()
        new, queue = np.split(queue, [_LANES - len(numbers)])
        numbers, states = np.append(numbers, new), np.hstack([states, starts[:, new]])
        # Vector instructions take paths by eights, so a few more cost less than a remainder.
        padded = states[:, np.arange(8 * math.ceil(len(numbers) / 8)) % len(numbers)]
        length, turn = _CALL_STEPS // padded.shape[1], turn + 1
        walkers, own_key = Walkers.at(padded), noise_key(key, turn)
        later = pilot.setup.rollout.advance(pilot.undriven, own_key, walkers, length)[1]
        later = later[: len(numbers)]
        going = later.alive & ~home(later.states.T)
        arrived[numbers], lost[numbers] = later.hit, going
        steps[numbers] += later.clocks
        numbers, states = numbers[going], later.states[:, going]
    return arrived, lost, steps
