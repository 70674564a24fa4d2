"""Training a force that particles share, on a population that branches.

An update follows each walker for a few correlation times, in blocks of steps. The critic solves
for the value by least squares, and the actor takes the natural gradient of the agent's own δ.
Branching between the updates leads the walkers, and so the force, to where the bias sends them.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag

from rl_rare.agents.approximators.shared import SharedForce
from rl_rare.agents.approximators.shared_basis import Knots, SharedBasis
from rl_rare.agents.rollouts.held import HeldRollout, Sums
from rl_rare.agents.rules.policy_gradient import one_step_errors, sum_to_go
from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.estimates.cloning import Block, Clones
from rl_rare.training import tuning
from rl_rare.training.curricula.curriculum import Update
from rl_rare.training.curricula.ensemble import rates, spread_over
from rl_rare.training.pilot import rows_of
from rl_rare.training.setup import PILOT, TRAINING, Setup
from rl_rare.training.trainers.trainer import Trainer

BLOCKS = 8  # in a correlation time
_WINDOWS = {True: 0.5, False: 2.0}  # in correlation times, with a critic and without
_LEAST_BLOCKS = 32  # in an update, which also lasts at least three windows
_PILOT_WALKERS, _LONGEST_BLOCK = 16, 4096  # steps; a system that is slower counts as this slow
_PRECISION = 2e-4  # relative; the time step's own error is seldom smaller
_TRUSTED = 0.25  # the most that an update adds to the KL of a particle in a correlation time
_RATE, _LEAST_RATE = 0.7, 0.2  # of the full step; between them, the share of it that is signal
_QUIET, _MOST_LEARNING, _AVERAGING = 2, 40, 8  # updates
_ECHO = 2.0  # signal over noise in a step that only undoes the noise of earlier ones
_WORSE, _MORE_WALKERS = (
    4.0,
    4,
)  # factors: on the variance that undoes a step, and on the walkers
_MOST_PARTICLES = 8192  # in all the walkers together, beyond which an update would take too long
_SMOOTHING = 0.01  # of a step, beside a spline's typical data: it only fills in where none are
_EVEN = 0.12  # the effective share of walkers below which they must branch within an update
_CONTROL_COST, _LONGEST_HOLD = 4, 32  # in steps: of evaluating the learnt force, and of holding it


@dataclass
class Progress:
    correlation: float  # in steps
    hold: int = 1
    clock: int = 0  # of the walkers, under a horizon
    quiet: int = 0  # updates whose step was mostly noise
    learnt: int = 0  # updates before averaging began
    averaged: int = 0
    variance: float = 0.0  # of the log-weights, for each step


class Stretch(NamedTuple):
    """Blocks are the first axis, and walkers the last."""

    clocks: Array  # (blocks + 1,)
    states: Array  # (blocks + 1, state, walkers)
    features: Array  # (blocks + 1, size, walkers)
    log_weights: Array
    observables: Array
    scores: Array


class SharedTrainer(Trainer):
    most_updates = _MOST_LEARNING + _AVERAGING
    approximator: SharedForce

    def __init__(self, setup: Setup, force: SharedForce, states: Array, plan: Progress) -> None:
        super().__init__(setup, force)
        self.states, self.plan, self.s = states, plan, self.task.s or 0.0
        self.walkers = states.shape[1]
        self._before: dict[str, Any] | None = None  # the last update's start, with how well it did

    @classmethod
    def after_pilot(cls, setup: Setup, walkers: int) -> SharedTrainer:
        """Paths with no learnt force run until their features have forgotten the start."""
        system, key = setup.task.system, noise_key(setup.settings.seed, PILOT)
        assert system is not None
        states = spread_over(system.start_states.T, _PILOT_WALKERS)
        force = SharedForce(setup.task, SharedBasis(system, Knots.around(system, states.T)), [0.0])
        self = cls(setup, force, states, Progress(BLOCKS, _LONGEST_HOLD))
        while True:
            stretch = self.stretch(noise_key(key, self.length), self.states, 0, _LEAST_BLOCKS)
            self.states, length = stretch.states[-1], self.length
            basis = SharedBasis(system, Knots.around(system, rows_of(stretch.states)))
            self.adopt(SharedForce(setup.task, basis, [0.0]))
            features = np.array([basis.features(x, 0.0) for x in stretch.states])
            found = max(_correlation(basis, features) * length, _damping_steps(setup))
            whole = stretch.clocks[-1] == system.steps or length >= _LONGEST_BLOCK
            if found <= BLOCKS * length or whole:
                break
            self.plan.correlation *= 2
        self.plan.correlation, times = max(1.0, min(found, 2 * BLOCKS * length)), [0.0]
        if horizon := system.horizon:
            # The force differs most from the stationary one just before the end.
            times = [0.0, horizon / 2, horizon - min(horizon / 4, found * system.dt), horizon]
        basis = basis.with_formulas(rows_of(stretch.states).T)
        self.adopt(SharedForce(setup.task, basis, times))
        self.walkers, self.plan.hold = walkers, min(_LONGEST_HOLD, math.ceil(self.length / 4))
        self.states = self.starts(key, walkers) if horizon else spread_over(self.states, walkers)
        return self

    @property
    def length(self) -> int:
        """The steps in a block."""
        return math.ceil(self.plan.correlation / BLOCKS)

    @property
    def horizon(self) -> int | None:
        return self.approximator.system.steps

    @property
    def window(self) -> float:
        """In blocks."""
        usual = self.plan.correlation * _WINDOWS[self.setup.rule.has_critic]
        return ((self.settings.training.window or 0.0) / self.task.dt or usual) / self.length

    def starts(self, key: int, count: int) -> Array:
        """States at t = 0, after any equilibration."""
        states = np.array(self.setup.rollout.first_walkers([], key, count).states)
        plain = HeldRollout(self.approximator, self.setup.workers, _LONGEST_HOLD, driven=False)
        lead = self.task.problem.lead
        return plain(states, key, lead, -lead).states if lead else states

    def block(self, states: Array, key: int, clock: int, steps: int, scored: bool = False) -> Sums:
        rollout = HeldRollout(self.approximator, self.setup.workers, self.plan.hold)
        return rollout(
            states, key, int(min(steps, (self.horizon or math.inf) - clock)), clock, scored
        )

    def move(self, states: Array, key: int, clock: int = 0, blocks: int = 1) -> Block:
        """So many blocks, as a population sees them."""
        sums = self.block(states, key, clock, steps := blocks * self.length)
        shares = self._shares(np.array([clock, clock + steps]), ending=True)
        values = np.einsum("bk,bkp->bp", shares @ self.approximator.value.array, sums.features)
        errors = sums.log_weights - self.s * sums.observables + values[1] - values[0]
        return Block(sums.states, errors, sums.observables)

    def stretch(
        self, key: int, states: Array, clock: int, blocks: int, scored: bool = False
    ) -> Stretch:
        """So many blocks with no branching, or as many as the horizon allows."""
        last = min(clock + blocks * self.length, self.horizon or math.inf)
        clocks = np.append(np.arange(clock, last, self.length), last).astype(int)
        each: list[Sums] = []
        for now in clocks[:-1].tolist():
            start = each[-1].states if each else states
            time = now * bool(self.horizon)
            each.append(self.block(start, noise_key(key, now), time, self.length, scored))
        self.steps += int(last - clock) * states.shape[1]
        ends, log_weights, observables, features, scores = map(np.array, zip(*each, strict=True))
        edges = (
            np.concatenate([states[None], ends]),
            np.concatenate([features[:1, 0], features[:, 1]]),
        )
        return Stretch(clocks, *edges, log_weights, observables, scores)

    def errors(self, stretch: Stretch) -> Array:
        """Each block's reward plus its change in value."""
        return one_step_errors(self._rewards(stretch), self._values(stretch))

    def advance(self, numbers: range) -> list[Update]:
        return [self.update(number) for number in numbers]

    def update(self, number: int) -> Update:
        plan, key = self.plan, noise_key(self.settings.seed, TRAINING, number)
        blocks, learning = max(_LEAST_BLOCKS, math.ceil(3 * self.window)), self._is_learning
        stretch = self.stretch(key, self.states, plan.clock, blocks, scored=True)
        rate, errors = _RATE if learning else 1 / (2 + plan.averaged), self.errors(stretch)
        steps = np.diff(stretch.clocks).mean()
        reward, plan.variance = float(errors.mean() / steps), float(errors.var(1).mean() / steps)
        if self._has_worsened(reward) and self._go_back():
            return self.update(number)
        self._before = self._own_state() | {"reward": reward}
        self._improve_value(stretch, rate)
        signal, noise, cut = self._improve_force(stretch, rate)
        if learning and plan.learnt and plan.variance < self._tolerable(errors.mean() / steps):
            plan.quiet, plan.averaged = _QUIET, _AVERAGING - 1
        elif learning:
            is_quiet = signal <= _ECHO * noise
            plan.averaged *= is_quiet
            plan.learnt += 1
            plan.quiet = (plan.quiet + 1) * (is_quiet and cut == 1)
        else:
            plan.averaged += 1
        self._move_on(noise_key(key, 1), stretch)
        self._adapt(noise_key(key, 2), stretch, learning)
        means = (
            float(x.mean() / steps) for x in (stretch.log_weights, stretch.observables, errors)
        )
        own = {"value_error": errors.std(), "signal": signal / (noise or 1.0), "hold": plan.hold}
        scalars = {f"learning/{name}": float(x) for name, x in own.items()}
        found = rates(self.task.dt, *means)
        return Update(
            {k: x for k, x in found.items() if not self.horizon or "paths/" in k} | scalars
        )

    def _has_worsened(self, reward: float) -> bool:
        """Whether the last step was mostly noise, as it is with many splines and few particles."""
        if self._before is None or self.horizon:  # under which each stretch has its own time
            return False
        is_wilder = self.plan.variance > _WORSE * self._before["plan"]["variance"]
        return bool(is_wilder and reward < self._before["reward"])

    def _go_back(self) -> bool:
        """Undo that step, to make it again with more walkers. False if they would be too many."""
        before, walkers = self._before, _MORE_WALKERS * self.walkers
        if before is None or walkers * self.approximator.basis.particles.count > _MOST_PARTICLES:
            return False
        self.adopt(SharedForce.from_description(self.task, before["force"]))
        self.plan, self.walkers, self._before = Progress(**before["plan"]), walkers, None
        self.states = spread_over(before["states"].numpy(), walkers)
        return True

    def goal(self, growth: float) -> float:
        """The error bar to aim at. It and the growth of the log-weights are for one step."""
        asked = self.settings.estimate.stderr
        if self.horizon:
            return (asked or tuning.STDERR) / self.horizon
        return (asked or 0.0) * self.task.dt or _PRECISION * abs(growth)

    def _tolerable(self, growth: float) -> float:
        """The variance at which the estimate would cost less than training has."""
        return self.goal(growth) ** 2 * self.steps

    def _shares(self, clocks: Array, ending: bool = False) -> Array:
        """(clocks, times). With `ending`, they vanish at the horizon, where nothing is left."""
        shares = np.array([self.approximator.shares(t) for t in clocks * self.task.dt])
        return shares * (clocks < self.horizon)[:, None] if ending and self.horizon else shares

    def _rewards(self, stretch: Stretch) -> Array:
        return stretch.log_weights - self.s * stretch.observables

    def _values(self, stretch: Stretch) -> Array:
        tables = self._shares(stretch.clocks, ending=True) @ self.approximator.value.array
        return np.asarray(np.einsum("bk,bkp->bp", tables, stretch.features))

    def _improve_value(self, stretch: Stretch, rate: float) -> None:
        """LSTD(λ). The walkers' mean in each block stands for r̄, or for a function of the time."""
        features = _centred(_outer(self._shares(stretch.clocks, ending=True), stretch.features))
        decay = math.exp(-self.length / (_WINDOWS[True] * self.plan.correlation))
        changes = np.diff(features, axis=0)
        later = sum_to_go(changes.reshape(len(changes), -1), decay).reshape(changes.shape)
        here, errors = rows_of(features[:-1]), sum_to_go(_centred(self.errors(stretch)), decay)
        # What the stretch is too short to see decay is taken to decay within about its length.
        matrix = here.T @ (here / _LEAST_BLOCKS - rows_of(later))
        step = np.linalg.solve(matrix + self._penalty(matrix), here.T @ _clipped(errors).ravel())
        self.approximator.value.array[:] += rate * step.reshape(self.approximator.value.array.shape)

    def _improve_force(self, stretch: Stretch, rate: float) -> tuple[float, float, float]:
        """Gives the full step's signal and noise, and the share of it that was trusted."""
        force = self.approximator
        agent = self.setup.rule()
        rewards, values = _centred(self._rewards(stretch)), _centred(self._values(stretch))
        errors = _clipped(agent.errors(rewards, values, max(1.0, self.window)))
        scores = _outer(
            self._shares(stretch.clocks[1:] - np.diff(stretch.clocks) / 2), stretch.scores
        )
        rows = rows_of(scores[errors.any(1)])
        fisher, each = rows.T @ rows, np.einsum("bkp,bp->kp", scores, errors)
        steps = np.linalg.solve(fisher + self._penalty(fisher), each)
        step, noise = steps.sum(1), float((steps * each).sum())  # each walker's is mostly noise
        size = (
            float(step @ fisher @ step)
            / 2
            / max(1, len(rows))
            * self.plan.correlation
            / self.length
        )
        signal = float(step @ each.sum(1)) - noise
        rate = min(rate, max(_LEAST_RATE, signal / (signal + noise or 1.0)))
        cut = min(1.0, math.sqrt(_TRUSTED * force.basis.particles.count / (size or 1e-300)) / rate)
        force.force.array[:] += rate * cut * step.reshape(force.force.array.shape)
        return signal, noise, cut

    def _penalty(self, matrix: Array) -> Array:
        """For each spline, in proportion to what the data say of it."""
        basis, times = self.approximator.basis, len(self.approximator.times)
        diagonal = np.abs(np.diag(matrix)).reshape(times, -1).sum(0)
        blocks = []
        for index, part in enumerate(basis.parts):
            typical = float(np.median(diagonal[part]) + 1e-3 * diagonal[part].max()) or 1.0
            rough = basis.roughness(index)
            blocks.append(_SMOOTHING * typical * (rough + 1e-3 * np.eye(len(rough))))
        return np.kron(np.eye(times), block_diag(*blocks))

    def _move_on(self, key: int, stretch: Stretch) -> None:
        """Branch the walkers. If their weights have drifted far apart, repeat it with branching."""
        plan, totals = self.plan, self.errors(stretch).sum(0)
        if stretch.clocks[-1] == self.horizon:
            self.states, plan.clock = self.starts(key, self.walkers), 0
            return
        population, weights = Clones(self.states, self.walkers), np.exp(totals - totals.max())
        if weights.mean() ** 2 > _EVEN * (weights**2).mean():
            population.advance(Block(stretch.states[-1], totals, totals), key)
        else:
            for clock in stretch.clocks[:-1].tolist():
                block = self.move(
                    population.states, noise_key(key, clock), clock * bool(self.horizon)
                )
                population.advance(block, noise_key(key, clock, 0))
                self.steps += self.length * len(block.errors)
        self.states = population.states[:, population.drawn(self.walkers)]
        plan.clock = int(stretch.clocks[-1]) * bool(self.horizon)

    def _adapt(self, key: int, stretch: Stretch, learning: bool) -> None:
        """Let the knots, the correlation time and the hold follow the paths."""
        plan, force = self.plan, self.approximator
        if not self.horizon:
            found = _correlation(force.basis, stretch.features) * self.length
            plan.correlation *= float(np.clip(found / plan.correlation, 0.5, 2.0)) ** 0.3
            plan.correlation = float(np.clip(plan.correlation, 1.0, BLOCKS * _LONGEST_BLOCK))
            plan.correlation = max(plan.correlation, _damping_steps(self.setup))
        knots = Knots.around(force.system, rows_of(stretch.states))
        if learning and not self.horizon and not force.basis.knots.serves(knots):
            basis = SharedBasis(force.system, replace(knots, formulas=force.basis.knots.formulas))
            self.adopt(SharedForce(self.task, basis, force.times))
            self.approximator.take_over(force.description())
            force = self.approximator
        # Holding for k steps adds k × drift / 2 to each step's variance, and spares evaluations.
        t, before = stretch.clocks[-2] * self.task.dt * bool(self.horizon), stretch.states[-2]
        after = HeldRollout(force, self.setup.workers, 1)(before, key, 1).states
        action = partial(force.learnt_action, force.coefficients(t), t=t)
        shifts = (action(after) - action(before)) / self.task.noise_scale[:, None]
        drift = float((shifts**2).sum(0).mean())
        unheld = max(plan.variance - drift * (plan.hold - 1) / 2, plan.variance / 4)
        best = math.sqrt(2 * _CONTROL_COST * unheld / drift) if drift else math.inf
        plan.hold = round(max(1.0, min(best, _LONGEST_HOLD, self.length / 4)))

    @property
    def _is_learning(self) -> bool:
        return self.plan.quiet < _QUIET and self.plan.learnt < _MOST_LEARNING

    def stage(self, done: int) -> str:
        return "learning" if self._is_learning else "averaging"

    def updates_left(self, done: int) -> int:
        learning = (_QUIET - self.plan.quiet) * self._is_learning
        return learning + max(0, _AVERAGING - self.plan.averaged)

    def inherit(self, state: dict[str, Any]) -> None:
        """The force may have had other knots, and another number of particles."""
        self.approximator.take_over(state["force"])
        # It is the mean of many updates, so one quiet update may end learning and a few may follow.
        self.plan.quiet, self.plan.averaged = _QUIET - 1, _AVERAGING // 2
        self.plan.hold = min(state["plan"]["hold"], math.ceil(self.length / 4))

    def chosen(self) -> dict[str, Any]:
        window = self.window * self.length * self.task.dt
        return {"training.paths": self.walkers, "training.window": window}

    def _own_state(self) -> dict[str, Any]:
        own = {"plan": asdict(self.plan), "states": torch.tensor(self.states)}
        return own | {"force": self.approximator.description()}

    def state_dict(self) -> dict[str, Any]:
        return self._own_state() | {"steps": self.steps, "before": self._before}

    @classmethod
    def from_state(cls, setup: Setup, state: dict[str, Any]) -> SharedTrainer:
        force = SharedForce.from_description(setup.task, state["force"])
        self = cls(setup, force, state["states"].numpy().copy(), Progress(**state["plan"]))
        self.steps, self._before = state["steps"], state["before"]
        return self


def _centred(terms: Array) -> Array:
    return np.asarray(terms - terms.mean(-1, keepdims=True))


def _clipped(errors: Array) -> Array:
    """So that one wild walker does no harm."""
    limit = 5 * math.sqrt(float((errors**2).mean()))
    return np.asarray(np.clip(errors, -limit, limit))


def _outer(shares: Array, terms: Array) -> Array:
    """(blocks, times × size, walkers)."""
    return np.reshape(shares[:, :, None, None] * terms[:, None], (len(terms), -1, terms.shape[2]))


def _correlation(basis: SharedBasis, features: Array) -> float:
    """In blocks, of the slower features. They do not change as particles drift, turn or swap.

    A running sum over a spline's features counts all within a distance, and relaxes more slowly.
    """
    counts = np.concatenate([np.cumsum(features[:, part], axis=1) for part in basis.parts], axis=1)
    variances = counts.var((0, 2))
    moving = variances > 1e-12 * (counts**2).mean((0, 2))
    counts, lags = counts[:, moving], np.arange(len(features) // 2 + 1)
    moves = [((counts[lag:] - counts[: len(counts) - lag]) ** 2).mean((0, 2)) for lag in lags]
    shares = np.maximum.accumulate(moves) / (2 * variances[moving])
    times = [np.interp(1 - 1 / math.e, each, lags) for each in shares.T]
    return float(np.quantile(times, 0.75)) if times else 1.0


def _damping_steps(setup: Setup) -> float:
    """Features swing with the velocities long before the energy is forgotten."""
    system = setup.task.system
    assert system is not None and system.friction is not None
    return float(np.max(np.divide(system.mass or 0.0, system.friction))) / system.dt / 2
