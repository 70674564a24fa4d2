"""What all agents that learn from batches share: everything but their δ or their loss."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.descent import Descent
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.approximators.visits import accumulate, divide_by_visits
from rl_rare.agents.batch import Batch
from rl_rare.agents.rules.agent import Agent, defines
from rl_rare.agents.rules.calls import errors_of, slopes_of
from rl_rare.agents.workers import Workers
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.elementary import exp
from rl_rare.envs.numerics.jit import jit

Optimizer = torch.optim.Optimizer | Descent
MakeOptimizer = Callable[[list[dict[str, Any]]], Optimizer]
# A larger error is left linear, or it would lose its pull or outweigh a batch.
_LEAST_BENT, _MOST_BENT = -2.0, 1.0
# A path whose errors add up to less has no say in the mean weight. It must feel its whole cost,
# or a force could hold it for ever, free of charge, where the value is still too high.
_WORTHLESS = -3.0
# With all of the correction a force's own noise would cost nothing, and would grow without bound.
_EVENING = 0.8


@dataclass(frozen=True)
class Step:
    """How to make one update."""

    force_rate: float
    value_rate: float
    window: float  # τ in steps, for the actor-critic
    # Steps added to each basis function's visits before dividing by them; None is a plain gradient.
    prior_visits: float | None = None
    # δ is clipped here or at five times its root mean square, so that one wild path does no harm.
    error_limit: float = math.inf
    fits_value: bool = False  # to the paths' weights and not by δ, as a committor needs it


class Ascent:
    """Moves an approximator's force and value in the direction that an agent gives."""

    def __init__(
        self,
        agent: Agent,
        approximator: Approximator,
        make_optimizer: MakeOptimizer,
        workers: Workers,
    ) -> None:
        self.agent, self.approximator, self.workers = agent, approximator, workers
        modules = approximator.force, approximator.value
        self.optimizer = make_optimizer([{"params": list(m.parameters())} for m in modules])

    def update(
        self, batch: Batch, rewards: Array, step: Step, evens_weights: bool = False
    ) -> dict[str, float]:
        """`evens_weights` aims at the mean weight, and not at the mean return."""
        agent, scalars = self.agent, {}
        if self.approximator.task.problem.kind == "long":
            rewards = rewards - self.workers.mean(one_step_errors(rewards, batch.values))
        slopes = slopes_of(agent, batch, rewards) if defines(type(agent), "loss") else None
        if evens_weights and agent.learns_value:
            add_weight_correction(rewards, batch.values)
        fitted = _weight_errors(rewards, batch.values) if step.fits_value else None
        if slopes is None:
            errors = errors_of(agent, rewards, batch.values, step.window)
        elif slopes.values is not None:
            errors = slopes.values
        else:  # the estimate needs a value, so it is learnt by our own rule
            errors = fading_errors(rewards, batch.values, step.window)
        if batch.lived.min() < len(errors):
            errors *= np.arange(len(errors))[:, None] < batch.lived
        totals = [_sum_of_squares(errors), batch.paths, batch.lived.sum()]
        squares, paths, steps = self.workers.sum(torch.tensor(totals, dtype=torch.float64)).tolist()
        size = spread = math.sqrt(squares / steps)
        limit = max(step.error_limit, 5 * spread)
        np.clip(errors, -limit, limit, out=errors)
        if (groups := self.approximator.task.groups) > 1:
            # Every group's value would correct an error that all paths share, and so overshoot.
            shared = self.workers.sum(torch.from_numpy(errors.sum(1))).numpy() / paths
            errors -= (1 - 1 / groups) * shared[:, None]
        if slopes is None:
            visits = self.approximator.backpropagate(batch, errors, fitted)
        else:  # the loss's slope takes the place of δ ξ
            scored, ones = replace(batch, noises=slopes.shifts), np.ones(errors.shape)
            visits = self.approximator.backpropagate(
                scored, ones, errors if fitted is None else fitted
            )
            own = _sum_of_squares(slopes.shifts.reshape(-1, batch.paths)) / len(batch.noise_scale)
            sums = self.workers.sum(torch.tensor([own, slopes.loss], dtype=torch.float64)).tolist()
            size, scalars["loss"] = math.sqrt(sums[0] / steps), sums[1] / self.workers.ranks
        # A step for each visit has no units, and must not grow with the size of the rewards.
        force_rate = step.force_rate / (1.0 if step.prior_visits is None else max(1.0, size))
        norm = self._finish_gradients(batch, paths, visits, step)
        if not math.isfinite(spread + norm):
            raise DivergenceError(
                f"The gradient of the agent {agent.name} stopped being finite. Try a smaller "
                "env.dt, or smaller learning rates (training.force_rate, training.value_rate)."
            )
        rates = force_rate, step.value_rate * (agent.learns_value or step.fits_value)
        for group, rate in zip(self.optimizer.param_groups, rates, strict=True):
            group["lr"] = rate
        self.optimizer.step()
        return {"value_error": spread, "gradient_norm": norm} | scalars

    def _finish_gradients(
        self, batch: Batch, paths: float, visits: Tensor | None, step: Step
    ) -> float:
        """Average over all ranks' paths or visits, and return the norm of the force's gradient."""
        force, value = (
            [self.workers.sum(p.grad) for p in group["params"] if p.grad is not None]
            for group in self.optimizer.param_groups
        )
        norm = math.hypot(*(float(torch.linalg.vector_norm(g)) for g in force)) / paths
        if visits is None or step.prior_visits is None:
            for gradient in force + value:
                gradient /= paths
        else:
            self.workers.sum(visits)
            assert isinstance(self.approximator, Grid)
            units = self.approximator.natural_units(batch)
            divide_by_visits(force[0], value[0], visits, step.prior_visits, units)
        return norm


def _weight_errors(rewards: Array, values: Array) -> Array:
    """Those that fit e^V to the mean weight over the rest of the batch, whatever the force."""
    errors = sum_to_go(rewards, 1.0) + values[-1] - values[:-1]
    bent = np.clip(errors, _LEAST_BENT, _MOST_BENT)
    return np.asarray(errors + np.expm1(bent) - bent)


def one_step_errors(rewards: Array, values: Array) -> Array:
    """rₜ + Vₜ₊₁ − Vₜ."""
    errors = values[1:] - values[:-1]
    errors += rewards
    return errors


def fading_errors(rewards: Array, values: Array, window: float) -> Array:
    """Each step's one-step error plus the later ones, which fade over a window."""
    return sum_to_go(one_step_errors(rewards, values), math.exp(-1 / window))


def sum_over_window(terms: Array, steps: int) -> Array:
    """Each step's term plus the next ones, so many in all or as many as are left."""
    sums = sum_to_go(terms, 1.0)
    sums[:-steps] -= sums[steps:]
    return sums


@jit
def add_weight_correction(rewards: Array, values: Array) -> None:
    """Add to each reward most of what turns its one-step error e into exp(e) − 1.

    The mean of that vanishes where V is the log of the mean weight from there on, whatever the
    force. So V becomes what branching needs, and the force comes to cover all the paths that
    matter, where the mean return would have it shun those that pass close to a miss.
    """
    totals = np.zeros(rewards.shape[1])
    for j in range(len(rewards)):
        for p in range(len(totals)):
            error = rewards[j, p] + values[j + 1, p] - values[j, p]
            bent = min(max(error, _LEAST_BENT), _MOST_BENT)
            rewards[j, p] += _EVENING * (exp(bent) - 1 - bent) if totals[p] > _WORTHLESS else 0.0
            totals[p] += error


@jit
def sum_to_go(terms: Array, decay: float) -> Array:
    """Each step's term plus the later ones, weighted by decay to the power of the lag."""
    sums = np.empty_like(terms)
    later = np.zeros(terms.shape[1])
    for j in range(len(terms) - 1, -1, -1):
        accumulate(later, decay, terms[j], sums[j])
    return sums


@jit
def _sum_of_squares(errors: Array) -> float:
    """Not BLAS, whose result may depend on its threads."""
    sums = np.zeros(errors.shape[1])
    for j in range(len(errors)):
        for p in range(len(sums)):
            sums[p] += errors[j, p] ** 2
    total = 0.0
    for term in sums:  # numba's own sum is slow to compile
        total += term
    return total
