"""Store a small run of every kind, which all later releases must be able to open.

    PYTHONPATH=RELEASE python tests/data/store_runs.py tests/data/format_N

RELEASE is a checkout of the release. Runs that are already in the folder are left as they are.
Beside each run, fields.json has its force and value at a few states. The systems, modules and envs
here are needed to open the stored runs, so add to them but never change them.
"""

import json
import signal
import sys
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import gymnasium
import matplotlib
import numpy as np
import torch
from gymnasium.spaces import Box

import rl_rare

DT, STEPS = 0.1, 10
TRAP = {"variables": ["x"], "potential": "x^2/2", "start": [0], "dt": DT}
DRIFT, CURRENT_BIAS = 1.0, 1.5
BIASES = [0.5, 1.0, 2.0]
SYSTEMS = {
    "free": {"variables": ["x"], "start": [0], "dt": 0.05, "horizon": 1}
    | {"target": "x > 3", "guide": [3.5]},
    "target": TRAP | {"horizon": DT * STEPS, "target": "x > 2.5"},
    "end": TRAP | {"horizon": DT * STEPS, "observable": {"end": "x^2"}, "s": 2},
    "square": TRAP | {"observable": {"A": "x^2"}, "s": 1},
    "ring": {"variables": ["x"], "force": [DRIFT], "period": "2*pi", "start": [1], "dt": 0.01}
    | {"observable": {"B": [1]}, "s": CURRENT_BIAS},
}


class Trap(gymnasium.Env):
    """The system "target" as an outside env."""

    observation_space = Box(-np.inf, np.inf, (2,), np.float64)
    action_space = Box(-50, 50, (1,), np.float64)
    guide = [3.0]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.index = 0.0, 0
        return np.zeros(2), {}

    def step(self, action):
        force, noise, scale = float(action[0]), self.np_random.normal(), (2 / DT) ** 0.5
        self.x += (force - self.x + scale * noise) * DT
        self.index += 1
        info = {"noise": noise, "noise_scale": scale}
        if over := self.index == STEPS:
            info["hit"] = self.x > 2.5
        log_weight = -force / scale * (force / scale / 2 + noise)
        return np.array([self.x, self.index * DT]), log_weight, over, False, info


def network(inputs):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = torch.nn.Linear(inputs, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    return torch.nn.Sequential(*layers)


@dataclass
class Kind:
    system: str
    settings: dict
    code: dict = field(default_factory=dict)  # what `load` and `resume` must be given again
    scan: bool = False
    stop_at: int | None = None  # Ctrl-C comes at this call of a learner's `advance`


FINITE = {"updates": 60, "training": {"paths": 32, "forces": 1}, "estimate": {"paths": 1000}}
TWO_FORCES = FINITE | {"training": {"paths": 32, "forces": 2}}
NETWORK = FINITE | {"updates": 150, "training": {"paths": 32, "forces": 1, "force_rate": 0.02}}
SMALL_GRID = {"basis": {"knots": [8], "time_knots": 5}}
LONG = {"updates": 8, "basis": {"knots": [12]}, "estimate": {"steps": 2e5}}
KINDS = {
    "grid_target": Kind("free", TWO_FORCES | {"estimate": {"paths": 2000}}),
    "grid_observable": Kind("end", FINITE | SMALL_GRID),
    "mlp": Kind("target", NETWORK | {"approximator": "mlp", "basis": {"hidden": [8, 8]}}),
    "own_module": Kind("target", NETWORK, {"force": network(2), "value": network(2)}),
    "outside_env": Kind("target", FINITE | SMALL_GRID, {"system": Trap}),
    "least_squares": Kind("square", LONG),
    "gradient": Kind("square", LONG | {"updates": 120, "training": {"rule": "gradient"}}),
    "online": Kind(
        "ring",
        {"approximator": "fourier", "updates": 100_000, "estimate": {"steps": 2e5}}
        | {"training": {"rule": "online", "force_rate": 0.01}},
    ),
    "unfinished_finite": Kind("target", TWO_FORCES | SMALL_GRID | {"updates": 120}, stop_at=3),
    "unfinished_long_time": Kind("square", LONG, stop_at=3),
    "scan": Kind("square", LONG, scan=True),
    "unfinished_scan": Kind("square", LONG, scan=True, stop_at=12),
}


@contextmanager
def interrupted(call):
    """Press Ctrl-C in the middle of training, at the same update on any machine."""
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        if event == "call" and frame.f_code.co_qualname.endswith("Learner.advance"):
            calls += 1
            if calls == call:
                signal.raise_signal(signal.SIGINT)

    sys.setprofile(count if call else None)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        sys.setprofile(None)


def store(kind, folder):
    arguments = {"system": rl_rare.define_system(**SYSTEMS[kind.system])} | kind.code
    arguments |= kind.settings | {"out": folder, "threads": 1}
    with interrupted(kind.stop_at):
        if kind.scan:
            rl_rare.scan_bias(values=BIASES, **arguments)
        else:
            rl_rare.learn(**arguments)
    assert (folder / "result.json").exists() == (kind.stop_at is None)
    for pattern in ("*.html", "*.png", "events.*", "*.bak", ".lock"):
        for file in folder.glob(pattern):
            file.unlink()


def store_fields(run, folder):
    states = [[-1.5], [-0.4], [0.0], [0.7], [1.9], [3.1]]
    fields = [
        {"t": t, "states": states}
        | {"force": run.force(states, t).tolist(), "value": run.value(states, t).tolist()}
        for t in (0.0, 0.4, 0.9)
    ]
    (folder / "fields.json").write_text(json.dumps(fields) + "\n")


if __name__ == "__main__":
    matplotlib.rcParams["savefig.dpi"] = 12  # TensorBoard's pictures would be most of the bytes
    for name, kind in KINDS.items():
        folder = Path(sys.argv[1], name)
        if not folder.exists():
            store(kind, folder)
        if not (kind.scan or (folder / "fields.json").exists()):
            store_fields(rl_rare.load(folder, **kind.code), folder)
