"""The paper's sweeps through s on the rings: a part for each s, begun from the one before."""

from __future__ import annotations

import io
from functools import partial
from typing import Any

import numpy as np
import torch

from rl_rare.envs.models import builtin_system
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.exact import solve
from rl_rare.reproduce.store import Data, FigureSettings, Part
from rl_rare.training.force_learner import ForceLearner
from rl_rare.training.questions.long_time import LongTimeQuestion
from rl_rare.training.setup import SAMPLE

BIASES = [round(0.1 * index, 1) for index in range(-5, 16)]
RATES = ("scgf", "kl_rate", "mean_observable")
# Where the underdamped force is kept: the middle of every fifth velocity bin.
MESH = np.stack(np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.arange(-4.99, 5, 0.1)), axis=-1)
_PATHS, _PATH_STEPS, _PATH_STRIDE = 3, 10_000, 10
_ESTIMATE_STEPS = 2e7
_SECONDS_A_STEP = 1e-7


def sweep(ring: str, agent: str, plan: FigureSettings) -> dict[str, Part]:
    """Both agents go up through s. The paper starts MCR cold at s = 1.5, the hardest place."""
    full = plan.learner(builtin_system(ring), agent)
    training, updates = full.settings.training, plan.share(full.planned_updates)
    steps = updates * (training.paths or 1) * (training.steps or 1)
    estimate_steps = min(2 * steps, _ESTIMATE_STEPS)
    keys = {"updates": updates, "estimate": {"steps": estimate_steps}}
    if agent == "mcr":  # fewer updates do best with longer steps, until noise takes over
        keys["training"] = {
            "force_rate": (training.force_rate or 0) / max(plan.fraction, 0.1) ** 0.5
        }
    seconds = (steps + estimate_steps) * _SECONDS_A_STEP
    parts: dict[str, Part] = {}
    for s in BIASES:
        compute, before = partial(_learn, plan, ring, agent, s, keys), tuple(parts.values())[-1:]
        parts[f"{agent} {s}"] = Part(plan.name(ring, agent, f"s{s}"), seconds, compute, before)
    return parts


def exact(ring: str, seconds: float) -> Part:
    def compute() -> Data:
        results = [solve(builtin_system(ring, s=s)) for s in BIASES]
        return {name: [getattr(result, name) for result in results] for name in RATES}

    return Part(f"{ring}-grid", seconds, compute)


def _learn(
    plan: FigureSettings,
    ring: str,
    agent: str,
    s: float,
    keys: dict[str, Any],
    before: Data | None = None,
) -> Data:
    # Each s has its own noise, so that errors are not shared along the curve.
    seed = noise_key(plan.seed, BIASES.index(s)) // 2
    learner = plan.learner(builtin_system(ring, s=s), agent, **keys, seed=seed)
    if before is None:
        learner.prepare()
    else:
        state = torch.load(io.BytesIO(before["state"].tobytes()), weights_only=True)
        learner.warm_start(state, float(before["s"]))
    rows = []
    while not learner.finished:
        scalars = {tag.rpartition("/")[2]: value for tag, value in learner.advance().items()}
        rows.append([learner.question.trainers[0].steps, *(scalars[name] for name in RATES)])
    names = ("steps", *(f"running {name}" for name in RATES))
    result, saved = learner.estimate(), io.BytesIO()
    torch.save(learner.state_dict(), saved)
    data: Data = {"s": s, "state": np.frombuffer(saved.getvalue(), np.uint8)}
    data |= {name: getattr(result, name) for name in (*RATES, "scgf_stderr", "scgf_bound")}
    data |= {"warned": bool(result.warnings), **dict(zip(names, np.transpose(rows), strict=True))}
    return data | (_force_and_paths(learner) if learner.task.state_size == 2 else {})


def _force_and_paths(learner: ForceLearner) -> Data:
    assert isinstance(question := learner.question, LongTimeQuestion)
    trainer, key = question.trainer, noise_key(learner.settings.seed, SAMPLE)
    start = np.repeat(question.typical_states[:, :1], _PATHS, axis=1)
    batch = learner.setup.rollout(
        trainer.approximator, key, range(_PATHS), start=start, steps=_PATH_STEPS
    )
    force = learner.field(MESH.reshape(-1, 2), 0.0)[0].reshape(MESH.shape[:2])
    return {"force": force, "paths": batch.states[::_PATH_STRIDE].transpose(2, 0, 1)}
