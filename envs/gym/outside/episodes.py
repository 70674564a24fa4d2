"""Whole episodes of an outside env, for the checker to examine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.dynamics import control as dynamics
from rl_rare.envs.errors import InputError
from rl_rare.envs.gym.outside.groups import PathGroup, Transition
from rl_rare.envs.numerics.noise import noise_key

UNEQUAL_LENGTHS = (
    "its episodes differ in length. Every one must be terminated at the horizon and no sooner, "
    "even after it has reached the target."
)
VARYING_SCALE = (
    'info["noise_scale"] changes. It must be the same positive numbers for every step and path.'
)


def seeds_of(key: int, paths: range) -> list[int]:
    """32 bits, which any generator takes."""
    return [noise_key(key, path) >> 32 for path in paths]


def excess_reward(step: Transition, actions: Array) -> Array:
    """The reward less the log-weight, which is −s times the step's change in O."""
    return np.asarray(
        step.reward - dynamics.log_weight(actions / step.noise_scale, step.noise).sum(1)
    )


@dataclass(frozen=True)
class Episode:
    observations: Array  # (steps + 1, paths, observation)
    noises: Array  # (steps, paths, action)
    excess: Array  # (steps, paths)
    last: Transition

    @property
    def noise_scale(self) -> Array:
        return np.broadcast_to(self.last.noise_scale[0], self.noises.shape[2:]).copy()

    def head(self, steps: int) -> Episode:
        """At most its first so many steps."""
        observations = self.observations[: steps + 1]
        return Episode(observations, self.noises[:steps], self.excess[:steps], self.last)


@dataclass(frozen=True)
class Recipe:
    """What fixes an episode's start and its noise."""

    key: int
    states: Array | None = None
    later_key: int | None = None  # replaces the random state after the reset

    def play(self, group: PathGroup, actions: Array) -> Episode:
        """Apply `actions` (steps, paths or 1, action) until they or the episode end."""
        paths, space = range(group.size), group.action_space
        observations, noises, excess = [group.reset(seeds_of(self.key, paths), self.states)], [], []
        if self.later_key is not None:
            group.reseed(seeds_of(self.later_key, paths))
        scale = None
        for action in actions:
            applied = np.broadcast_to(action, (group.size, *space.shape)).astype(space.dtype)
            step = group.step(applied.copy())
            scale = step.noise_scale[0] if scale is None else scale
            _check_step(step, group, scale)
            observations.append(step.observation)
            noises.append(step.noise)
            excess.append(excess_reward(step, applied))
            if step.terminated.any() or step.truncated.any():
                break
        return Episode(np.array(observations), np.array(noises), np.array(excess), step)


def _check_step(step: Transition, group: PathGroup, scale: Array) -> None:
    (size,), (observed,) = group.action_space.shape, group.observation_space.shape
    if step.noise.shape[1] != size or step.noise_scale.shape[1] not in (1, size):
        raise InputError(
            f'info["noise"] needs {size} numbers, one for each of the action\'s, and '
            'info["noise_scale"] as many or one.'
        )
    if step.observation.shape[1] != observed:
        raise InputError(f"its observations do not have the space's {observed} numbers.")
    if not all(np.isfinite(x).all() for x in (step.observation, step.reward, step.noise, scale)):
        raise InputError("an observation, a reward or the noise is not finite. Is dt too large?")
    if not ((scale > 0).all() and (step.noise_scale == scale).all()):
        raise InputError(VARYING_SCALE)
    if step.terminated.any() != step.terminated.all():
        raise InputError(UNEQUAL_LENGTHS)
