"""A small densely connected network whose weights have no units."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from rl_rare.agents.approximators import dense
from rl_rare.agents.approximators.base import Approximator, StepForces
from rl_rare.envs.arrays import Array
from rl_rare.envs.task import Task

Cells = Sequence[tuple[float, float] | None]

_SHARPENING = 0.1  # the share of the horizon that is left when the force's unit begins to grow
# Of an input over the visited states. Their mean and spread would be those of the start's well.
_SPAN = 4.0
_GAIN = 0.7  # of the first weights


class Clock:
    """What a network knows of time. The best force changes on the scale of the time left."""

    def __init__(self, task: Task, sharpens: bool) -> None:
        self._dt, self._steps, self._sharpens = task.dt, task.steps, sharpens

    def __call__(self, times: Array) -> Array:
        """(times, 1 + inputs): a gain on the outputs, then the inputs, if there is a horizon."""
        if self._steps is None:
            return np.ones((len(times), 1))
        left = np.clip(self._steps - times / self._dt, 1, None) / self._steps
        clock = np.empty((len(times), 3))
        clock[:, 0] = np.sqrt(1 + _SHARPENING / left) if self._sharpens else 1.0
        clock[:, 1], clock[:, 2] = 3.5 * (0.5 - left), 1 + np.log(left)
        return clock


class Perceptron(nn.Module):
    """Each layer reads the inputs and all earlier layers. The output starts at zero.

    Inputs are scaled to the range of the `typical` states (rows, state). A periodic variable enters
    as its sine and cosine. Outputs are in multiples of `unit`.
    """

    encoding: Tensor
    unit: Tensor

    def __init__(
        self,
        typical: Array,
        cells: Cells,
        clock: Clock,
        unit: Array,
        hidden: Sequence[int],
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.clock = clock
        self.register_buffer("encoding", torch.tensor(_encoding(typical, cells)))
        self.register_buffer("unit", torch.tensor(unit, dtype=torch.float64))
        known = len(self.encoding) + clock(np.zeros(1)).shape[1]
        self.weights = nn.ParameterList()
        for width in hidden:
            normals = torch.randn(width, known, generator=generator, dtype=torch.float32)
            matrix = normals * _GAIN / math.sqrt(known)
            if not self.weights:
                _focus(matrix, len(self.encoding), generator)
            self.weights.append(matrix)
            known += width
        self.weights.append(torch.zeros(len(unit), known, dtype=torch.float32))

    def forward(self, observations: Tensor) -> Tensor:
        """Observations are float64, so that a distant origin costs no precision."""
        column, frequency, phase, centre, width = self.encoding.T
        x = observations.to(column.device)[:, column.long()]
        if frequency.any():
            x = torch.where(frequency > 0, torch.sin(frequency * x + phase), x)
        clock = torch.from_numpy(self.clock(observations[:, -1].detach().cpu().numpy())).to(x)
        gain = clock[:, :1]
        rows = torch.cat([torch.ones_like(gain), (x - centre) / width, clock[:, 1:]], 1).float()
        *hidden, last = self.weights
        for matrix in hidden:
            rows = torch.cat([rows, nn.functional.hardswish(rows @ matrix.T)], 1)
        return (rows @ last.T) * (self.unit * gain)

    def network(self) -> dense.Network:
        """Views of the tensors, for the compiled passes."""
        weights = tuple(matrix.detach().numpy() for matrix in self.weights.parameters(False))
        return dense.Network(weights, self.encoding.numpy(), self.unit.numpy())


class Mlp(Approximator):
    """A perceptron on the CPU takes the compiled passes, and any other module takes torch's."""

    def stepwise_forces(self, times: Array) -> StepForces:
        if not (isinstance(self.force, Perceptron) and self.force.unit.is_cpu):
            return super().stepwise_forces(times)
        # Either would take longer at each step than the network itself.
        network, clocks = self.force.network(), self.force.clock(times)
        return lambda x, j: dense.evaluate(
            network, np.ascontiguousarray(x[None]), clocks[j : j + 1]
        )[0]

    def _evaluate(self, module: nn.Module, states: Array, times: Array) -> Array:
        if not (isinstance(module, Perceptron) and module.unit.is_cpu):
            return super()._evaluate(module, states, times)
        return dense.evaluate(module.network(), np.ascontiguousarray(states), module.clock(times))

    def _differentiate(
        self, module: nn.Module, states: Array, times: Array, factors: Array
    ) -> None:
        if not (isinstance(module, Perceptron) and module.unit.is_cpu):
            super()._differentiate(module, states, times, factors)
            return
        gradients = dense.gradient(module.network(), states, module.clock(times), factors)
        for matrix, gradient in zip(module.weights, gradients, strict=True):
            matrix.grad = torch.from_numpy(gradient)


def _focus(matrix: Tensor, inputs: int, generator: torch.Generator) -> None:
    """Start each unit of the first layer as a bend along one input. Training mixes them.

    A potential's features tend to lie along the user's variables, and among many inputs a random
    direction is close to none of them.
    """
    units = torch.arange(len(matrix))
    size, bend, side = torch.rand(3, len(matrix), generator=generator, dtype=torch.float32)
    matrix[:, 1 : 1 + inputs] = 0.0
    matrix[units, 1 + units % inputs] = 3 * (0.5 + size) * (side - 0.5).sign()
    matrix[:, 0] = 7 * (bend - 0.5)


def _encoding(typical: Array, cells: Cells) -> Array:
    rows = []
    for column, (x, cell) in enumerate(zip(typical.T, cells, strict=True)):
        if cell is None:
            rows.append([column, 0, 0, (x.min() + x.max()) / 2, np.ptp(x) / _SPAN or 1.0])
            continue
        frequency = 2 * math.pi / (cell[1] - cell[0])
        # Angles are measured from their circular mean, so that the origin does not matter.
        turn = np.exp(1j * frequency * x)
        phase, width = -float(np.angle(turn.mean())), min(0.7, float(turn.std())) or 1.0
        for shift in (phase, phase + math.pi / 2):
            rows.append([column, frequency, shift, np.sin(frequency * x + shift).mean(), width])
    return np.array(rows, dtype=np.float64)
