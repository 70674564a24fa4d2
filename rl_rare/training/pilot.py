"""Undriven paths, which show how long a system remembers, and at what heat its event is common."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from rl_rare.agents.approximators.undriven import Undriven
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError, InputError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.problems.no_horizon import LongTime, Rate
from rl_rare.envs.problems.problem import Problem
from rl_rare.estimates.trace import Trace
from rl_rare.training import tuning
from rl_rare.training.setup import PILOT, Setup

Finding = TypeVar("Finding")


class Pilot:
    """Every rank gets the same paths."""

    def __init__(
        self,
        setup: Setup,
        longest: int,
        say: Callable[[str], None] = lambda text: None,
        labels: tuple[int, ...] = (PILOT,),
    ) -> None:
        """No path exceeds `longest` steps. The `labels` pick the noise."""
        self._key = noise_key(setup.settings.seed, *labels)
        # Under a horizon the pilot is too short to repay compiling.
        self.setup = setup if setup.task.steps else setup.plain
        self.task, self.longest = setup.task, longest
        self.undriven = Undriven(self.task)
        self.steps = 0
        self._say, self._said = say, time.monotonic()

    def tell(self, text: str, silence: float = tuning.PILOT_SECONDS) -> None:
        """If nothing has been said for so many seconds."""
        if time.monotonic() - self._said >= silence:
            self._say(text)
            self._said = time.monotonic()

    def next_key(self) -> int:
        """Of fresh noise, as long as `steps` has grown since the last."""
        return noise_key(self._key, self.steps)

    def starts(self, paths: int) -> Array:
        """(state, paths)."""
        key = noise_key(self._key, 0 if self.task.steps else self.steps, 0)
        return self.setup.rollout.first_walkers([], key, paths).states

    def first_states(self, paths: int) -> Array:
        """(state, paths) at t = 0 of a system with no horizon, after any equilibration.

        A rate is that of the paths which have not touched reach by then, so it may get fewer.
        """
        system, states = self.task.system, self.starts(paths)
        if system is None or not (steps := round(system.equilibrate / system.dt)):
            return states
        problem = system.problem if isinstance(system.problem, Rate) else LongTime(None, system.dt)
        trace = self.follow(states, steps, problem=problem, blocks=1)
        if trace.alive[-1].mean() < tuning.COMMON:
            raise InputError(
                "Nearly all paths touch reach during equilibrate, so none are left to take a rate "
                "from. Give a shorter equilibrate."
            )
        return trace.states[-1][:, trace.alive[-1]]

    def follow(
        self,
        start: Array,
        length: int,
        heat: float = 1.0,
        problem: Problem | None = None,
        blocks: int = tuning.PILOT_BLOCKS,
    ) -> Trace:
        """So many blocks of `length` steps, or as many as the horizon holds."""
        warmth = f" at {heat:.3g} times kT" * (heat > 1)
        self.tell(f"Following undriven paths{warmth}, after {self.steps:.2g} steps.")
        tracer, steps = self.setup.tracer, self.task.steps
        if problem is not None:
            tracer = replace(tracer, rollout=tracer.rollout.asking(problem))
        # Whole paths share their noise, so that a change from one heat to the next is the heat's.
        key = noise_key(self._key, 0) if steps else self.next_key()
        blocks = -(-steps // length) if steps else blocks
        trace = tracer.follow(self.undriven, key, start, blocks, length, [heat])
        self.steps += int(trace.alive[:-1].sum()) * length
        return trace

    def lengthening(
        self, start: Callable[[], Array], problem: Problem | None = None
    ) -> Iterator[tuple[Trace, int]]:
        """Ever longer traces, with the lengths of their blocks."""
        length = 1
        while length == 1 or length * tuning.PILOT_BLOCKS <= self.longest:
            yield self.follow(start(), length, problem=problem), length
            length *= 4

    def heating(
        self, survey: Callable[[float], Finding], heats: Sequence[float] = tuple(tuning.HEATS)
    ) -> Iterator[tuple[float, Finding]]:
        """What `survey` finds at each heat that the time step allows, or at the user's own."""
        given = self.setup.settings.training.heat
        for heat in heats if given is None else [given] * (given > 1):
            try:
                finding = survey(heat)
            except DivergenceError:
                if given is None:
                    return
                # Going on with no heat at all would miss the very routes that the user is after.
                raise InputError(
                    f"Paths diverge at training.heat={given:g}. Give less heat, or a smaller "
                    "env.dt."
                ) from None
            yield heat, finding


def rows_of(states: Array) -> Array:
    """From a batch's layout (times, state, paths) to (rows, state)."""
    return states.transpose(0, 2, 1).reshape(-1, states.shape[1])
