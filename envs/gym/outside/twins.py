"""The test that an env's weights are right.

An action a and a noise ξ may enter a step only as a + noise_scale × ξ. So two episodes with
different noise must go through the same states when their actions make up the difference, and then
their rewards may differ only by their log-weights.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.gym.outside.episodes import Episode, Recipe
from rl_rare.envs.gym.outside.groups import PathGroup

_WIDE = 3  # noise scales; narrower action bounds would seldom let a twin keep up
_LEAD = 8  # steps that a long-time episode runs before its twin joins it
_WRONG_NOISE = (
    'a step does not depend on just action + info["noise_scale"] × info["noise"]. Report the noise '
    "that the step used, and its scale in the action's units. Use no other random numbers, and "
    "clip or scale the action no further than to the action space."
)
_HIDDEN_STATE = ' Also, reset(options={"state": observation}) must restore the whole state.'
_WRONG_REWARD = (
    "its reward is not the log-weight plus a function of the states. With shift = action / "
    "noise_scale, every step's reward must include −Σ shift × (shift / 2 + noise)."
)


def check_twins(group: PathGroup, steps: int, long_time: bool) -> None:
    idle = np.zeros((steps, 1, *group.action_space.shape))
    first = Recipe(1).play(group, idle)
    lead = min(_LEAD, len(first.noises) - 1) if long_time else 0
    recipe, second = _from_the_same_start(group, first, lead, long_time)
    if long_time:  # an episode may be truncated at any step
        first = first.head(lead + len(second.noises))
    gap = first.noise_scale * (second.noises - first.noises[lead:]) / 2
    space = group.action_space
    reach = np.minimum(-space.low, space.high)
    narrow = (reach < _WIDE * first.noise_scale).any()
    share = min(1.0, float((reach / np.abs(gap[0])).min())) if narrow else 1.0
    actions = np.clip(share * gap, -reach, reach)
    one = Recipe(1).play(group, np.concatenate([np.zeros((lead, *gap.shape[1:])), actions]))
    other = recipe.play(group, -actions)
    if long_time:
        common = min(len(one.noises) - lead, len(other.noises))
        first, one = first.head(lead + common), one.head(lead + common)
        second, other = second.head(common), other.head(common)
        gap, actions = gap[:common], actions[:common]
    if not (
        np.array_equal(one.noises, first.noises) and np.array_equal(other.noises, second.noises)
    ):
        raise InputError('info["noise"] or the length of an episode depends on the action.')
    apart = one.observations[lead + 1 :] - other.observations[1:]
    excess = one.excess[lead:] - other.excess
    moves = np.diff(first.observations, axis=0)
    usual = np.median(np.abs(moves), axis=(0, 1)) + 1e-300
    if narrow:
        # The first step is linear in the action, so a share of the action tells what all would do.
        idly = first.observations[lead + 1] - second.observations[1]
        errors = np.abs(idly + (apart[0] - idly) / share) / usual
        idle_excess = first.excess[lead] - second.excess[0]
        wrong_states = np.median(errors, axis=0).max() > 0.05
        wrong_reward = np.median(np.abs(idle_excess + (excess[0] - idle_excess) / share)) > 0.1
    else:
        rounding = 4 * np.finfo(np.float32).eps * np.abs(other.observations[1:])
        errors = (np.maximum(0, np.abs(apart) - rounding) / usual).max(2)
        wrong_states, wrong_reward = _judge(errors, excess, other.excess, (actions == gap).all(2))
    if wrong_states:
        raise InputError(_WRONG_NOISE + _HIDDEN_STATE * long_time)
    if wrong_reward:
        raise InputError(_WRONG_REWARD)


def _from_the_same_start(
    group: PathGroup, first: Episode, lead: int, long_time: bool
) -> tuple[Recipe, Episode]:
    """An episode with other noise, from where the `first` stands after `lead` steps."""
    start, idle = first.observations[lead], np.zeros_like(first.noises[lead:])
    for recipe in [Recipe(2, start)] if long_time else [Recipe(2), Recipe(1, later_key=2)]:
        episode = recipe.play(group, idle)
        same_start = np.allclose(episode.observations[0], start, rtol=1e-6, atol=1e-12)
        if same_start and not np.array_equal(episode.noises[0], first.noises[0]):
            return recipe, episode
    if long_time:
        raise InputError(
            'with no horizon, reset(seed=..., options={"state": observation}) must start from that '
            "observation, so that paths can be carried on and saved."
        )
    raise InputError("with a random start, it must draw all its random numbers from np_random.")


def _judge(errors: Array, excess: Array, size: Array, unclipped: Any) -> tuple[bool, bool]:
    """Whether the states differ, and the rewards. Twins that chaos slowly parts are let go."""
    before = np.vstack([np.zeros_like(errors[:1]), errors[:-1]])
    together = np.logical_and.accumulate(unclipped & (before < 1e-2))
    slack = 1e-3 + (1e-4 + 10 * errors) * np.abs(size).max(1, keepdims=True)
    return (
        bool((together & (errors > 1e-3 + 10 * before)).any()),
        bool((together & (np.abs(excess) > slack)).any()),
    )
