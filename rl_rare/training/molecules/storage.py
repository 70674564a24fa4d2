"""A stage as tensors and plain values, and back. Only the classes that are listed here are made."""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch

from rl_rare.agents.approximators.kernels import Kernels, KernelShares, KernelValue
from rl_rare.agents.approximators.umbrellas import Umbrellas
from rl_rare.agents.rollouts.population import Path, Plan
from rl_rare.agents.rollouts.shooting import Aim
from rl_rare.agents.windows import Windows
from rl_rare.envs.molecules.basin import Basin, Wells
from rl_rare.estimates.flux import Stretch
from rl_rare.training.molecules.exploring import Exploring
from rl_rare.training.molecules.flooding import Flooding
from rl_rare.training.molecules.pilot import Survey
from rl_rare.training.molecules.probability import Branching, Comparing, LearningValue
from rl_rare.training.molecules.rate import LearningCommittor, Shooting
from rl_rare.training.molecules.settling import Settling
from rl_rare.training.molecules.shooting import Findings
from rl_rare.training.molecules.waiting import Waiting

_STAGES = Settling, Waiting, Exploring, LearningCommittor, Shooting
_BRANCHING = LearningValue, Comparing, Branching
_PARTS = Aim, Basin, Findings, Flooding, Path, Plan, Stretch, Survey, Wells, Windows
_FUNCTIONS = Kernels, KernelShares, KernelValue, Umbrellas
_CLASSES = {kind.__name__: kind for kind in _STAGES + _BRANCHING + _PARTS + _FUNCTIONS}


def packed(value: Any) -> Any:
    if is_dataclass(value):
        own = {each.name: packed(getattr(value, each.name)) for each in fields(value)}
        return {"class": type(value).__name__} | own
    if isinstance(value, list | tuple):
        return type(value)(map(packed, value))
    if isinstance(value, np.generic):
        return value.item()
    return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value


def unpacked(value: Any) -> Any:
    if isinstance(value, dict):
        own = {name: unpacked(item) for name, item in value.items() if name != "class"}
        return _CLASSES[value["class"]](**own)
    if isinstance(value, list | tuple):
        return type(value)(map(unpacked, value))
    return value.numpy().copy() if isinstance(value, torch.Tensor) else value
