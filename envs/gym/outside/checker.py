"""Reading an outside env's task from its episodes, and refusing one that breaks the contract."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv

from rl_rare.envs.arrays import Array
from rl_rare.envs.definition.entries import about
from rl_rare.envs.errors import InputError
from rl_rare.envs.gym.outside.episodes import UNEQUAL_LENGTHS, Episode, Recipe
from rl_rare.envs.gym.outside.groups import Copies, EnvPool, PathGroup, Vector
from rl_rare.envs.gym.outside.twins import check_twins
from rl_rare.envs.problems.horizon import Observable, Target
from rl_rare.envs.problems.no_horizon import LongTime
from rl_rare.envs.system import System
from rl_rare.envs.task import Task

_PATHS = 8
_SHORT, _LONGEST = 128, 100_000  # steps: of a trial episode, and of any horizon
_NORMALS = 20_000  # enough to see a variance that is 5% off


def check_env(env: Any) -> str:
    """Check a Gymnasium id, an env or a function that makes one, and say what was found.

    Raises InputError with what is missing or would make the weights wrong.
    """
    if isinstance(env, gymnasium.Env | VectorEnv):
        name = type(env.unwrapped).__name__
        with _blaming(name):
            task = _examine(Vector(env) if isinstance(env, VectorEnv) else Copies([env]), name)
    else:
        task = open_env(env)[1]
    horizon = f"{task.steps} steps" if task.steps else "no horizon"
    return (
        f"{task.name} keeps the contract: a state of {task.state_size}, a force of "
        f"{task.force_size}, dt = {task.dt:g}, {horizon}, and "
        f"{'a target' if task.has_target else 'an observable'}."
    )


def open_env(source: str | Callable[..., Any]) -> tuple[EnvPool, Task]:
    """Its groups and its task, once it has passed."""
    with _blaming(source if isinstance(source, str) else "The env"):
        pool = EnvPool(source)
    with _blaming(pool.name):
        group = pool.take(_PATHS)
        task = _examine(group, pool.name)
        if isinstance(group, Copies):
            _check_isolated(group, pool.take(1))
        pool.give_back(group)
    return pool, task


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    with about(name):
        try:
            yield
        except InputError:
            raise
        except (gymnasium.error.UnregisteredEnv, ModuleNotFoundError) as error:
            raise InputError(
                f"{str(error).rstrip('.')}. An id is my_module:MyEnv-v0, where my_module can be "
                "imported and calls gymnasium.register."
            ) from error
        except Exception as error:
            raise InputError(f"making or stepping it raised {error!r}.") from error


def _examine(group: PathGroup, name: str) -> Task:
    _check_spaces(group)
    attributes = _attributes(group)
    first, again, second = (_idle(group, key, _SHORT) for key in (1, 1, 2))
    if not np.array_equal(first.observations, again.observations):
        raise InputError(
            "the same seed gave two different episodes. Call super().reset(seed=seed), and draw "
            "all random numbers from self.np_random."
        )
    if np.array_equal(first.noises, second.noises):
        raise InputError("two seeds gave the same noise. Call super().reset(seed=seed).")
    whole = _idle(group, 1, _LONGEST) if _has_clock(first, second) else None
    _check_ending(whole or first, whole is not None)
    steps = len((whole or first).noises)
    _check_noise(group, steps, long_time=whole is None)
    check_twins(group, steps, long_time=whole is None)
    return _task(group, name, whole or first, whole is not None, attributes)


def _idle(group: PathGroup, key: int, steps: int) -> Episode:
    return Recipe(key).play(group, np.zeros((steps, 1, *group.action_space.shape)))


def _check_spaces(group: PathGroup) -> None:
    for role, space in (("observation", group.observation_space), ("action", group.action_space)):
        if not (isinstance(space, Box) and len(space.shape) == 1 and space.dtype in ("f4", "f8")):
            raise InputError(f"its {role} space must be a flat Box of floats, not {space}.")
    if not ((group.action_space.low < 0) & (group.action_space.high > 0)).all():
        raise InputError("its action is an added force, so the bounds must lie either side of 0.")


def _has_clock(*episodes: Episode) -> bool:
    """Whether the observation's last entry rises evenly from zero, whatever the noise."""
    tick = episodes[0].observations[1, 0, -1]
    return bool(tick > 0) and all(
        np.allclose(times.T, tick * np.arange(len(times)), rtol=1e-4, atol=0)
        for times in (episode.observations[..., -1] for episode in episodes)
    )


def _check_ending(episode: Episode, finite_time: bool) -> None:
    last = episode.last
    if finite_time and not last.terminated.all():
        raise InputError(
            f"its observation ends with the time, but it was not terminated after "
            f"{len(episode.noises)} steps. A horizon is `terminated`, never just `truncated`; "
            "max_episode_steps must not be below it. With no horizon, leave the time out."
        )
    if not finite_time and (last.terminated.any() or last.hit is not None):
        raise InputError("with a horizon, the observation's last entry must be the time, from 0.")


def _check_noise(group: PathGroup, steps: int, long_time: bool) -> None:
    """Each test allows 6 standard errors, which a sound env exceeds once in 10⁸ times."""
    episodes: list[Episode] = []
    while len(episodes) * steps * group.size * group.action_space.shape[0] < _NORMALS:
        episodes.append(_idle(group, 3 + len(episodes), steps))
        if len(episodes[-1].noises) != steps and not long_time:
            raise InputError(UNEQUAL_LENGTHS)
        steps = len(episodes[-1].noises)  # with no horizon, truncation may come at any step
    x = np.array([each.noises[:steps] for each in episodes])  # (episodes, steps, paths, components)
    each = x.reshape(-1, x.shape[3])
    if _is_off(each) or _is_off((each**2 - 1) / 2**0.5) or _is_off((x.ravel() ** 2 - 1) / 2**0.5):
        raise InputError(
            f'info["noise"] must be unit normals, but has mean {x.mean():.2g} and standard '
            f"deviations from {each.std(0).min():.3g} to {each.std(0).max():.3g}. Put all its "
            'scale into info["noise_scale"].'
        )
    if _is_off((x.ravel() ** 4 - 6 * x.ravel() ** 2 + 3) / 24**0.5):
        raise InputError('info["noise"] has unit variance, but is not normally distributed.')
    for axis, between in enumerate(("episodes", "steps", "paths", "components")):
        along = np.moveaxis(x, axis, 0)
        if len(along) > 1 and _is_off((along[1:] * along[:-1]).ravel()):
            raise InputError(f'info["noise"] must be independent, but repeats between {between}.')


def _is_off(samples: Array) -> bool:
    """Whether any column, which should have mean 0 and variance 1, clearly has another mean."""
    return bool((np.abs(samples.mean(0)) > 6 / math.sqrt(len(samples))).any())


def _check_isolated(several: PathGroup, one: PathGroup) -> None:
    together, alone = (_idle(group, 1, 4).observations[:, 0] for group in (several, one))
    if not np.array_equal(together, alone):
        raise InputError(
            "its copies share their state or their random numbers. Keep the state in the instance, "
            "and draw from self.np_random."
        )


def _attributes(group: PathGroup) -> dict[str, Any]:
    """The optional ones, read before any step could change them."""
    if isinstance(system := group.attribute("system"), System):  # one of ours, perhaps wrapped
        periodic = [axis for axis, cell in enumerate(system.cells) if cell]
        guide = system.guide if len(system.guide or ()) >= system.dimension else None
        return {"dt": system.dt, "s": system.s, "guide": guide, "periodic": periodic}
    found = {name: group.attribute(name) for name in ("dt", "s", "guide", "periodic")}
    for name, value in found.items():
        array = np.asarray(0 if value is None else value)
        listed = name in ("guide", "periodic")
        if array.dtype.kind not in "iuf" or array.ndim > listed or not np.isfinite(array).all():
            wanted = "a list of numbers" if listed else "a number"
            raise InputError(f"its attribute {name} must be {wanted}, not {value!r}.")
    return found


def _task(
    group: PathGroup, name: str, episode: Episode, finite_time: bool, given: dict[str, Any]
) -> Task:
    size, space = episode.observations.shape[2] - finite_time, group.action_space
    dt = float(f"{episode.observations[1, 0, -1]:.7g}") if finite_time else given["dt"]
    if dt is None or dt <= 0:
        raise InputError(
            "with no horizon it needs a positive attribute dt, the time that a step takes. With a "
            "horizon, the observation's last entry must be the time, from 0."
        )
    has_target = episode.last.hit is not None
    guide = None if given["guide"] is None else tuple(np.ravel(given["guide"]).astype(float))
    if size < 1 or len(guide or ()) > size:
        raise InputError(f"its state has {size} numbers. It needs some, and a guide has no more.")
    s = None if given["s"] is None else float(given["s"])
    kind = Target if has_target else Observable if finite_time else LongTime
    return Task(
        name=name,
        state_names=tuple(f"x{axis}" for axis in range(size)),
        cells=_cells(group.observation_space, size, given["periodic"]),
        noise_scale=episode.noise_scale,
        dt=float(dt),
        problem=kind(None, float(dt), len(episode.noises) if finite_time else None),
        s=1.0 if s is None and not has_target else s,
        system=None,
        guide=guide,
        action_space=space,
        thread_safe=group.attribute("thread_safe") is True,
    )


def _cells(space: Box, size: int, periodic: Any) -> tuple[tuple[float, float] | None, ...]:
    axes = [] if periodic is None else np.ravel(periodic).tolist()
    bounded = space.bounded_below & space.bounded_above
    if not all(axis in range(size) and bounded[int(axis)] for axis in axes):
        raise InputError("periodic must list indices of the state whose bounds are one period.")
    return tuple(
        (float(space.low[axis]), float(space.high[axis])) if axis in axes else None
        for axis in range(size)
    )
