"""Refine a solver's numbers until they settle, and turn them into a result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.exact.chart import Chart
from rl_rare.exact.lattice import TooCostly
from rl_rare.exact.quadrature import SCATTER
from rl_rare.result import Result

ACCURACY = 1e-3
LEVELS = 8
SETTLED, TOLERANCE = 1e-4, 3e-4  # for one change between passes, and for two in a row


def refined(
    first: float, make_pass: Callable[[int], float]
) -> tuple[list[float], float | None, list[str]]:
    """The values of passes at rising levels, the error of the last, and warnings."""
    values, warnings = [first], []
    while len(values) < LEVELS and not _converged(values):
        try:
            values.append(make_pass(len(values)))
        except TooCostly as error:
            warnings.append(f"The grid could not be refined further. {error}")
            break
    if not np.isfinite(values).all():
        raise InputError("The target is too small for the grid to resolve. Make it larger.")
    change = float(np.abs(np.diff(values))[-2:].max()) if len(values) > 1 else None
    doubts = inaccuracy(change)
    return values, change, warnings + doubts if doubts else []


def _converged(values: list[float]) -> bool:
    changes = np.abs(np.diff(values))
    if len(changes) == 1:
        return bool(changes[0] < SETTLED)
    return len(changes) > 1 and bool(changes[-2:].max() < TOLERANCE)


def instability(chart: Chart, lost: float, counted: float) -> list[str]:
    """A warning, if the paths that were lost could change the weight of those that counted."""
    if lost <= TOLERANCE * counted:
        return []
    if chart.one_noise and chart.system.model.has("covered"):
        raise InputError(
            "Paths that matter may touch a table's walls. With inertia, or one noise for two "
            "variables, the exact solvers cannot follow them from there. Extend the table."
        )
    return [
        f"A share {lost:.1e} of the paths reaches places where the force is not finite or "
        "the Euler step is unstable. The answer leaves them out. A smaller dt avoids this."
    ]


def rate_result(
    value: float, error: float | None, warnings: list[str], details: dict[str, Any]
) -> Result:
    return Result(
        log_rate=value,
        log_rate_stderr=None if error is None else max(error, SCATTER),
        mfpt=float(np.exp(-value)),
        warnings=warnings,
        details=details,
    )


def finite_time_result(
    system: System, value: float, error: float | None, warnings: list[str], details: dict[str, Any]
) -> Result:
    """`value` is ln p if the question is a probability, and otherwise the CGF."""
    if error is not None:
        error = max(error, SCATTER)  # two passes can agree better than either is known
    result = Result(s=system.s, warnings=warnings, details=details)
    if not system.problem.has_hits:
        result.cgf, result.cgf_stderr = value, error
        return result
    result.log_prob, result.log_prob_stderr = min(value, 0.0), error
    if system.s is not None:
        result.cgf = _target_cgf(value, system.s)
        if error is not None:
            ends = (_target_cgf(value + shift, system.s) for shift in (-error, error))
            result.cgf_stderr = max(abs(end - result.cgf) for end in ends)
    return result


def _target_cgf(log_prob: float, s: float) -> float:
    """ln(1 − p + p exp(−s))."""
    if log_prob >= 0:
        return -s
    return float(np.logaddexp(math.log(-math.expm1(log_prob)), log_prob - s))


def inaccuracy(error: float | None, scale: float = 1.0) -> list[str]:
    """A warning, if refinement has not shown the error to be a small part of `scale`."""
    if error is None:
        return ["Only one resolution could be solved, so the error is unknown."]
    if error <= ACCURACY * scale:
        return []
    return [
        f"The answer still changes by {error:.1e} between the finest resolutions, and its error "
        "may be far larger. A jump in the force or the observable, a wall, a noise that is much "
        "weaker than at the start, or very fine structure does this."
    ]
