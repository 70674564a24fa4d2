"""What the policy-gradient agents share: all but the temporal difference δ."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.visits import accumulate, divide_by_visits
from rl_rare.agents.batch import Batch
from rl_rare.agents.workers import Workers
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.jit import jit

MakeOptimizer = Callable[[list[dict[str, Any]]], torch.optim.Optimizer]


@dataclass(frozen=True)
class Step:
    """How to make one update."""

    force_rate: float
    value_rate: float
    window: float  # τ in steps, for the actor-critic
    # Steps added to each basis function's visits before dividing by them; None is a plain gradient.
    prior_visits: float | None = None
    # True is the paper's update: a window with sharp edges, and δ as it comes.
    literal: bool = False


class Agent(ABC):
    """Ascends ⟨Σₜ δₜ ∇ ln pₜ⟩ for the force and ⟨Σₜ δₜ ∇Vₜ⟩ for the value."""

    learns_value = True

    def __init__(self, approximator: Approximator, make_optimizer: MakeOptimizer, workers: Workers):
        self.approximator, self.workers = approximator, workers
        modules = approximator.force, approximator.value
        self.optimizer = make_optimizer([{"params": list(m.parameters())} for m in modules])

    @abstractmethod
    def errors(self, rewards: Array, values: Array, step: Step) -> Array:
        """δ for each step and path."""

    def update(self, batch: Batch, rewards: Array, step: Step) -> dict[str, float]:
        errors = self.errors(rewards, batch.values, step)
        totals = torch.tensor([_sum_of_squares(errors), batch.paths], dtype=torch.float64)
        squares, paths = self.workers.sum(totals).tolist()
        spread = math.sqrt(squares / (paths * len(errors)))
        force_rate = step.force_rate
        if not step.literal:
            # One wild path, or a large reward, must not wreck the force.
            limit = max(10.0, 5 * spread)
            np.clip(errors, -limit, limit, out=errors)
            force_rate /= max(1.0, spread) if step.prior_visits is not None else 1.0
        visits = self.approximator.backpropagate(batch, errors)
        norm = self._finish_gradients(batch, paths, visits, step)
        if not math.isfinite(spread + norm):
            raise DivergenceError(
                "The gradient stopped being finite. Try a smaller env.dt, or smaller learning "
                "rates (training.force_rate, training.value_rate)."
            )
        rates = force_rate, step.value_rate * self.learns_value
        for group, rate in zip(self.optimizer.param_groups, rates, strict=True):
            group["lr"] = rate
        self.optimizer.step()
        return {"value_error": spread, "gradient_norm": norm}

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
            divide_by_visits(force[0], value[0], visits, step.prior_visits, batch.noise_scale)
        return norm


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
    return sums.sum()
