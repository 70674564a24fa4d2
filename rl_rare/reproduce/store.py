"""The parts that figures are made from, each computed once and kept."""

from __future__ import annotations

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rl_rare import __version__
from rl_rare.agents.workers import Workers
from rl_rare.envs.system import System
from rl_rare.jobs.progress import say
from rl_rare.runs.folder import Folder
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training.force_learner import ForceLearner
from rl_rare.training.select import make_learner

Data = dict[str, Any]  # arrays, by name


@dataclass(frozen=True)
class FigureSettings:
    fraction: float  # of the preset's lengths
    seed: int
    workers: Workers

    def share(self, count: float) -> int:
        return max(1, round(self.fraction * count))

    def learner(self, system: System, agent: str, **keys: Any) -> ForceLearner:
        """With the paper's settings. On one system, every agent meets the same noise."""
        settings = build(Settings, {"preset": "paper", "agent": agent, "seed": self.seed, **keys})
        learner = make_learner(system, settings, self.workers)
        assert isinstance(learner, ForceLearner)
        return learner

    def name(self, *words: object) -> str:
        """For a part that depends on this plan."""
        return "-".join(map(str, [*words, f"fraction{self.fraction}", f"seed{self.seed}"]))


@dataclass(frozen=True)
class Part:
    name: str  # says all that the data depend on
    seconds: float  # roughly, on one core of an AMD EPYC (Zen 4)
    compute: Callable[..., Data]  # from the data of the parts that it needs
    needs: tuple[Part, ...] = ()


class Store:
    def __init__(self, folder: Folder) -> None:
        self._folder = Folder(folder.shown / f"parts-{__version__}")
        with folder.reporting_failure():
            self._folder.path.mkdir(exist_ok=True)

    def find(self, part: Part) -> Data | None:
        """The part's data, unless they are missing or damaged."""
        try:
            with (self._folder.path / f"{part.name}.npz").open("rb") as file:
                return dict(np.load(file))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def fetch(self, part: Part) -> Data:
        """Compute and keep the part's data, unless that has been done."""
        if (data := self.find(part)) is not None:
            return data
        inputs = [self.fetch(each) for each in part.needs]
        say(f"  running {part.name}")
        data = {name: np.asarray(values) for name, values in part.compute(*inputs).items()}
        with self._folder.writing(f"{part.name}.npz") as file:
            np.savez(file, **data)
        return data
