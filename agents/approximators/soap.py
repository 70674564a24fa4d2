"""SOAP: Adam in the eigenbasis of each weight matrix's gradients (Vyas et al., arXiv 2409.11321).

It does for a network what dividing by visits does for a grid: directions that paths seldom excite
learn as fast as the others.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.5, 0.99
_REFRESH = 20  # steps between eigendecompositions
_LARGEST = 512  # a longer side of a matrix is not rotated
_DAMPING = 1e-2  # of the mean size, so that rounding errors are not blown up to full steps


class Soap(torch.optim.Optimizer):
    """Parameters that are not matrices get plain Adam."""

    def __init__(self, params: Any, lr: float = 1e-3) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    direction = _direction(parameter.grad, self.state[parameter])
                    parameter.sub_(direction, alpha=group["lr"])


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    if not state:
        state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    sides = [s for s in (0, 1) if gradient.ndim == 2 and 1 < gradient.shape[s] <= _LARGEST]
    for side in sides:
        _track(gradient, state, side)
    state["step"] += 1
    bases = {side: state[f"basis{side}"] for side in sides}
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    state["square"].lerp_(_rotate(gradient, bases).square(), 1 - _MEMORY)
    size = (state["square"] / (1 - _MEMORY ** state["step"])).sqrt_()
    size += _DAMPING * size.mean() + torch.finfo(size.dtype).tiny
    # The mean starts at zero and is not corrected for it, which is a warm-up.
    back = {side: basis.T for side, basis in bases.items()}
    return _rotate(_rotate(state["mean"], bases) / size, back)


def _track(gradient: Tensor, state: dict[str, Any], side: int) -> None:
    """Follow the covariance of the rows or the columns, and now and then its eigenvectors."""
    vectors = gradient.T if side else gradient
    product = vectors @ vectors.T
    covariance = state.setdefault(f"covariance{side}", product).lerp_(product, 1 - _MEMORY)
    if state["step"] % _REFRESH == 0:
        basis = torch.linalg.eigh(covariance.double())[1].to(gradient).contiguous()
        overlap = state.get(f"basis{side}", basis).T @ basis
        state["square"] = _rotate(state["square"], {side: overlap.square()})
        state[f"basis{side}"] = basis


def _rotate(matrix: Tensor, bases: dict[int, Tensor]) -> Tensor:
    for side, basis in bases.items():
        matrix = matrix @ basis if side else basis.T @ matrix
    return matrix
