"""The reward for a path's end, with a guide and a penalty that adapt until most paths hit.

Every hit earns the same, so the best force still gives the hits their true relative weights. A miss
costs in proportion to its distance: a square would be too flat at the target's edge, where ln p can
be steep, and needlessly large far away.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.task import Task
from rl_rare.training.finite.curriculum import Lesson
from rl_rare.training.finite.guide import guide_state

_NEAR = 0.3  # the distance within which a path has all but arrived
_REVIEW_UPDATES, _REVIEW_PATHS = 5, 200  # at least so many between changes


@dataclass
class Shaping:
    strength: float  # the cost of a unit of distance, at the system's own temperature
    penalty: float = 4.0  # the further cost of any miss
    edge: float = 0.0  # about the distance at which the target begins
    # Sums since the last review.
    updates: int = 0
    paths: int = 0
    hits: int = 0
    near: int = 0
    kl: float = 0.0
    hit_distance: float = 0.0

    def end_reward(
        self, task: Task, lesson: Lesson, heat: float, ends: Array, hit: Array, distance: Array
    ) -> Array:
        stage = lesson.stage
        strength = self.strength if stage.strength is None else stage.strength
        if stage.reward == "quadratic":
            guide = np.array(guide_state(task))
            return np.asarray(-strength * ((ends[:, : len(guide)] - guide) ** 2).sum(1))
        penalty = self.penalty if stage.penalty is None else stage.penalty
        if stage.reward == "guide":
            penalty = 0.0
        elif stage.reward == "sharp":
            full = abs(task.s or 10 * strength)
            penalty = max(1.0, penalty) ** (1 - lesson.progress) * full**lesson.progress
        return np.where(hit, 0.0, -penalty - strength / heat * np.maximum(0, distance - self.edge))

    def review(self, lesson: Lesson, heat: float, hit: Array, distance: Array, kl: Array) -> None:
        """Count one update's paths, and now and then adapt."""
        self.updates += 1
        self.paths += len(hit)
        self.hits += int(hit.sum())
        self.near += int(np.sum((hit > 0) | (distance < self.edge + _NEAR)))
        self.kl += float(kl.sum())
        self.hit_distance += float(distance @ hit)
        if self.updates >= _REVIEW_UPDATES and self.paths >= _REVIEW_PATHS:
            self._adapt(lesson, heat)
            self.updates = self.paths = self.hits = self.near = 0
            self.kl = self.hit_distance = 0.0

    def _adapt(self, lesson: Lesson, heat: float) -> None:
        hits, near = self.hits / self.paths, self.near / self.paths
        if self.hits:
            self.edge += 0.2 * (self.hit_distance / self.hits - self.edge)
        # Far above what paths pay to get there, more strength only adds noise.
        ample = 4 * (2 + max(0.0, self.kl / self.paths)) * heat
        wanted = 0.3 if lesson.stage.reward == "guide" else 0.6
        if near < 0.7:
            goal = max(self.strength, 5 * ample)
        else:
            goal = ample if hits < wanted else min(self.strength, ample)
        self.strength *= math.exp(np.clip(math.log(goal / self.strength), -0.04, 0.04))
        if near >= 0.7 and hits < 0.5 and lesson.stage.reward == "soft":
            self.penalty = min(self.penalty + 0.02, 8.0)
