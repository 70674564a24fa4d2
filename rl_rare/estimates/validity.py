"""Whether the steps do what the user's equations say, judged where the driven paths go."""

from __future__ import annotations

import numpy as np

from rl_rare.envs.system import System
from rl_rare.estimates.paths import Paths
from rl_rare.estimates.stability import time_step_warnings
from rl_rare.estimates.walls import wall_warnings
from rl_rare.estimates.work import work_warnings


def validity_warnings(system: System, paths: Paths) -> list[str]:
    """`paths` hold consecutive steps, and may be padded with NaN."""
    times = np.unique(np.linspace(0, len(paths.t) - 1, 65).round().astype(int))
    # A path that has ended shows its earlier states again.
    steps = times[:, None] % (len(paths.t) if paths.length is None else paths.length)
    states = paths.x[np.arange(len(paths.x)), steps].transpose(0, 2, 1)
    return [
        *system.warnings,
        *work_warnings(system, paths.x, paths.t),
        *wall_warnings(system, paths),
        *time_step_warnings(system, states, paths.t[times]),
    ]
