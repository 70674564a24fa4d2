"""The reward for a path's end, with a guide and a penalty that adapt until most paths hit.

Every hit earns the same, so the best force still gives the hits their true relative weights. A miss
costs in proportion to its distance: a square would be too flat at the target's edge, where ln p can
be steep, and needlessly large far away.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array
from rl_rare.envs.task import Task
from rl_rare.settings import Stage
from rl_rare.training import tuning
from rl_rare.training.curricula.guide import guide_state


@dataclass
class Shaping:
    strength: float  # the cost of a unit of distance, at the system's own temperature
    penalty: float = tuning.PENALTIES[0]  # the further cost of any miss
    edge: float = 0.0  # about the distance at which the target begins
    paid: float = 0.0  # the KL divergence that recent hits have paid
    # Sums since the last review.
    updates: int = 0
    paths: int = 0
    hits: int = 0
    near: int = 0
    kl: float = 0.0
    hit_distance: float = 0.0

    def end_reward(
        self, task: Task, stage: Stage, progress: float, heat: float, ends: Walkers, distance: Array
    ) -> Array:
        strength = self.strength if stage.strength is None else stage.strength
        if stage.reward == "quadratic":
            guide = np.array(guide_state(task))
            return np.asarray(-strength * ((ends.states.T[:, : len(guide)] - guide) ** 2).sum(1))
        penalty = self.penalty if stage.penalty is None else stage.penalty
        if stage.reward == "guide":
            penalty = 0.0
        elif stage.reward == "sharp":
            full = abs(task.s or 10 * strength)
            penalty = max(1.0, penalty) ** (1 - progress) * full**progress
        cost = penalty + strength / heat * np.maximum(0, distance - self.edge)
        if stage.reward == "soft":
            # Paths that pass close to avoid count too, so touching it costs little more than a hit.
            mild = np.minimum(cost, penalty + self.paid * np.minimum(1, distance))
            cost = np.where(ends.clocks < (task.steps or 0), mild, cost)
        return np.where(ends.hit, 0.0, -cost)

    def review(
        self, stage: Stage, heat: float, ends: Walkers, distance: Array, factor: float
    ) -> None:
        """Count one update's paths, and now and then aim at `factor` times what they pay."""
        self.updates += 1
        self.paths += len(ends)
        self.hits += int(ends.hit.sum())
        self.near += int(np.sum(ends.hit | (distance < self.edge + tuning.NEAR)))
        self.kl -= float(ends.log_weights.sum())
        self.hit_distance += float(distance[ends.hit].sum())
        if ends.hit.any():
            self.paid -= tuning.TRACKING * (self.paid + float(ends.log_weights[ends.hit].mean()))
        least_updates, least_paths = tuning.SHAPING_REVIEW
        if self.updates >= least_updates and self.paths >= least_paths:
            self._adapt(stage, heat, factor)
            self.updates = self.paths = self.hits = self.near = 0
            self.kl = self.hit_distance = 0.0

    def _adapt(self, stage: Stage, heat: float, factor: float) -> None:
        hits, arriving = self.hits / self.paths, self.near / self.paths >= tuning.NEAR_SHARE
        if self.hits:
            self.edge += tuning.TRACKING * (self.hit_distance / self.hits - self.edge)
        ample = factor * (2 + max(0.0, self.kl / self.paths)) * heat
        if not arriving:
            goal = max(self.strength, 5 * ample)
        elif hits < tuning.HIT_SHARES["guide" if stage.reward == "guide" else "soft"]:
            goal = ample
        else:
            goal = min(self.strength, ample)
        step = tuning.STRENGTH_STEP
        self.strength *= math.exp(np.clip(math.log(goal / self.strength), -step, step))
        if arriving and hits < 0.5 and stage.reward == "soft":
            self.penalty = min(self.penalty + tuning.PENALTY_STEP, tuning.PENALTIES[1])
