"""Perceptrons that see only a system's `features`, its collective variables f(x).

If the value depends on x only through them, the best force is Σₖ aₖ ∇fₖ. So the network learns the
few aₖ, and the force keeps every symmetry that the features have.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from rl_rare.agents.approximators.base import stretches
from rl_rare.agents.approximators.perceptron import Mlp, Perceptron
from rl_rare.envs.arrays import Array
from rl_rare.envs.system import System
from rl_rare.envs.task import Task

_SURVEYED = 2048  # states
_NUDGE = 1e-2  # the share of a step's move over which a derivative is taken


class Features:
    """The user's function, on arrays that are laid out as in a batch."""

    def __init__(self, system: System) -> None:
        assert system.features is not None
        self._system, self._function = system, system.features
        # ∇f times this is the cheapest added force that moves f.
        inertia = np.array(system.mass or system.friction)
        self._metric = (system.noise_scale**2 / inertia)[:, None]

    def __call__(self, states: Array, differentiable: bool = False) -> tuple[Tensor, Tensor]:
        """The positions (rows, positions) and their features (rows, features)."""
        x = _rows(states[:, : self._system.dimension]).requires_grad_(differentiable)
        with torch.set_grad_enabled(differentiable):
            return x, self._function(x).reshape(len(x), -1).double()

    def inputs(self, states: Array, features: Tensor) -> Array:
        """What a network sees: the features, and their rates of change if there is inertia."""
        inputs, system = _batch(features, len(states)), self._system
        if system.mass is None:
            return inputs
        rates = self._change(states, inputs, states[:, system.dimension :] * system.dt)
        return np.concatenate([inputs, rates], axis=1)

    def force(self, x: Tensor, features: Tensor, amounts: Array) -> Array:
        """The force with these amounts (steps, features, paths) along the features' gradients."""
        (slope,) = torch.autograd.grad(features, x, _rows(amounts), retain_graph=True)
        return _batch(slope, len(amounts)) * self._metric

    def project(self, states: Array, features: Tensor, factors: Array) -> Array:
        """The transpose of `force`: from factors on the force to factors on the amounts."""
        system, vectors = self._system, factors * self._metric
        move = system.noise_scale * system.dt / np.array(system.friction)
        if system.mass is not None:
            move = np.sqrt(system.kT / np.array(system.mass)) * system.dt
        size = np.abs(vectors / move[:, None]).max(1, keepdims=True) + 1e-300
        return size * self._change(states, _batch(features, len(states)), vectors / size)

    def survey(self, states: Array) -> tuple[Array, Array]:
        """The inputs at some of the states (rows, state), and each ∇f's size in thermal forces."""
        some = np.random.default_rng(0).permutation(states)[:_SURVEYED].T[None]
        x, features = self(some, differentiable=True)
        picks = np.eye(features.shape[1])[:, None, :, None].repeat(len(x), axis=3)
        shifts = [self.force(x, features, pick)[0].T / self._system.noise_scale for pick in picks]
        sizes = np.sqrt(np.square(shifts).sum(2).mean(1))
        return self.inputs(some, features)[0].T, np.where(sizes > 0, sizes, 1.0)

    def _change(self, states: Array, features: Array, move: Array) -> Array:
        """∇f·move, by a difference, which costs a third of what autograd does."""
        nudged = self(states[:, : self._system.dimension] + _NUDGE * move)[1]
        return (_batch(nudged, len(states)) - features) / _NUDGE


class FeatureMlp(Mlp):
    """Only our perceptrons see the features. A user's own module gets the observations."""

    def __init__(self, task: Task, force: nn.Module, value: nn.Module, features: Features) -> None:
        super().__init__(task, force, value)
        self._features = features

    def _evaluate(self, module: nn.Module, states: Array, times: Array) -> Array:
        if not isinstance(module, Perceptron):
            return super()._evaluate(module, states, times)
        outputs, is_force = [], module is self.force
        for steps in stretches(len(states), states.shape[2]):
            x, features = self._features(states[steps], differentiable=is_force)
            inputs = self._features.inputs(states[steps], features)
            output = super()._evaluate(module, inputs, times[steps])
            outputs.append(self._features.force(x, features, output) if is_force else output)
        return np.concatenate(outputs)

    def _differentiate(
        self, module: nn.Module, states: Array, times: Array, factors: Array
    ) -> None:
        if isinstance(module, Perceptron):
            inputs, projected = [], []
            for steps in stretches(len(states), states.shape[2]):
                features = self._features(states[steps])[1]
                inputs.append(self._features.inputs(states[steps], features))
                if module is self.force:
                    projected.append(
                        self._features.project(states[steps], features, factors[steps])
                    )
            states, factors = np.concatenate(inputs), np.concatenate(projected or [factors])
        super()._differentiate(module, states, times, factors)


def _rows(array: Array) -> Tensor:
    """From (steps, columns, paths) to a new tensor (steps × paths, columns)."""
    return torch.from_numpy(array.transpose(0, 2, 1).copy().reshape(-1, array.shape[1]))


def _batch(rows: Tensor, steps: int) -> Array:
    array = rows.detach().numpy().reshape(steps, -1, rows.shape[1])
    return np.ascontiguousarray(array.transpose(0, 2, 1))
