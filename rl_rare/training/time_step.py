"""The error of the time step, and the limit dt → 0, from the learnt forces at finer steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rl_rare.envs.errors import InputError, RunError
from rl_rare.envs.response import with_widened_sets
from rl_rare.envs.system import System
from rl_rare.result import Result
from rl_rare.settings import Estimate
from rl_rare.training import tuning

# Estimates on this system, whose step is the trained one over this number, with these keys.
Estimator = Callable[[System, int, Estimate], Result]


def add_time_step_error(
    result: Result, system: System, asked: Estimate, estimate: Estimator
) -> None:
    """Fill in `time_step_error`, and if it is asked for the estimate's `_continuum`."""
    if (key := result.key) is None or (key == "scgf" and not result.s):
        return
    value, stderr = getattr(result, key), getattr(result, f"{key}_stderr")

    def finer(factor: int, keys: Estimate) -> tuple[float, float, list[str]]:
        fine = replace(system, dt=system.dt / factor)
        other = estimate(with_widened_sets(fine) or fine, factor, keys)
        if getattr(other, key) is None:
            raise RunError(" ".join(other.warnings))
        return getattr(other, key), getattr(other, f"{key}_stderr"), other.warnings

    # Without widened sets the error begins with √dt, and with them with dt.
    order = 1.0 if with_widened_sets(system) else 0.5
    try:
        if asked.continuum:
            limit, error = _extrapolate(result, asked, finer, order)
            setattr(result, f"{key}_continuum", limit)
            setattr(result, f"{key}_continuum_stderr", error)
            result.time_step_error, result.time_step_error_stderr = value - limit, error
        else:
            fine, error, _ = finer(factor := tuning.PROBE_FACTOR, _rough(result))
            # With widened sets the finer step has lost all of the √dt error, which is the larger.
            gain = 1.0 if order == 1 and system.problem.stops_early else 1 / (1 - factor**-order)
            result.time_step_error = gain * (value - fine)
            result.time_step_error_stderr = gain * math.hypot(stderr, error)
    except (InputError, RunError) as error:  # the estimate at the user's own dt still stands
        if asked.continuum:
            result.warnings.append(f"The limit dt → 0 could not be estimated. {error}")


def _rough(result: Result) -> Estimate:
    """The keys of an estimate at the finer step that costs a fraction of the first."""
    share = tuning.PROBE_SHARE / tuning.PROBE_FACTOR
    if result.key == "scgf":
        return Estimate(steps=tuning.PROBE_SHARE * result.details["steps"], population=1)
    paths = int(np.clip(share * (result.paths or 0), *tuning.PROBE_PATHS))
    return Estimate(paths=paths, stderr=paths**-0.5, population=min(result.population or 1, 16))


def _extrapolate(
    result: Result,
    asked: Estimate,
    finer: Callable[[int, Estimate], tuple[float, float, list[str]]],
    order: float,
) -> tuple[float, float]:
    """A parabola through the finer steps. Half its gap from a line counts as its own error."""
    factors = np.array(tuning.CONTINUUM_FACTORS)
    keys = replace(asked, continuum=False)
    values, errors, warnings = zip(*(finer(int(factor), keys) for factor in factors), strict=True)
    for factor, own in zip(factors, warnings, strict=True):
        result.warnings += [
            f"At dt/{factor}: {warning}" for warning in own if factor > 1 or not result.warnings
        ]
    result.details["continuum"] = {"factors": factors, "values": values, "stderrs": errors}
    x, y, sigma = factors**-order, np.array(values), np.maximum(errors, 1e-300)

    def intercept(degree: int, first: int) -> tuple[float, float]:
        weights = sigma.max() / sigma[first:]
        row = np.linalg.pinv(np.vander(x[first:], degree + 1) * weights[:, None])[-1] * weights
        return float(row @ y[first:]), float(np.linalg.norm(row * sigma[first:]))

    (limit, stderr), (straight, _) = intercept(2, 0), intercept(1, 1)
    return limit, math.hypot(stderr, (limit - straight) / 2)
