"""CPU time to read, compile and step many variables: `python -m benchmarks.large_files`.

It takes about half a minute. Each system is compiled with an empty cache, in a process that has
already imported the libraries and compiled one small system.
"""

from __future__ import annotations

import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import rl_rare
from benchmarks.timing import in_turn, show
from rl_rare.envs.codegen import compiled_step, constants

EXAMPLE = Path(__file__).parent.parent / "examples" / "allen_cahn.yaml"
PATHS, STEPS = 64, 200


def oblique(n: int, every_mode: bool) -> dict[str, Any]:
    """Two wells in two dense combinations of n variables, and springs, all written out."""
    modes = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    a, b, *others = (f"({' '.join(f'{c:+.10f}*x{i}' for i, c in enumerate(m))})" for m in modes)
    springs = " + ".join(f"x{i}^2" for i in range(n)) + f" - {a}^2 - {b}^2"
    if every_mode:
        springs = " + ".join(f"{1 + k / n:.3f}*{mode}^2" for k, mode in enumerate(others))
    wells = f"-5*exp(-({a} - 1)^2 - {b}^2) - 5*exp(-({a} + 1)^2 - {b}^2) + {a}^4/5 + {b}^4/5"
    return {
        "variables": [f"x{i}" for i in range(n)],
        "potential": f"{wells} + {springs}",
        "start": (-modes[0]).tolist(),
        "reach": f"({a} - 1)^2 + {b}^2 < 0.09",
        "dt": 0.01,
    }


def measured(keys: dict[str, Any]) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "system.yaml")).write_text(yaml.safe_dump(keys))
        began = time.process_time()
        system = rl_rare.load_system(file)
    read = time.process_time()
    advance, numbers = compiled_step(system), constants(system)
    compiled = time.process_time()
    states = np.tile(np.array(system.start)[:, None], (2, 1, PATHS))
    zeros, rows = np.zeros_like(states), np.zeros((2, 1, PATHS))

    def steps() -> int:
        for _ in range(STEPS):
            advance(states, zeros, zeros, *rows, 0, 0.0, numbers)
        return STEPS * PATHS

    step = in_turn({"step": steps}, 3)["step"]
    return [f"{read - began:.2f}", f"{compiled - read:.1f}", f"{step * 1e6:.2g}"]


def main() -> None:
    chain = rl_rare.load_system(EXAMPLE).definition
    measured(oblique(9, False))
    files = [
        *(
            ("the chain", n, chain | {"parameters": {"N": n, "coupling": 40}})
            for n in (10, 100, 1000)
        ),
        *(("two dense combinations", n, oblique(n, False)) for n in (40, 100, 200)),
        *(("n dense combinations", n, oblique(n, True)) for n in (40, 100, 200)),
    ]
    heads = ["file", "variables", "read and check, s", "compile, s", "step of a path, µs"]
    show(heads, ([name, n, *measured(keys)] for name, n, keys in files))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        main()
