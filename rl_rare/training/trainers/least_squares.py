"""Training by the least-squares actor-critic: explore with hot paths, cool them, and refine.

Heat only decides where the value is learnt. The transitions are always at the system's own kT.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from rl_rare.agents.approximators.axes import Axis
from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.basis import ProductBasis
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.approximators.regression import Regression
from rl_rare.agents.rules.least_squares import LeastSquaresActorCritic, Transitions, assign
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError, InputError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.estimates.trace import CorrelationTimes, Trace
from rl_rare.training import grids, tuning
from rl_rare.training.curricula.curriculum import Update
from rl_rare.training.curricula.ensemble import Ensemble, rates, resampled, spread_over
from rl_rare.training.pilot import rows_of
from rl_rare.training.setup import TRAINING, Setup
from rl_rare.training.trainers.trainer import Trainer


@dataclass
class Schedule:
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


def checked_paths(setup: Setup) -> int:
    paths = setup.settings.training.paths or tuning.SOLVED_PATHS
    if paths < 16:
        raise InputError("training.rule=least_squares needs training.paths of at least 16.")
    if _size(setup, tuning.SOLVED_REFINEMENT[setup.task.state_size]) > tuning.SOLVED_COEFFICIENTS:
        raise InputError(
            f"training.rule=least_squares takes at most {tuning.SOLVED_COEFFICIENTS} basis "
            "functions. Use fewer basis.knots, or training.rule=gradient."
        )
    return paths


class LeastSquaresTrainer(Trainer):
    most_updates = tuning.SOLVED_UPDATES
    approximator: Grid

    def __init__(self, setup: Setup, grid: Approximator, ensemble: Ensemble, s: float) -> None:
        """`s` is the one that the grid's force suits."""
        super().__init__(setup, grid)
        self.ensemble, self.s, self.paths = ensemble, self.task.s or 0.0, ensemble.states.shape[1]
        refinement = tuning.SOLVED_REFINEMENT[self.task.state_size]
        self.plan = Schedule(s, ensemble.gentle_s or abs(self.s - s), ensemble.heat, refinement)

    def stage(self, done: int) -> str:
        if self.plan.exploring:
            return "exploring"
        return "cooling" if self.plan.heat > tuning.LAST_HEAT else "refining"

    def updates_left(self, done: int) -> int:
        plan = self.plan
        ramp = math.ceil(math.log2(1 + abs(self.s - plan.s) / (plan.stride or 1.0)))
        exploring = ramp + max(1, 4 - plan.explored) if plan.exploring else 0
        cooling = math.ceil(math.log2(max(1.0, plan.heat / tuning.LAST_HEAT)))
        return exploring + cooling + max(0, tuning.REFINING - plan.refined)

    def extend(self, done: int, check: float) -> bool:
        """Double the number of basis functions."""
        size, setup = self.task.state_size, self.setup
        finer = self.plan.refinement * 2 ** (1 / size)
        most = min(tuning.SOLVED_COEFFICIENTS / 2, 5 * _size(setup, tuning.SOLVED_REFINEMENT[size]))
        if not _size(setup, self.plan.refinement) < _size(setup, finer) <= most:
            return False
        self.plan.refinement, self.plan.refined = finer, 0
        return True

    def chosen(self) -> dict[str, Any]:
        return super().chosen() | {"training.heat": self.ensemble.heat}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"plan": asdict(self.plan)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.plan = Schedule(**state["plan"])

    @property
    def unsettled(self) -> bool:
        return self.plan.exploring or self.plan.change > tuning.SMALL_STEP

    def advance(self, numbers: range) -> list[Update]:
        return [self.update(number) for number in numbers]

    def update(self, done: int) -> Update:
        plan, system = self.plan, self.task.system
        assert system is not None
        if self.stage(done) == "cooling" and plan.change <= 1:
            plan.heat = max(tuning.LAST_HEAT, plan.heat / 2)
        trace, length = self._walk(done)
        cold = trace.part(paths=slice(self.paths // 2))
        times = CorrelationTimes.of(self.task.cells, cold.states)
        self.ensemble.correlation = times.local * length
        if plan.change <= 1:
            plan.s = float(np.clip(self.s, plan.s - plan.stride, plan.s + plan.stride))
        regression = self._regression(trace.states[1:])
        agent = LeastSquaresActorCritic(system, self.approximator, plan.s, regression)
        agent.improve_force()
        size, plan.change = agent.improve_value(
            plan.horizon * self.ensemble.correlation, self.ensemble.correlation
        )
        agent.improve_force()
        plan.horizon *= 1 / plan.change if plan.change > 1 else 3
        plan.horizon = float(np.clip(plan.horizon, 0.01, tuning.LONGEST_HORIZON))
        if plan.exploring:
            self._review_exploring(size)
        elif self.stage(done) == "refining":
            self._review_refining(cold, times, length)
        errors = cold.errors(plan.s)
        means = (float(x.mean()) / length for x in (cold.log_weights, cold.observables, errors))
        learning = {"s": plan.s, "heat": plan.heat, "value_step": size, "value_error": errors.std()}
        scalars = {f"learning/{name}": float(x) for name, x in learning.items()}
        return Update(rates(self.task.dt, *means) | scalars)

    def _review_exploring(self, size: float) -> None:
        plan = self.plan
        if plan.s != self.s:
            plan.stride *= float(np.clip(tuning.RAMP_STEP / (size or 1.0), 0.5, 2.0))
            return
        plan.explored += 1
        # A small advantage of another well shows only over a long horizon.
        patient = plan.horizon >= tuning.LONGEST_HORIZON or not self.ensemble.other_wells
        plan.exploring = (
            not (patient and plan.change < tuning.SMALL_STEP)
            and plan.explored < tuning.MOST_EXPLORING
        )

    def _review_refining(self, cold: Trace, times: CorrelationTimes, length: int) -> None:
        """Where paths stay in different wells, walk for longer and keep those that gain most."""
        plan, steps = self.plan, tuning.SOLVED_BLOCKS * length
        apart = times.slowest > tuning.SOLVED_BLOCKS and times.local < tuning.SOLVED_BLOCKS / 4
        if apart and plan.change < 1:
            plan.walk = min(8 * steps, tuning.WALKS[1])
            chosen = resampled(cold.states[-1], cold.errors(self.s).sum(0))
            if chosen is not None:
                self.ensemble.states = spread_over(chosen, self.paths)
        elif times.slowest < tuning.SOLVED_BLOCKS / 16:
            plan.walk = 0.0
        waiting = apart and steps < min(plan.walk, self.settings.training.steps or math.inf)
        plan.refined = min(
            plan.refined + 1, tuning.REFINING - (waiting or plan.change > tuning.SMALL_STEP)
        )

    def _walk(self, number: int) -> tuple[Trace, int]:
        """Move the paths on by a few correlation times, as hot as the time step allows."""
        plan, key = self.plan, noise_key(self.settings.seed, TRAINING, number)
        usual = min(
            4 * self.ensemble.correlation,
            max(tuning.WALKS[0], 2 * self.ensemble.undriven_correlation),
            tuning.WALKS[1],
        )
        length = math.ceil(
            (self.settings.training.steps or max(usual, plan.walk)) / tuning.SOLVED_BLOCKS
        )
        while True:
            self.steps += self.paths * tuning.SOLVED_BLOCKS * length
            heats = [plan.heat**power for power in tuning.SOLVED_HEAT_POWERS]
            try:
                trace = self.setup.tracer.follow(
                    self.approximator,
                    key,
                    self.ensemble.states,
                    tuning.SOLVED_BLOCKS,
                    length,
                    heats,
                )
            except DivergenceError:
                if plan.heat <= 1:
                    raise
                plan.heat = max(1.0, plan.heat / 2)
                self.ensemble.states = spread_over(
                    self.ensemble.states[:, : self.paths // 2], self.paths
                )
            else:
                self.ensemble.states = trace.states[-1].copy()
                return trace, length

    def _regression(self, visited: Array) -> Regression:
        """On axes that hold these states, to which the force and the value are carried over."""
        old, states = self.approximator, rows_of(visited)
        assert self.task.system is not None
        moves = Transitions.of(self.task.system, old, self.s, states)
        # While s is ramped the paths keep entering new states, and a coarse grid extrapolates best.
        ramping = self.plan.s != self.s and not self.ensemble.other_wells
        coarse = tuning.RAMP_REFINEMENT[self.task.state_size] if ramping else 1.0
        reached = np.concatenate([states[None], moves.arrivals]).transpose(0, 2, 1)
        axes = _axes(self.setup, _box_around(old, reached), self.plan.refinement * coarse)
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


def _axes(setup: Setup, box: Array, refinement: float) -> list[Axis]:
    return grids.state_axes(setup.task, setup.settings, box, refinement)


def _box_around(grid: Grid, visited: Array) -> Array:
    """The grid's box, but for the axes that these states overflow or mostly leave empty.

    A regression needs every state inside, where a gradient rule can let a few stray.
    """
    box, needed = np.array([[a.low, a.high] for a in grid.basis.axes]), grids.extent(visited)
    outgrown = ((grids.with_margin(needed, 0.02) - box) * [-1, 1] > 0).any(1, keepdims=True)
    slack = np.diff(box) > 1.6 * np.diff(needed)
    return np.where(outgrown | slack, grids.with_margin(needed, tuning.BOX_TOLERANCE), box)


def _no_finer(axis: Axis, step: float) -> Axis:
    """Opposite noises cannot see a ripple whose wavelength is their step."""
    if axis.kind != "spline" or axis.spacing > 0.7 * step:
        return axis
    return replace(axis, count=max(8, int((axis.high - axis.low) / (0.8 * step))))


def _size(setup: Setup, refinement: float) -> int:
    anywhere = np.tile([0.0, 1.0], (setup.task.state_size, 1))
    return math.prod(axis.count for axis in _axes(setup, anywhere, refinement))
