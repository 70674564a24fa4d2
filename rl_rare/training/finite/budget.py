"""How many paths and steps a finite-time run may spend. Budgets never depend on the clock."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.agents.rollouts.compiled import CompiledRollout
from rl_rare.training.parts import Parts

# Each is two or three minutes on two cores. Compiled steps go by the number of state variables.
_COMPILED_STEPS = {1: 4e9, 2: 3e9, 3: 1e9, 4: 3e8}
_MLP_STEPS = 2.5e8
_LEAST_BATCHES = 1000
_BATCH_STEPS = 50_000  # enough to outweigh an update's fixed costs
_MLP_BATCH_STEPS = 25_600
_STDERR = 0.007


@dataclass(frozen=True)
class Budget:
    forces: int
    paths: int  # in one force's batch
    steps: int  # in one path
    max_steps: float  # of training, unless `updates` is given
    estimate_steps: float
    stderr: float

    @classmethod
    def choose(cls, parts: Parts) -> Budget:
        training, steps = parts.settings.training, parts.task.steps or 0
        grid = parts.settings.approximator != "mlp"
        compiled = grid and isinstance(parts.rollout, CompiledRollout)
        usual = _COMPILED_STEPS[parts.task.state_size] if compiled else _MLP_STEPS / parts.slowness
        # Where steps are dear, more updates teach more than larger ones.
        batch = min(_BATCH_STEPS if grid else _MLP_BATCH_STEPS, usual / _LEAST_BATCHES) // steps
        paths = training.paths or int(np.clip(batch // 32 * 32, 64, 512))
        forces = training.forces or 1
        parts.require_memory(paths, steps, batches=min(forces, parts.workers.threads))
        stderr = parts.settings.estimate.stderr
        # Someone who asks for an error bar is willing to wait for it.
        estimate_steps = usual * (10 if stderr else 0.08)
        return cls(
            forces, paths, steps, training.max_steps or usual, estimate_steps, stderr or _STDERR
        )

    @property
    def steps_per_update(self) -> int:
        return self.forces * self.paths * self.steps

    @property
    def max_updates(self) -> int:
        return int(self.max_steps // self.steps_per_update)

    @property
    def round_length(self) -> int:
        """Updates between two reports of progress: up to 10, and a small share of the cap."""
        return int(np.clip(self.estimate_steps / 20 // self.steps_per_update, 1, 10))

    @property
    def check_paths(self) -> int:
        return int(np.clip(self.estimate_steps / 4 // self.steps, 1000, 8000))

    def estimate_paths(self, ess: float) -> int:
        """Enough to reach the standard error, and never so few that a tail could hide."""
        wanted = (1 / max(ess, 1e-3) - 1) / self.stderr**2
        # Below an ESS of about 0.1, more training does more good than more paths.
        useful = max(20_000, min(wanted, 10 / self.stderr**2))
        return int(min(useful, max(2000, self.estimate_steps // self.steps)))
