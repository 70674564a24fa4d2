"""From a system and settings to the learner and the rollout that suit them."""

from __future__ import annotations

from typing import Any

from torch import nn

from rl_rare.agents.rollouts import Rollout
from rl_rare.agents.rollouts.compiled import CompiledRollout
from rl_rare.agents.rollouts.stepped import SteppedRollout
from rl_rare.agents.workers import Workers
from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.settings import Settings
from rl_rare.training.finite.learner import FiniteLearner
from rl_rare.training.learner import Learner
from rl_rare.training.long_time.learner import LongTimeLearner
from rl_rare.training.parts import Parts
from rl_rare.training.presets import resolve

_COMPILED_LIMIT = 64  # variables; with more, compiling takes longer than it saves


def make_learner(
    source: System | Any,
    settings: Settings,
    workers: Workers,
    force: nn.Module | None = None,
    value: nn.Module | None = None,
) -> Learner:
    """`source` is a System, or a Gymnasium id or env factory; the modules are the user's own."""
    stepped = SteppedRollout.of(source)
    if stepped.task.problem.stops_early or stepped.task.problem.lead:
        raise InputError("The agents do not train on reach, avoid or equilibrate.")
    if not stepped.task.thread_safe:
        workers = Workers(1, distributed=workers.ranks > 1)
    settings = resolve(settings, stepped.task, own_modules=(force, value) != (None, None))
    parts = Parts(_choose_rollout(stepped, settings, force), settings, workers, force, value)
    return FiniteLearner(parts) if parts.task.steps else LongTimeLearner(parts)


def _choose_rollout(
    stepped: SteppedRollout, settings: Settings, force: nn.Module | None
) -> Rollout:
    system = stepped.task.system
    if system and system.features and settings.approximator != "mlp":
        raise InputError("A system's features are for the mlp. Leave approximator at auto.")
    ours = force is None and settings.device == "cpu"
    if ours and system and not system.model.functions and not system.features:
        usual = "compiled" if system.dimension <= _COMPILED_LIMIT else "stepped"
        chosen = usual if settings.rollout == "auto" else settings.rollout
        return CompiledRollout(system) if chosen == "compiled" else stepped
    if settings.rollout == "compiled":
        raise InputError(
            "rollout=compiled needs a system given by formulas, and one of our approximators on "
            "the CPU. Use rollout=auto."
        )
    return stepped
