"""Fields given by batched torch functions."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.errors import InputError
from rl_rare.envs.forces.formulas import ArrayFunction
from rl_rare.envs.forces.model import CONDITIONS


class TorchField:
    """A user's function of x, and perhaps of v and t, called on NumPy states."""

    def __init__(self, key: str, function: Callable[..., Any], dimension: int) -> None:
        self.key, self.function, self.dimension = key, function, dimension
        self.shape: tuple[int, ...] = (dimension,) if key in ("force", "drift", "B") else ()
        try:
            called = function.forward if isinstance(function, torch.nn.Module) else function
            names = list(inspect.signature(called).parameters)[1:]
        except ValueError:  # torch's built-in functions have no signature
            names = []
        self.takes_v, self.takes_t = "v" in names, "t" in names

    def __call__(self, state: Array, t: float | Array) -> Array:
        with torch.no_grad():
            values = self._call(self._positions(state), state, t).detach().numpy()
        return values.astype(np.float64).reshape(len(state), math.prod(self.shape))

    @property
    def sources(self) -> Indices:
        """Of a noise: which of the noises each entry multiplies."""
        if len(self.shape) == 1:
            return np.arange(self.dimension)[:, None]
        return np.tile(np.arange(self.shape[1]), (self.dimension, 1))

    def gradient(self, state: Array, t: float | Array) -> Array:
        with torch.inference_mode(False), torch.enable_grad():
            x = self._positions(state).requires_grad_()
            slopes = torch.autograd.grad(self._call(x, state, t).sum(), x)[0].numpy()
            if np.isnan(slopes).any():
                values = self._call(x := self._positions(state).requires_grad_(), state, t)
                _zero_outweighs_nan(values)
                mended = torch.autograd.grad(values.sum(), x)[0].numpy()
                slopes = np.where(values.detach().isfinite().reshape(-1, 1).numpy(), mended, slopes)
            return slopes

    def _positions(self, state: Array) -> torch.Tensor:
        # A copy, so that a function that works in place cannot move the paths.
        return torch.from_numpy(state[:, : self.dimension].copy())

    def _call(self, x: torch.Tensor, state: Array, t: float | Array) -> torch.Tensor:
        extras = {}
        if self.takes_v:
            extras["v"] = torch.from_numpy(state[:, self.dimension :].copy())
        if self.takes_t:
            extras["t"] = torch.tensor(t, dtype=torch.float64)
        return torch.as_tensor(self.function(x, **extras))

    def check(self, start: Array, finite_time: bool) -> None:
        if self.takes_v and (len(start) == self.dimension or self.key == "potential"):
            raise InputError(f"{self.key}: v needs a mass, and cannot enter the potential.")
        if self.takes_t and (not finite_time or self.key == "order_parameter"):
            raise InputError(f"{self.key}: t needs a horizon, and cannot enter an order parameter.")
        paths = self.dimension + 1  # so that a sum over the wrong axis shows
        state = np.tile(start, (paths, 1))
        try:
            values = self._call(self._positions(state), state, 0.0)
            if self.key == "potential":
                self.gradient(state, 0.0)
        except Exception as error:
            raise InputError(
                f"{self.key}: the function must take a float64 tensor of shape (paths, "
                f"{self.dimension}) and use torch operations, but raised {error!r}."
            ) from error
        if self.key == "noise":  # one for each variable, or a matrix of variables × noises
            self.shape = (self.dimension, *values.shape[2:3])
        wanted = (paths, *self.shape)
        if values.shape[:1] != (paths,) or values.squeeze(-1).shape != _squeezed(wanted):
            raise InputError(
                f"{self.key}: for {paths} paths the function must return shape {wanted}, "
                f"not {tuple(values.shape)}."
            )
        if self.key in CONDITIONS and values.dtype != torch.bool:
            raise InputError(f"{self.key}: the function must return booleans, as x[:, 0] > 1 does.")


def _zero_outweighs_nan(result: torch.Tensor) -> None:
    """Make 0 × ∞ and 0 × NaN zero in every link of the chain rule, as `guards` does in formulas.

    They come from the branch of a `where` that is not taken, a logistic that has overflowed, or
    the centre of a radius.
    """

    def mended(slopes: Any, _: Any) -> Any:
        return tuple(x if x is None else x.masked_fill(x.isnan(), 0) for x in slopes)

    waiting, seen = [result.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen and node.next_functions:
            seen.add(node)
            node.register_hook(mended)
            waiting += [earlier for earlier, _ in node.next_functions]


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape[:-1] if shape[-1] == 1 else shape


def check_features(function: Callable[..., Any], positions: Array) -> None:
    """The force follows their gradients, and must not depend on the other paths of a batch."""
    x = torch.tensor(positions, requires_grad=True)
    try:
        with torch.enable_grad():
            values, few = function(x), function(x[:2])
            slopes = torch.autograd.grad(values.sum(), x)[0]
    except Exception as error:
        raise InputError(
            f"features: the function must take a float64 tensor of shape (paths, {x.shape[1]}) and "
            f"use differentiable torch operations, but raised {error!r}."
        ) from error
    if values.ndim > 2 or (values.shape[:1], few.shape[:1]) != ((len(x),), (2,)):
        raise InputError(
            f"features: for {len(x)} paths the function must return shape ({len(x)}, features), "
            f"not {tuple(values.shape)}."
        )
    if not (values.isfinite().all() and slopes.isfinite().all()):
        raise InputError("features: they, or their gradients, are not finite near the start.")
    if not torch.allclose(values[:2], few, rtol=1e-4, atol=1e-6 * values.abs().max().item()):
        raise InputError("features: those of a path must not be random or depend on other paths.")


def checked_fields(
    functions: Mapping[str, Callable[..., Any]], start: Array, dimension: int, finite_time: bool
) -> dict[str, ArrayFunction]:
    """Call each function once at the start, and refuse one that fails or has a wrong shape."""
    parts = {key: TorchField(key, function, dimension) for key, function in functions.items()}
    for part in parts.values():
        part.check(start, finite_time)
    fields: dict[str, ArrayFunction] = dict(parts)
    if potential := parts.get("potential"):
        other = parts.get("force", lambda state, t: 0.0)
        fields["force"] = lambda state, t: other(state, t) - potential.gradient(state, t)
    return fields
