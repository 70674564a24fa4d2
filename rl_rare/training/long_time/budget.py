"""How many paths and steps a long-time run may spend. Budgets never depend on the clock."""

from __future__ import annotations

from dataclasses import dataclass

from rl_rare.agents.rollouts.compiled import CompiledRollout
from rl_rare.envs.errors import InputError
from rl_rare.result import Result
from rl_rare.training.parts import Parts

# Steps for an estimate, a few seconds' worth. A compiled grid's go by its state variables.
_GRID_STEPS = {1: 2e8, 2: 2e7, 3: 2e7, 4: 2e7}
_OTHER_STEPS = 2e7
_PATHS = 128
_PRECISION = 1e-4  # relative; the time step's own error is seldom smaller
_CHECK_LENGTH, _LENGTH = 32, 96  # correlation times that paths should last
_LONGEST = 8192  # correlation times
_LEAST_STEPS = 64  # in a path


@dataclass(frozen=True)
class Budget:
    group: int  # paths drawn together
    paths: int  # of a check or an estimate
    usual_steps: float  # of an estimate
    pilot_steps: int  # the most in one pilot path
    max_steps: float  # of training, unless `updates` is given
    given_steps: float | None
    stderr: float | None

    @classmethod
    def choose(cls, parts: Parts) -> Budget:
        settings, compiled = parts.settings, isinstance(parts.rollout, CompiledRollout)
        grid = compiled and settings.approximator != "mlp"
        paths, slow = settings.estimate.paths or _PATHS, max(1.0, parts.slowness / 2.5)
        if paths < 2:
            raise InputError("An error bar on the SCGF needs estimate.paths of at least 2.")
        parts.require_memory(paths * parts.workers.ranks, 4096)
        return cls(
            group=64 if compiled else _PATHS,
            paths=paths,
            usual_steps=_GRID_STEPS[parts.task.state_size] if grid else _OTHER_STEPS / slow,
            pilot_steps=2**18 if grid else int(2**14 / slow),
            max_steps=settings.training.max_steps or (2e9 if grid else 2e8 / slow),
            given_steps=settings.estimate.steps,
            stderr=settings.estimate.stderr,
        )

    def check_steps(self, correlation: float) -> float:
        """In each path of a check, which is also an estimate's burn-in."""
        usual = self._usual(correlation)
        most = self.given_steps / self.paths / 4 if self.given_steps else usual
        return max(_LEAST_STEPS, min(max(_CHECK_LENGTH * correlation, usual / 32), most))

    def estimate_steps(self, check: Result, dt: float) -> float:
        """In each path. It follows from other paths: stopping on its own would bias an estimate."""
        if self.given_steps:
            return max(_LEAST_STEPS, self.given_steps / self.paths)
        steps, slowest = (check.details[name] / dt for name in ("duration", "correlation_time"))
        usual = self._usual(slowest)
        goal = self.stderr or _PRECISION * abs(check.scgf or 0.0)
        wanted = steps * ((check.scgf_stderr or 0.0) / goal) ** 2 if goal else 0.0
        # Someone who asks for an error bar is willing to wait for it.
        wanted = min(wanted, usual * (100 if self.stderr else 1))
        least = min(_LENGTH * slowest, max(3 * usual, 4 * steps))
        return float(max(wanted, least, usual / 8))

    def _usual(self, correlation: float) -> float:
        return min(self.usual_steps / self.paths, _LONGEST * correlation)
