"""Müller-Brown from a table against its formula, and the time to load a large table.

python -m benchmarks.tables [SEED ...]
"""

from __future__ import annotations

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import rl_rare
from benchmarks.known import LOG_PROB
from benchmarks.timing import show


def tabulated(formula: Any, points: int, folder: Path) -> tuple[Any, float]:
    """The system from a file laid out as PLUMED's, and the CPU seconds that it took to load."""
    x, y = np.meshgrid(np.linspace(-1.8, 1.4, points), np.linspace(-0.6, 2.3, points))
    grid, file = np.column_stack([x.ravel(), y.ravel()]), folder / "fes.dat"
    columns = grid, formula.model.potential(grid, 0), -formula.model.force(grid, 0)
    np.savetxt(file, np.column_stack(columns), fmt="%14.9f")
    began = time.process_time()
    keys = formula.definition | {"potential": "F(x, y)", "tables": {"F": file}}
    return rl_rare.define_system(**keys), time.process_time() - began


def runs(systems: dict[str, Any], seeds: list[int]) -> Iterator[list[Any]]:
    for system in systems.values():  # compiles
        rl_rare.learn(system, quiet=True, threads=1, updates=2, estimate={"paths": 8})
    for seed in seeds:
        for name, system in systems.items():
            began = time.process_time()
            result: Any = rl_rare.learn(system, quiet=True, threads=1, seed=seed).result
            error = result.log_prob - LOG_PROB["mueller_brown"]
            figures = f"{error:+.3f} ± {result.log_prob_stderr:.3f}", len(result.warnings)
            yield [name, seed, *figures, result.updates, f"{time.process_time() - began:.0f}"]


def main() -> None:
    formula = rl_rare.builtin_system("mueller_brown")
    with tempfile.TemporaryDirectory() as folder:
        table = tabulated(formula, 200, Path(folder))[0]
        print(f"10⁶ points load in {tabulated(formula, 1000, Path(folder))[1]:.1f} CPU seconds.")
    heads = ["potential", "seed", "error of ln p", "warnings", "updates", "CPU seconds"]
    show(heads, runs({"formula": formula, "200 × 200": table}, list(map(int, sys.argv[1:] or [0]))))


if __name__ == "__main__":
    main()
