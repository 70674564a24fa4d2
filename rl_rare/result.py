"""What a run found."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(kw_only=True)
class Result:
    """The keys of `result.json`. None marks what does not apply or could not be estimated."""

    log_prob: float | None = None
    log_prob_stderr: float | None = None
    log_prob_bound: float | None = None
    log_rate: float | None = None
    log_rate_stderr: float | None = None
    mfpt: float | None = None
    transition_time: float | None = None
    cgf: float | None = None
    cgf_stderr: float | None = None
    mean_return: float | None = None
    hit_fraction: float | None = None
    kl: float | None = None
    ess: float | None = None
    pareto_k: float | None = None
    paths: int | None = None
    population: int | None = None  # walkers that branched together; 1 if none did
    cut_off: float | None = None  # the share of the weight in walkers that never ended
    scgf: float | None = None
    scgf_stderr: float | None = None
    scgf_bound: float | None = None
    kl_rate: float | None = None
    mean_observable: float | None = None
    s: float | None = None
    # The estimate less its limit dt → 0, which is rough unless that limit was asked for.
    time_step_error: float | None = None
    time_step_error_stderr: float | None = None
    log_prob_continuum: float | None = None
    log_prob_continuum_stderr: float | None = None
    log_rate_continuum: float | None = None
    log_rate_continuum_stderr: float | None = None
    cgf_continuum: float | None = None
    cgf_continuum_stderr: float | None = None
    scgf_continuum: float | None = None
    scgf_continuum_stderr: float | None = None
    rule: str | None = None
    updates: int | None = None
    env_steps: int | None = None
    train_seconds: float | None = None
    warnings: list[str] = field(default_factory=list)
    # Plain values that explain the estimate. Their keys may change between releases.
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def key(self) -> str | None:
        """The name of the estimate that the run was after, if it has one."""
        names = "log_rate", "log_prob", "cgf", "scgf"
        return next((name for name in names if getattr(self, name) is not None), None)
