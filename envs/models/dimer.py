"""A bistable dimer among 14 WCA particles in a periodic square, which ends extended.

The model is that of Dellago, Bolhuis and Chandler (J. Chem. Phys. 110, 6617, 1999), overdamped, in
units of the WCA potential's σ and ε. Particles 0 and 1 are the dimer.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.numerics.jit import inline, jit

PARAMETERS = {"barrier": 18.0, "density": 0.7}
DT, HORIZON = 2e-4, 0.04
_ROW = 4  # particles along a side of the starting lattice
CONTACT = 2 ** (1 / 6)  # the WCA potential's range, and the compact bond's length
WIDTH = 0.35  # from either of the bond's wells to its barrier
_EXTENDED = CONTACT + 2 * WIDTH
# Within this distance, 43 ε up, the repulsion grows no further: a heated path would explode, and a
# periodic box would hide that.
_CORE = 0.8
_SHARPNESS = 1.5  # of the Gaussian that measures crowding, which then reaches the nearest particles


def definition(barrier: float, density: float) -> dict[str, Any]:
    if not (barrier > 0 and 0 < density <= 0.9):
        raise InputError("The dimer needs a positive barrier, and a density in (0, 0.9].")
    side = _ROW / math.sqrt(density)
    return {
        "variables": [f"{axis}{i}" for i in range(_ROW**2) for axis in "xy"],
        "period": [[0, side]] * 2 * _ROW**2,
        "force": lambda x: torch.from_numpy(_force(x.numpy().T.copy(), side, barrier).T),
        "start": _lattice(side).ravel(),
        "dt": DT,
        "horizon": HORIZON,
        "target": lambda x: _bond_length(x, side) > _EXTENDED - WIDTH / 2,
        "order_parameter": partial(_bond_length, side=side),
        "guide": _EXTENDED,
        "features": partial(_features, side=side),
    }


def _lattice(side: float) -> Array:
    """Staggered rows, with the dimer compact."""
    row, column = np.divmod(np.arange(_ROW**2), _ROW)
    sites = np.stack([column + 0.25 + row % 2 / 2, row + 0.5], 1) * side / _ROW
    sites[:2, 0] = sites[:2, 0].mean() + np.array([-0.5, 0.5]) * CONTACT
    return sites


@jit
def _force(x: Array, side: float, barrier: float) -> Array:
    """(coordinates, paths). Compiled, since torch would make many passes over all the pairs."""
    force, push = np.zeros_like(x), np.empty((2, x.shape[1]))
    for i in range(0, len(x), 2):
        for j in range(i + 2, len(x), 2):
            for axis in range(2):
                for p in range(x.shape[1]):
                    push[axis, p] = _nearest(x[i + axis, p] - x[j + axis, p], side)
            for p in range(x.shape[1]):
                r = math.sqrt(push[0, p] ** 2 + push[1, p] ** 2)
                size = (_bond_force(r, barrier) if j == 2 else _wca_force(r)) / r
                push[0, p], push[1, p] = size * push[0, p], size * push[1, p]
            for axis in range(2):
                for p in range(x.shape[1]):
                    force[i + axis, p] += push[axis, p]
                for p in range(x.shape[1]):
                    force[j + axis, p] -= push[axis, p]
    return force


@jit
def _bond_force(r: float, barrier: float) -> float:
    """−d/dr of barrier × (1 − q²)²."""
    q = (r - CONTACT - WIDTH) / WIDTH
    return 4 * barrier / WIDTH * q * (1 - q * q)


@jit
def _wca_force(r: float) -> float:
    """−d/dr of 4 (r⁻¹² − r⁻⁶) + 1, up to its minimum."""
    inverse = 1 / max(r, _CORE)
    sixth = (inverse * inverse * inverse) ** 2
    return 24 * inverse * sixth * (2 * sixth - 1) if r < CONTACT else 0.0


def _bond_length(x: Tensor, side: float) -> Tensor:
    gap = x[:, 2:4] - x[:, :2]
    return (gap - side * torch.round(gap.detach() / side)).norm(dim=1)


def _features(x: Tensor, side: float) -> Tensor:
    """The bond's length, and how crowded the places are into which its ends must move."""
    return _Features.apply(x, side)


class _Features(torch.autograd.Function):
    """Compiled, since autograd would take most of a run's time."""

    @staticmethod
    def forward(context: Any, x: Tensor, side: float) -> Tensor:
        context.x, context.side = np.ascontiguousarray(x.detach().numpy(), float), side
        return torch.from_numpy(_crowding(context.x, side, np.zeros((len(x), 4)))[0])

    @staticmethod
    def backward(context: Any, factors: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        slopes = _crowding(context.x, context.side, np.ascontiguousarray(factors.numpy()))[1]
        return torch.from_numpy(slopes), None


@jit
def _crowding(x: Array, side: float, factors: Array) -> tuple[Array, Array]:
    """The features (paths, 4), and the gradient of Σ factors × features.

    They are the bond's length and the sums of g, g² and g⁴ over the solvent, where g is a Gaussian
    of a particle's distance from the nearer end of an extended bond.
    """
    features, slopes = np.zeros(factors.shape), np.zeros_like(x)
    for p in range(len(x)):
        bx, by = _nearest(x[p, 2] - x[p, 0], side), _nearest(x[p, 3] - x[p, 1], side)
        length = features[p, 0] = math.sqrt(bx * bx + by * by)
        ex, ey = bx / length, by / length
        on_bx, on_by, on_cx, on_cy = factors[p, 0] * ex, factors[p, 0] * ey, 0.0, 0.0
        for i in range(4, x.shape[1], 2):
            ox = _nearest(x[p, i] - x[p, 0] - bx / 2, side)  # from the bond's centre
            oy = _nearest(x[p, i + 1] - x[p, 1] - by / 2, side)
            along = ox * ex + oy * ey
            end = math.copysign(_EXTENDED, along)
            g = math.exp(-_SHARPNESS * (ox * ox + oy * oy - end * along))
            squared, fourth = g * g, (g * g) * (g * g)
            features[p, 1] += g
            features[p, 2] += squared
            features[p, 3] += fourth
            pull = factors[p, 1] * g + 2 * factors[p, 2] * squared + 4 * factors[p, 3] * fourth
            pull *= -_SHARPNESS
            slopes[p, i], slopes[p, i + 1] = pull * (2 * ox - end * ex), pull * (2 * oy - end * ey)
            on_cx, on_cy = on_cx - slopes[p, i], on_cy - slopes[p, i + 1]
            turn = pull * end / length
            on_bx, on_by = on_bx - turn * (ox - along * ex), on_by - turn * (oy - along * ey)
        slopes[p, 0], slopes[p, 1] = on_cx / 2 - on_bx, on_cy / 2 - on_by
        slopes[p, 2], slopes[p, 3] = on_cx / 2 + on_bx, on_cy / 2 + on_by
    return features, slopes


@inline
def _nearest(gap: float, side: float) -> float:
    """To the nearest periodic image."""
    return float(gap - side * np.rint(gap * (1 / side)))
