"""Single and vector envs, in any autoreset mode, behind one way of stepping several paths."""

from __future__ import annotations

import inspect
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.envs.registration import find_highest_version, get_env_id, parse_env_id
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.text import quoted

_COPIES = 64  # of a single env, stepped side by side
_INFO = {
    "noise": "the step's unit normals",
    "noise_scale": "the force that a unit normal exerts",
}


class Transition(NamedTuple):
    """One step of each path. Paths are the first axis."""

    observation: Array
    reward: Array
    terminated: Any
    truncated: Any
    noise: Array
    noise_scale: Array
    hit: Any  # None unless every path reports it


class PathGroup(ABC):
    """`size` paths. After an episode's end it must be reset."""

    size: int
    observation_space: Any
    action_space: Any
    natively_batched = False

    @abstractmethod
    def reset(self, seeds: Sequence[int], states: Array | None = None) -> Array:
        """One seed for each path."""

    @abstractmethod
    def step(self, actions: Array) -> Transition: ...

    @abstractmethod
    def reseed(self, seeds: Sequence[int]) -> None:
        """Replace the random state in the middle of an episode."""

    @abstractmethod
    def attribute(self, name: str) -> Any:
        """None if the env has none of that name."""

    def _rows(self, values: Any) -> Array:
        return _floats(values).reshape(self.size, -1)


class Copies(PathGroup):
    def __init__(self, envs: list[Any]) -> None:
        self._envs, self.size = envs, len(envs)
        self.observation_space, self.action_space = envs[0].observation_space, envs[0].action_space

    def reset(self, seeds: Sequence[int], states: Array | None = None) -> Array:
        options = [None] * self.size if states is None else [{"state": x.copy()} for x in states]
        starts = zip(self._envs, seeds, options, strict=True)
        return self._rows([env.reset(seed=seed, options=given)[0] for env, seed, given in starts])

    def step(self, actions: Array) -> Transition:
        steps = [env.step(action) for env, action in zip(self._envs, actions, strict=True)]
        observations, rewards, terminated, truncated, infos = zip(*steps, strict=True)
        _require_noise(infos[0])
        noise, scale = (self._rows([info[name] for info in infos]) for name in _INFO)
        hits = [info["hit"] for info in infos if "hit" in info]
        return Transition(
            self._rows(observations),
            self._rows(rewards)[:, 0],
            np.ravel(terminated),
            np.ravel(truncated),
            noise,
            scale,
            np.ravel(hits) if len(hits) == self.size else None,
        )

    def reseed(self, seeds: Sequence[int]) -> None:
        for env, seed in zip(self._envs, seeds, strict=True):
            env.unwrapped.np_random = np.random.default_rng(seed)

    def attribute(self, name: str) -> Any:
        env = self._envs[0]
        return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None


class Vector(PathGroup):
    def __init__(self, env: Any) -> None:
        self._env, self.size = env, env.num_envs
        self.observation_space = env.single_observation_space
        self.action_space = env.single_action_space
        self.natively_batched = not isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv)

    def reset(self, seeds: Sequence[int], states: Array | None = None) -> Array:
        if self.natively_batched:
            options = None if states is None else {"state": states.copy()}
            return self._rows(self._env.reset(seed=seeds[0], options=options)[0])
        observations = self._env.reset(seed=list(seeds))[0]
        # Gymnasium's own vector envs hand the same options to each of their envs.
        for path, state in enumerate(() if states is None else states):
            options = {"state": state.copy(), "reset_mask": np.arange(self.size) == path}
            observations = self._env.reset(seed=list(seeds), options=options)[0]
        return self._rows(observations)

    def step(self, actions: Array) -> Transition:
        observations, rewards, terminated, truncated, info = self._env.step(actions)
        ended = np.ravel(np.logical_or(terminated, truncated))
        if "final_obs" in info and ended.any():
            # Under AutoresetMode.SAME_STEP, the paths that ended have begun their next episode.
            observations = _by_path(ended, info["final_obs"], observations)
            info = _with_final_info(ended, info)
        _require_noise(info)
        noise, scale = self._rows(info["noise"]), _floats(info["noise_scale"])
        each_path = scale.ndim == 2 or "_noise_scale" in info or scale.size > noise.shape[1]
        return Transition(
            self._rows(observations),
            self._rows(rewards)[:, 0],
            np.ravel(terminated),
            np.ravel(truncated),
            noise,
            self._rows(scale) if each_path else np.tile(scale, (self.size, 1)),
            np.ravel(info["hit"]) if "hit" in info and np.all(info.get("_hit", True)) else None,
        )

    def reseed(self, seeds: Sequence[int]) -> None:
        generators = [np.random.default_rng(seed) for seed in seeds]
        if self.natively_batched:
            self._env.unwrapped.np_random = generators[0]
        else:
            self._env.unwrapped.set_attr("np_random", generators)

    def attribute(self, name: str) -> Any:
        env = self._env.unwrapped
        if self.natively_batched:
            return getattr(env, name, None)
        return env.get_attr(name)[0] if env.call("has_wrapper_attr", name)[0] else None


def _by_path(ended: Any, final: Any, current: Any) -> list[Any]:
    return [final[path] if over else current[path] for path, over in enumerate(ended)]


def _with_final_info(ended: Any, info: dict[str, Any]) -> dict[str, Any]:
    """The info of the step that each path took, and not of a reset that followed it."""
    final = info.get("final_info", {})
    merged = info | final
    for name in final.keys() & info.keys() & {"noise", "noise_scale", "hit", "_hit"}:
        if np.shape(final[name])[:1] == np.shape(info[name])[:1] == ended.shape:
            merged[name] = _by_path(ended, final[name], info[name])
    return merged


def _floats(values: Any) -> Array:
    """Gymnasium's vector envs gather lists, and final observations, in arrays of objects."""
    of_objects = isinstance(values, np.ndarray) and values.dtype == object
    return np.array(values.tolist() if of_objects else values, np.float64)


def _require_noise(info: Any) -> None:
    if missing := [f'"{name}" ({meaning})' for name, meaning in _INFO.items() if name not in info]:
        raise InputError(f"the info of every step needs {' and '.join(missing)}.")


class EnvPool:
    """Makes groups, keeps those that are handed back, and closes their envs when it is dropped."""

    def __init__(self, source: str | Callable[..., Any]) -> None:
        self.name = source if isinstance(source, str) else ""
        self._factory = _from_id(source) if isinstance(source, str) else source
        self._takes_size = _takes_num_envs(self._factory)
        self._made: list[Any] = []
        self._spare: dict[int, list[PathGroup]] = {}
        weakref.finalize(self, _close, self._made)
        first = self._make(1)
        self.name = self.name or type(first.unwrapped).__name__
        self._single = isinstance(first, gymnasium.Env)
        self.give_back(group := Copies([first]) if self._single else Vector(first))
        self._fixed_size = None if self._single or self._takes_size else first.num_envs
        self.most_paths = self._fixed_size or (None if group.natively_batched else _COPIES)

    def take(self, paths: int) -> PathGroup:
        """A group with at least so many paths, up to `most_paths`. Threads may call it at once."""
        size = self._fixed_size or paths
        try:
            return self._spare[size].pop()
        except (KeyError, IndexError):
            if self._single:
                return Copies([self._make(1) for _ in range(size)])
        group = Vector(self._make(size))
        if group.size != size:
            raise InputError(f"it should have had num_envs={size}, and has {group.size}.")
        return group

    def give_back(self, group: PathGroup) -> None:
        self._spare.setdefault(group.size, []).append(group)

    def _make(self, size: int) -> Any:
        env = self._factory(num_envs=size) if self._takes_size else self._factory()
        if not isinstance(env, gymnasium.Env | VectorEnv):
            raise InputError(f"the function must return a Gymnasium env, not {quoted(env)}.")
        if self._made and env.unwrapped is self._made[-1].unwrapped:
            raise InputError("the function must make a new env each time that it is called.")
        self._made.append(env)
        return env


def _from_id(text: str) -> Callable[..., Any]:
    module, _, name = text.rpartition(":")
    if module:
        import_module(module)
    namespace, bare, version = parse_env_id(name)
    if version is None:  # as in gymnasium.make, that means the latest
        name = get_env_id(namespace, bare, find_highest_version(namespace, bare))
    spec = gymnasium.spec(name)
    if spec.vector_entry_point:
        return partial(gymnasium.make_vec, spec, vectorization_mode="vector_entry_point")
    return partial(gymnasium.make, spec, disable_env_checker=True)


def _takes_num_envs(factory: Callable[..., Any]) -> bool:
    """And has not been given it already, by `functools.partial`."""
    given = getattr(factory, "keywords", {})
    return "num_envs" in inspect.signature(factory).parameters and "num_envs" not in given


def _close(envs: list[Any]) -> None:
    for env in envs:
        env.close()
