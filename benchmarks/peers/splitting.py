"""Adaptive multilevel splitting for a fixed horizon (TAMS) from pyTAMS, on our compiled step."""

from __future__ import annotations

import contextlib
import gc
import itertools
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import toml
from pytams.fmodel import ForwardModelBaseClass
from pytams.tams import TAMS

from benchmarks.catalogue import cases
from benchmarks.peers.brute_force import BareSteps
from rl_rare.envs.numerics.noise import noise_key

# pyTAMS commits to SQLite several times for each branch, which a disk would slow down greatly.
_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None
_MISS, _HIT = 0.9, 0.95  # the highest score on the way, and that of ending in the target


@cache
def _bare(name):
    system = cases()[name].system()
    return BareSteps(system, 1)


def progress(system, x):
    """The score on the way, in [0, 1], at positions (steps, dimension)."""
    to_guide = np.linalg.norm(x - system.guide, axis=1)
    from_start = np.linalg.norm(x - system.start, axis=1)
    return from_start / (from_start + to_guide)


class Model(ForwardModelBaseClass):
    """A state is (Euler steps so far, position, best score), and time counts Euler steps.

    pyTAMS keeps its books in Python at each of its steps. A branch can only start where a path's
    score set a record, so the model steps from record to record, and loses nothing by that. Each
    branch draws from a stream of its own, so there is no noise for pyTAMS to replay.
    """

    streams = itertools.count()

    def _init_model(self, m_id, params):
        self.system_name, self.key = params["model"]["system"], int(params["model"]["key"])
        self.stream = next(self.streams)
        self.set_current_state((0, _bare(self.system_name).system.start, 0.0))

    def _trajectory_branching_hook(self):
        self.stream += 2**40  # branches are made in a worker, which may count from zero again

    def _advance(self, step, time, dt, noise, need_end_state):
        self.ahead = self.ahead or self._records()[::-1]
        self.state = self.ahead.pop()
        return self.state[0] - time

    def _records(self):
        """The rest of the path, and then one idle step."""
        bare, (done, x, best) = _bare(self.system_name), self.state
        system, records = bare.system, []
        if done < system.steps:
            path = bare(x, self.key, self.stream, done)[1:, :, 0].copy()
            steps = np.arange(done + 1, system.steps + 1)
            scores = _MISS * progress(system, path)
            if system.model.end(path[-1:], system.horizon)[0]:
                scores[-1] = _HIT
            bests = np.maximum.accumulate([best, *scores])
            rises = np.flatnonzero(np.diff(bests))
            records, best = [(int(steps[k]), path[k], scores[k]) for k in rises], bests[-1]
        # pyTAMS never returns if all final scores are equal, so the idle step parts the hits.
        return [*records, (system.steps + 1, x, 1.0 + self.stream if best == _HIT else best)]

    def get_current_state(self):
        return self.state

    def set_current_state(self, state):
        self.state, self.ahead = state, []

    def score(self):
        return float(self.state[2])

    def make_noise(self):
        return 0


def estimate(name: str, replicas: int, seed: int, seconds: float) -> float | None:
    """The probability, or None if the time ran out."""
    system = _bare(name).system  # compiled here, for workers to inherit
    settings = {
        "tams": {
            "ntrajectories": replicas,
            "nsplititer": 10**6,
            "walltime": seconds,
            "deterministic": True,
            "loglevel": "ERROR",
        },
        "runner": {"type": "asyncio"},
        "trajectory": {"step_size": 1.0, "end_time": system.steps + 1.0, "targetscore": 1.0},
        "database": {"archive_discarded": False},
        "model": {"system": name, "key": str(noise_key(seed))},
    }
    Model.streams = itertools.count()
    gc.freeze()  # pyTAMS collects garbage after each branch, and would search all our imports
    with tempfile.TemporaryDirectory(dir=_MEMORY) as folder, contextlib.chdir(folder):
        Path("input.toml").write_text(toml.dumps(settings))
        sampler = TAMS(Model, [])
        try:
            p = sampler.compute_probability()
        except RuntimeError as error:
            if "stalling" not in str(error):
                raise
            p = 0.0  # every replica ended at one score, short of the target
        return p if p >= 0 else None
