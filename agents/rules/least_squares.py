"""The batched differential actor-critic: each update solves for its step by least squares.

Like the paper's Algorithm 2 it drives δ = r − r̄ + V(x′) − V(x) to zero, but differs in two ways.
Each sampled state takes its step with opposite noises, which cancels the noise in δ, so the states
may come from any paths. And the sums are divided by the basis's overlap, not by a learning rate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array

from rl_rare.agents.approximators.grid import Grid, GridFunction
from rl_rare.agents.approximators.regression import Regression, features
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.system import System

_NOW = np.zeros(1)
_RUNAWAY = 1e8  # one step's δ, which is well below 1 near the best force
_SMOOTHING = 0.1  # relative to the force's


@dataclass(frozen=True)
class Transitions:
    """One step from each state with each of a few noises, whose mean is 0 and covariance 1."""

    noises: Array  # (noises, force)
    forces: Array  # (rows, force)
    arrivals: Array  # (noises, rows, state)
    errors: Array  # (noises, rows): r + V(x′) − V(x)

    @classmethod
    def of(cls, system: System, grid: Grid, s: float, states: Array) -> Transitions:
        size = grid.task.force_size
        noises = math.sqrt(size) * np.concatenate([np.eye(size), -np.eye(size)])
        forces = grid.forces(states.T[None], _NOW)[0].T
        with np.errstate(all="ignore"):
            steps = [system.step(states, forces, noise, 0) for noise in noises]
            arrivals, log_weights, observables = map(np.array, zip(*steps, strict=True))
            values = grid.values(arrivals.transpose(0, 2, 1), np.zeros(len(noises)))
            errors = log_weights - s * observables + values - grid.values(states.T[None], _NOW)
        if not np.ptp(errors) < _RUNAWAY:
            raise DivergenceError("The paths ran away. Try a smaller env.dt.")
        return cls(noises, forces, arrivals, errors)

    @property
    def reach(self) -> Array:
        """How far the noise typically moves each state variable."""
        return np.asarray(np.median(np.ptp(self.arrivals, axis=0), axis=0) / 2)


class LeastSquaresActorCritic:
    name = "least_squares"

    def __init__(self, system: System, grid: Grid, s: float, regression: Regression) -> None:
        self.system, self.grid, self.s, self.regression = system, grid, s, regression

    def improve_force(self) -> None:
        """The natural gradient, at the rate that reaches the best force for the present value."""
        moves = self._moves()
        gradient = np.einsum("kr,kc->rc", moves.errors, moves.noises) / len(moves.noises)
        best = moves.forces + self.system.noise_scale * gradient
        assign(self.grid.force, self.regression.fit(best))

    def improve_value(self, horizon: float, correlation: float) -> tuple[float, float]:
        """Look `horizon` steps further ahead; paths forget their state in `correlation` steps.

        Returns the size of the change in V, and by what factor it exceeded the largest that is
        trusted, to which it was then cut.
        """
        moves, here = self._moves(), self.regression.features
        there = [features(self.regression.axes, states) for states in moves.arrivals]
        errors = moves.errors.mean(0) - moves.errors.mean()
        # Adding ΔV lowers δ by decay @ ΔV. The horizon keeps that solvable where paths never
        # pass between two wells.
        decay = here * (1 + 1 / horizon) - sum(there) / len(there)
        step = self._solve(decay, decay + here / correlation, errors)
        size = float((here @ step).std())
        # The force follows V, at a cost that the linear equations leave out.
        shifts = moves.noises.T @ np.array([each @ step for each in there]) / len(there)
        cost = 0.5 * (shifts**2).sum(0)
        excess = min(size, math.sqrt(cost.std() / errors.std())) if errors.any() else 0.0
        assign(self.grid.value, _flat(self.grid.value) + step / max(1.0, excess))
        return size, excess

    def _solve(self, decay: csr_array, tests: csr_array, errors: Array) -> Array:
        """The ΔV of mean zero for which ⟨test × (δ − decay @ ΔV − Δr̄)⟩ = 0.

        Plain TD tests with φ, and can be unstable on states that other paths visited. Adding the
        decay makes it a least-squares fit, which is not.
        """
        regression, projection = self.regression, tests.T.tocsr()
        matrix = (projection @ decay).toarray()
        # Weighted like a sample, so that it smooths alike in any units and at any time step.
        weight = np.abs(np.diag(matrix)).sum() / np.trace(regression.overlap)
        penalty = _SMOOTHING * weight * regression.roughness
        sums = projection @ np.stack([errors, np.ones(len(errors))], axis=1)
        sums[:, 0] -= penalty @ _flat(self.grid.value)
        dense = torch.from_numpy(matrix + penalty.toarray())
        solutions = torch.linalg.solve(dense, torch.from_numpy(sums)).numpy()
        means = (regression.features @ solutions).mean(0)
        return np.asarray(solutions[:, 0] - solutions[:, 1] * means[0] / means[1])

    def _moves(self) -> Transitions:
        return Transitions.of(self.system, self.grid, self.s, self.regression.states)


def assign(function: GridFunction, coefficients: Array) -> None:
    with torch.no_grad():
        function.coefficients.copy_(
            torch.from_numpy(coefficients).reshape_as(function.coefficients)
        )


def _flat(function: GridFunction) -> Array:
    return function.coefficients.detach().numpy().ravel()
