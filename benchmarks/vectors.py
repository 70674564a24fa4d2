"""Whether the hot loops use vector instructions: `python -m benchmarks.vectors`, about 40 s.

Assembly alone can mislead, because a vector loop may sit behind a test that always fails. So the
loops are also timed against a second process, compiled with LLVM's loop vectoriser switched off.
The stencils are written in vectors, and so are the same in both.
"""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from typing import Any

import numpy as np

import rl_rare
from benchmarks.peers import brute_force
from benchmarks.timing import in_turn, show, use_one_core
from rl_rare.agents.approximators.axes import Axis, describe, locator
from rl_rare.agents.approximators.stencil import gather_kernel, spread_kernel
from rl_rare.agents.rules.policy_gradient import sum_to_go
from rl_rare.envs.codegen import compiled_step, constants
from rl_rare.envs.numerics import noise
from rl_rare.envs.numerics.jit import jit

PATHS, STEPS = 64, 1500
# Arithmetic on several doubles at once, on x86 or Arm.
PACKED = re.compile(r"(add|sub|mul|div)\d*pd\s|\bf(add|sub|mul|mla|div)\b.*\.2d")


@jit
def _locate_all(locate, axes, states, offsets, weights):
    for j in range(len(states)):
        locate(axes, states, j, offsets, weights)


def hot_loops() -> dict[str, tuple[Any, Any]]:
    """Each loop's kernel, and a call that runs it over one batch."""
    system = rl_rare.builtin_system("mueller_brown")
    advance, numbers = compiled_step(system), constants(system)
    states, (forces, noises) = np.zeros((STEPS + 1, 2, PATHS)), np.zeros((2, STEPS, 2, PATHS))
    sheets, room = np.zeros((2, STEPS, PATHS)), (np.zeros(PATHS, np.intp), np.zeros((2, 7, PATHS)))
    loops = {
        "noise": (noise.fill_pairs, lambda: noise.normals(0, range(PATHS), range(STEPS), 2)),
        "Euler step": (
            advance,
            lambda: brute_force.take_steps(advance, numbers, states, forces, noises, *sheets, 0),
        ),
        "sums of errors": (sum_to_go, lambda: sum_to_go(sheets[0], 0.9)),
    }
    for kind in ("spline", "gaussian", "fourier"):
        axes = describe([Axis(kind, -2.0, 2.0, 7)] * 2, [7, 1])
        locate = locator((kind,))
        loops[f"{kind} weights"] = locate, partial(_locate_all, locate, axes, states, *room)
    return loops


def packed(kernel: Any) -> int:
    return len(PACKED.findall(kernel.inspect_asm(kernel.signatures[0])))


def measure() -> dict[str, tuple[int, float | None]]:
    """Vector instructions and seconds. numba shows no assembly for code that it has cached."""
    use_one_core()
    loops = hot_loops()
    calls = {name: lambda call=call: len([call()]) for name, (_, call) in loops.items()}
    found = {name: (packed(loops[name][0]), t) for name, t in in_turn(calls, 50).items()}
    for name, make in (("gather", gather_kernel), ("spread", spread_kernel)):
        found[f"stencil: {name}"] = packed(make(2, False, (4, 4), 4)), None
    return found


def in_fresh_process(vectorise: bool) -> dict[str, Any]:
    code = "import json, benchmarks.vectors as v; print(json.dumps(v.measure()))"
    with tempfile.TemporaryDirectory() as cache:
        variables = {"NUMBA_CACHE_DIR": cache, "NUMBA_LOOP_VECTORIZE": str(int(vectorise))}
        output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | variables)
    return dict(json.loads(output))


def main() -> None:
    vector, scalar = in_fresh_process(True), in_fresh_process(False)
    show(
        ["loop", "vector instructions", "ms a batch", "× slower without"],
        (
            [name, count, *([f"{1e3 * t:.2f}", f"{scalar[name][1] / t:.1f}"] if t else ["", ""])]
            for name, (count, t) in vector.items()
        ),
    )


if __name__ == "__main__":
    main()
