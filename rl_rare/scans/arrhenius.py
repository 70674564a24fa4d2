"""The line ln k = ln A − E / kT through the estimates of a scan over kT."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from rl_rare.runs.summary import with_error

_UNLIKELY = 0.01  # the line does not fit if chance would leave such residuals less often than this
_LEAST_ERROR = 1e-9  # of a logarithm, since a certain event has none


@dataclass(frozen=True)
class Arrhenius:
    energy: float
    stderr: float
    log_prefactor: float
    chi_squared: float
    freedom: int  # the number of points less two

    @classmethod
    def fit(cls, kT: ArrayLike, logs: ArrayLike, errors: ArrayLike) -> Arrhenius:
        """By weighted least squares. Where the line does not fit, the error is from the scatter."""
        x, y = -1 / np.asarray(kT, float), np.asarray(logs, float)
        weights = np.maximum(errors, _LEAST_ERROR) ** -2.0
        mean_x, mean_y = np.average([x, y], axis=1, weights=weights)
        spread = weights @ (x - mean_x) ** 2
        energy = weights @ ((x - mean_x) * (y - mean_y)) / spread
        chi_squared, freedom = weights @ (y - mean_y - energy * (x - mean_x)) ** 2, len(x) - 2
        variance = (1 if _fits(chi_squared, freedom) else chi_squared / freedom) / spread
        numbers = energy, math.sqrt(variance), mean_y - energy * mean_x, chi_squared
        energy, stderr, log_prefactor, chi_squared = map(float, numbers)
        return cls(energy, stderr, log_prefactor, chi_squared, freedom)

    def __str__(self) -> str:
        return f"activation energy = {with_error(self.energy, self.stderr)}"

    @property
    def warnings(self) -> list[str]:
        if not self.freedom:
            return ["Two temperatures cannot show whether the Arrhenius plot is straight."]
        if _fits(self.chi_squared, self.freedom):
            return []
        return [
            f"The Arrhenius line does not fit: χ² is {self.chi_squared:.3g} for "
            f"{self.freedom + 2} points. The activation energy is only a mean slope over this "
            "range of kT, and its error has been widened by the scatter about the line."
        ]


def _fits(chi_squared: float, freedom: int) -> bool:
    return not freedom or chdtrc(freedom, chi_squared) >= _UNLIKELY
