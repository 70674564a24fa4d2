"""The paper's Algorithm 2: a differential actor-critic that learns from each transition alone.

    δ = V(x′) + r − r̄ − V(x),   θ += α δ ξ ∇u(x),   ψ += α′ δ ∇V(x),   r̄ += α″ δ

V(x) is the V(x′) of the transition before, as in the authors' programs. The values then cancel in a
sum of δ, and r̄ is the mean reward. Read again after ψ's update, V(x) would bias it.

Transition n takes the noise of path n's first step, so both rollouts see the same.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.rollouts.compiled import CompiledRollout
from rl_rare.agents.rollouts.rollout import Rollout
from rl_rare.agents.rules.online_kernel import kernel
from rl_rare.envs.arrays import Array
from rl_rare.envs.codegen import compiled_step, constants
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.noise import normals

_CHUNK = 2**14  # transitions whose noise is held at once


@dataclass(frozen=True)
class Rates:
    force: float
    value: float
    reward: float  # at transition 0
    reward_slope: float = 0.0  # its change with each transition


class OnlineActorCritic:
    """`state` (state,), its `value` and `mean_reward`, a reward per step, outlast a call."""

    name = "online"

    def __init__(
        self,
        rollout: Rollout,
        approximator: Approximator,
        s: float,
        state: Array,
        mean_reward: float,
        value: float | None = None,
    ) -> None:
        self.rollout, self.approximator, self.s = rollout, approximator, s
        self.state, self.mean_reward = np.array(state), mean_reward
        if value is None:
            value = approximator.values(self.state[None, :, None], np.zeros(1)).item()
        self.value = value

    def learn(self, key: int, transitions: range, rates: Rates) -> tuple[float, float]:
        """Returns the mean log-weight and the mean change in O of these transitions."""
        compiled = is_compiled(self.rollout, self.approximator)
        totals = np.zeros(2)
        for first in range(0, len(transitions), _CHUNK):
            chunk = transitions[first : first + _CHUNK]
            totals += (self._fused if compiled else self._one_by_one)(key, chunk, rates)
            if not np.isfinite([self.mean_reward, *self.state]).all():
                raise DivergenceError.at_step(chunk.stop, self.rollout.task.dt)
        return totals[0] / len(transitions), totals[1] / len(transitions)

    def _one_by_one(self, key: int, transitions: range, rates: Rates) -> Array:
        approximator, totals = self.approximator, np.zeros(2)
        # `backpropagate` divides ξ by the noise's scale.
        force_rate = rates.force * float(self.rollout.task.noise_scale.mean())
        for n in transitions:
            batch = self.rollout(
                approximator, key, range(n, n + 1), start=self.state[:, None], steps=1
            )
            reward = batch.log_weights - self.s * batch.observables
            delta = batch.values[1:] + reward - self.mean_reward - self.value
            approximator.backpropagate(batch, delta)
            for module, rate in (
                (approximator.force, force_rate),
                (approximator.value, rates.value),
            ):
                with torch.no_grad():
                    for parameter in module.parameters():
                        if parameter.grad is not None:
                            parameter.sub_(parameter.grad, alpha=rate)
            self.mean_reward += (rates.reward + n * rates.reward_slope) * delta.item()
            self.state, self.value = batch.states[1, :, 0], batch.values[1].item()
            totals += batch.log_weights.item(), batch.observables.item()
        return totals

    def _fused(self, key: int, transitions: range, rates: Rates) -> Array:
        grid, system = self.approximator, self.rollout.task.system
        assert isinstance(grid, Grid) and system is not None
        ring, last = grid.basis.axes[0], grid.basis.axes[-1]
        tensors = grid.force.coefficients, grid.value.coefficients
        # One row of modes for each bin.
        theta, psi = (t.detach().numpy().reshape(ring.count, -1).T.copy() for t in tensors)
        first_rate = rates.reward + transitions.start * rates.reward_slope
        sums = np.array([0.0, 0.0, self.mean_reward, self.value])
        kernel(compiled_step(system), ring.count, len(self.state))(
            constants(system),
            np.array([ring.low, 1 / ring.spacing, last.low, 1 / last.spacing]),
            np.array([self.s, rates.force, rates.value, first_rate, rates.reward_slope]),
            normals(key, transitions, range(1), 1).ravel(),
            *(theta, psi, self.state, sums),
        )
        with torch.no_grad():
            for tensor, rows in zip(tensors, (theta, psi), strict=True):
                tensor.copy_(torch.from_numpy(rows.T).reshape_as(tensor))
        self.mean_reward, self.value = sums[2:].tolist()
        return sums[:2]


def is_compiled(rollout: Rollout, approximator: Approximator) -> bool:
    """Only for the paper's bases: Fourier modes on a ring, times bins in any velocity."""
    if not (isinstance(rollout, CompiledRollout) and type(approximator) is Grid):
        return False
    kinds = [axis.kind for axis in approximator.basis.axes]
    return rollout.task.force_size == 1 and kinds in (["fourier"], ["fourier", "bins"])
