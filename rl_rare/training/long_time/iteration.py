"""Training by the least-squares actor-critic: explore with hot paths, cool them, and refine.

Heat only decides where the value is learnt. The transitions are always at the system's own kT.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rl_rare.agents.approximators.axes import Axis
from rl_rare.agents.approximators.basis import ProductBasis
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.approximators.regression import Regression
from rl_rare.agents.rules.least_squares import LeastSquaresActorCritic, Transitions, assign
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError, InputError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.estimates.trace import CorrelationTimes, Trace
from rl_rare.training import grids
from rl_rare.training.long_time.trainer import Trainer, box_around, fittest, spread_over
from rl_rare.training.parts import TRAINING, Parts

_MOST_COEFFICIENTS = 5000  # the cost of an update grows with their cube
_FIRST_REFINEMENT = {1: 2.0, 2: 0.75, 3: 0.7, 4: 0.6}  # by the number of state variables
_COARSE = {1: 0.2, 2: 0.6, 3: 0.8, 4: 1.0}
_BLOCKS = 64  # states taken from each path in an update
_HEAT_POWERS = (0.0, 0.0, 0.5, 1.0)  # of the four quarters of the paths
_LAST_HEAT = 2.0  # keeps the tails of the tilted density well sampled
_LONGEST_HORIZON = 1e3  # in correlation times
_USUAL_WALK, _LONGEST_WALK = 2**13, 2**16  # steps
_MOST_EXPLORING, _REFINING = 25, 3  # updates
_RAMP_STEP = 2.5  # in the value: it moves the paths by a few standard deviations
_SMALL = 0.1  # a step in the value, as a share of the largest that is trusted


@dataclass
class Plan:
    s: float  # of the last update
    stride: float  # the most by which it changes in the next
    heat: float
    refinement: float
    horizon: float = 3.0  # of the next step, in correlation times
    change: float = 0.0  # the last step, as a share of the largest that is trusted
    explored: int = 0  # updates at the system's s and full heat
    exploring: bool = True
    refined: int = 0  # updates that changed little, at the last heat
    walk: float = 0.0  # steps that paths in different wells need to mix


class IterationTrainer(Trainer):
    usual_paths, most_updates, plan_type = 256, 200, Plan
    approximator: Grid
    plan: Plan

    @classmethod
    def check(cls, parts: Parts) -> None:
        if (parts.settings.training.paths or cls.usual_paths) < 16:
            raise InputError("training.rule=least_squares needs training.paths of at least 16.")
        if _size(parts, _FIRST_REFINEMENT[parts.task.state_size]) > _MOST_COEFFICIENTS:
            raise InputError(
                f"training.rule=least_squares takes at most {_MOST_COEFFICIENTS} basis functions. "
                "Use fewer basis.knots, or training.rule=gradient."
            )

    def begin(self, s: float) -> None:
        refinement = _FIRST_REFINEMENT[self.task.state_size]
        self.plan = Plan(s, self.pilot.gentle_s or abs(self.s - s), self.pilot.heat, refinement)

    @property
    def typical_states(self) -> Array:
        return self.states[:, : self.paths // 2]

    def stage(self, done: int) -> str:
        if self.plan.exploring:
            return "exploring"
        return "cooling" if self.plan.heat > _LAST_HEAT else "refining"

    def updates_left(self, done: int) -> int:
        plan = self.plan
        ramp = math.ceil(math.log2(1 + abs(self.s - plan.s) / (plan.stride or 1.0)))
        exploring = ramp + max(1, 4 - plan.explored) if plan.exploring else 0
        cooling = math.ceil(math.log2(max(1.0, plan.heat / _LAST_HEAT)))
        return exploring + cooling + max(0, _REFINING - plan.refined)

    def try_harder(self, done: int) -> bool:
        """Double the number of basis functions."""
        size, parts = self.task.state_size, self.parts
        finer = self.plan.refinement * 2 ** (1 / size)
        most = min(_MOST_COEFFICIENTS / 2, 5 * _size(parts, _FIRST_REFINEMENT[size]))
        if not _size(parts, self.plan.refinement) < _size(parts, finer) <= most:
            return False
        self.plan.refinement, self.plan.refined = finer, 0
        return True

    def chosen(self) -> dict[str, Any]:
        return super().chosen() | {"training.heat": self.pilot.heat}

    def unfinished(self, done: int) -> bool:
        return self.plan.exploring or self.plan.change > _SMALL

    def advance(self, done: int, most: float) -> tuple[int, dict[str, float]]:
        plan, system = self.plan, self.task.system
        assert system is not None
        if self.stage(done) == "cooling" and plan.change <= 1:
            plan.heat = max(_LAST_HEAT, plan.heat / 2)
        trace, length = self._walk(done)
        cold = trace.part(paths=slice(self.paths // 2))
        memory = CorrelationTimes.of(self.task, cold.states)
        self.correlation = memory.local * length
        if plan.change <= 1:
            plan.s = float(np.clip(self.s, plan.s - plan.stride, plan.s + plan.stride))
        regression = self._regression(trace.states[1:])
        agent = LeastSquaresActorCritic(system, self.approximator, plan.s, regression)
        agent.improve_force()
        size, plan.change = agent.improve_value(plan.horizon * self.correlation, self.correlation)
        agent.improve_force()
        plan.horizon *= 1 / plan.change if plan.change > 1 else 3
        plan.horizon = float(np.clip(plan.horizon, 0.01, _LONGEST_HORIZON))
        if plan.exploring:
            self._review_exploring(size)
        elif self.stage(done) == "refining":
            self._review_refining(cold, memory, length)
        errors = cold.errors(plan.s)
        means = (float(x.mean()) / length for x in (cold.log_weights, cold.observables, errors))
        learning = {"s": plan.s, "heat": plan.heat, "value_step": size, "value_error": errors.std()}
        return 1, self.rates(*means) | {f"learning/{name}": x for name, x in learning.items()}

    def _review_exploring(self, size: float) -> None:
        plan = self.plan
        if plan.s != self.s:
            plan.stride *= float(np.clip(_RAMP_STEP / (size or 1.0), 0.5, 2.0))
            return
        plan.explored += 1
        # A small advantage of another well shows only over a long horizon.
        patient = plan.horizon >= _LONGEST_HORIZON or not self.pilot.other_wells
        plan.exploring = not (patient and plan.change < _SMALL) and plan.explored < _MOST_EXPLORING

    def _review_refining(self, cold: Trace, memory: CorrelationTimes, length: int) -> None:
        """Where paths stay in different wells, walk for longer and keep those that gain most."""
        plan, steps = self.plan, _BLOCKS * length
        apart = memory.slowest > _BLOCKS and memory.local < _BLOCKS / 4
        if apart and plan.change < 1:
            plan.walk = min(8 * steps, _LONGEST_WALK)
            chosen = fittest(cold.states[-1], cold.errors(self.s).sum(0))
            if chosen is not None:
                self.states = spread_over(chosen, self.paths)
        elif memory.slowest < _BLOCKS / 16:
            plan.walk = 0.0
        waiting = apart and steps < min(plan.walk, self.settings.training.steps or math.inf)
        plan.refined = min(plan.refined + 1, _REFINING - (waiting or plan.change > _SMALL))

    def _walk(self, number: int) -> tuple[Trace, int]:
        """Move the paths on by a few correlation times, as hot as the time step allows."""
        plan, key = self.plan, noise_key(self.settings.seed, TRAINING, number)
        usual = min(
            4 * self.correlation, max(_USUAL_WALK, 2 * self.pilot.correlation), _LONGEST_WALK
        )
        length = math.ceil((self.settings.training.steps or max(usual, plan.walk)) / _BLOCKS)
        while True:
            self.steps += self.paths * _BLOCKS * length
            heats = [plan.heat**power for power in _HEAT_POWERS]
            try:
                trace = self.tracer.follow(
                    self.approximator, key, self.states, _BLOCKS, length, heats
                )
            except DivergenceError:
                if plan.heat <= 1:
                    raise
                plan.heat = max(1.0, plan.heat / 2)
                self.states = spread_over(self.typical_states, self.paths)
            else:
                self.states = trace.states[-1].copy()
                return trace, length

    def _regression(self, visited: Array) -> Regression:
        """On axes that hold these states, to which the force and the value are carried over."""
        old, states = self.approximator, visited.transpose(0, 2, 1).reshape(-1, visited.shape[1])
        assert self.task.system is not None
        moves = Transitions.of(self.task.system, old, self.s, states)
        # While s is ramped the paths keep entering new states, and a coarse grid extrapolates best.
        ramping = self.plan.s != self.s and not self.pilot.other_wells
        coarse = _COARSE[self.task.state_size] if ramping else 1.0
        reached = np.concatenate([states[None], moves.arrivals]).transpose(0, 2, 1)
        axes = _axes(self.parts, box_around(old, reached), self.plan.refinement * coarse)
        if self.settings.basis.knots is None:
            axes = [_no_finer(axis, step) for axis, step in zip(axes, moves.reach, strict=True)]
        if axes != old.basis.axes:
            # Outside its box the old grid is constant, which is worse than extrapolation.
            low, high = np.array([[axis.low, axis.high] for axis in old.basis.axes]).T
            inside = ((low <= states) & (states <= high)).all(1)
            layout = states.T[None], np.zeros(1)
            known = np.vstack([old.forces(*layout)[0], old.values(*layout)]).T
            fitted = Regression(axes, states, np.where(inside, 1.0, 1e-9)).fit(known)
            self.adopt(Grid(self.task, ProductBasis(old.basis.time, axes, self.task.force_size)))
            assign(self.approximator.force, fitted[:-1])
            assign(self.approximator.value, fitted[-1:])
        return Regression(axes, states)


def _axes(parts: Parts, box: Array, refinement: float) -> list[Axis]:
    return grids.state_axes(parts.task, parts.settings, box, refinement)


def _no_finer(axis: Axis, step: float) -> Axis:
    """Opposite noises cannot see a ripple whose wavelength is their step."""
    if axis.kind != "spline" or axis.spacing > 0.7 * step:
        return axis
    return replace(axis, count=max(8, int((axis.high - axis.low) / (0.8 * step))))


def _size(parts: Parts, refinement: float) -> int:
    anywhere = np.tile([0.0, 1.0], (parts.task.state_size, 1))
    return math.prod(axis.count for axis in _axes(parts, anywhere, refinement))
