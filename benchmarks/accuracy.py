"""Whole train commands against exact answers: `python -m benchmarks.accuracy [PART ...]`.

Prints a table for each part, and exits with status 1 if a figure is missed. Runs are kept under
--out and used again, so delete that folder after changing the code.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import rl_rare
from benchmarks.catalogue import Case, cases, first_passage_cases
from benchmarks.known import CONTINUOUS_LOG_RATE
from rl_rare.exact.first_passage import committor

Measured = dict[str, Any]
CONTINUUM = "estimate.continuum=true"


@dataclass(frozen=True)
class Row:
    name: str
    seeds: int
    error: float = float("inf")  # the most that is allowed, as is stderr
    stderr: float = float("inf")
    keys: tuple[str, ...] = ()
    also: Callable[[Measured], bool] = lambda run: True


def sharp(name: str, least: float) -> Row:
    return Row(name, 5, keys=("preset=sharp",), also=lambda run: run["mean_return"] > least)


def within(seconds: float) -> Callable[[Measured], bool]:
    return lambda run: run["seconds"] < seconds


NOISES = "square_root_noise", "slow_barrier", "active_particle", "coupled_beads"
PUBLISHED = "cold_two_channel", "hot_mueller_brown", "double_well_end_cost"
PARTS = {
    "paper": [
        Row(
            "mueller_brown",
            5,
            0.1,
            0.05,
            also=lambda r: r["log_prob_bound"] >= -72 and r["GB"] < 1.5,
        ),
        Row("two_channel", 5, 0.04, 0.015, also=lambda run: 0.45 < run["upper_share"] < 0.55),
        *(Row("bridge", 5, 0.03, 0.01, (f"agent={agent}",)) for agent in ("ac", "mcvb", "mcr")),
    ],
    "sharp": [sharp("bridge", 88), sharp("two_channel", 475), sharp("mueller_brown", 1790)],
    "agents": [
        Row(name, 1, keys=(f"agent={agent}", "updates=1500"))
        for name in ("two_channel", "mueller_brown")
        for agent in ("mcvb", "mcr")
    ],
    "published": [Row(name, 3, 0.1, 0.05) for name in PUBLISHED],
    "rates": [
        Row("double_well_rate", 5, 0.02, also=within(30)),
        Row(
            "three_holes_rate", 5, 0.02, also=lambda r: r["seconds"] < 60 and r["committor"] < 0.05
        ),
        Row("mueller_brown_rate", 5, 0.03, also=within(120)),
        Row("touch_by_horizon", 5, 0.02, also=within(30)),
    ],
    "noise": [Row(name, 5, 0.02, also=within(60)) for name in NOISES],
    "continuum": [
        Row(name, 5, 0.03, keys=(CONTINUUM,), also=within(180)) for name in CONTINUOUS_LOG_RATE
    ],
    "others": [
        Row(name, 1, 0.1, 0.05)
        for name, case in cases().items()
        if case.file and name not in PUBLISHED + NOISES
    ],
}


def measure(case: Case, keys: tuple[str, ...], seed: int, out: Path) -> Measured:
    folder = out / "-".join([case.name, *keys, str(seed)])
    kept = folder / "measured.json"
    if not kept.exists():
        shutil.rmtree(folder, ignore_errors=True)
        words = [*case.arguments(), *keys, f"seed={seed}", f"out={folder}"]
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "rl_rare.train", *words], stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"train {' '.join(words)} failed.")
        costs = {"seconds": time.perf_counter() - began, "GB": usage.ru_maxrss / 1e6}
        costs["cpu"] = usage.ru_utime + usage.ru_stime
        if case.name == "two_channel" and not keys:
            costs["upper_share"] = upper_share(folder)
        if case.name == "three_holes_rate":
            costs |= committor_errors(case, folder)
        kept.write_text(json.dumps(json.loads((folder / "result.json").read_text()) | costs))
    return dict(json.loads(kept.read_text()))


def upper_share(folder: Path) -> float:
    """The share of the weight on paths that last cross x = 0 at positive y."""
    paths = rl_rare.load(folder).sample(8000)
    x, y = paths.x[paths.hit].transpose(2, 0, 1)
    last = x.shape[1] - 1 - np.argmax(x[:, ::-1] < 0, axis=1)
    weights = np.exp(paths.log_weight[paths.hit])
    return float(weights[y[np.arange(len(y)), last] > 0].sum() / weights.sum())


def committor_errors(case: Case, folder: Path) -> Measured:
    """That 99.9% lie within, and the largest, on transition paths where it is 0.1 to 0.9."""
    run = rl_rare.load(folder)
    states = run.sample(300).x.reshape(-1, 2)
    states = states[np.isfinite(states[:, 0])][::20]
    system = rl_rare.load_system(str(case.file), basin=run.chosen["basin"])
    exact = committor(system, states)
    errors = np.abs(run.committor(states) - exact)[(exact > 0.1) & (exact < 0.9)]
    return {"committor": float(np.quantile(errors, 0.999)), "worst_committor": float(errors.max())}


def report(row: Row, out: Path) -> bool:
    case = (cases() | first_passage_cases())[row.name]
    if CONTINUUM in row.keys:
        case = replace(case, key="log_rate_continuum", exact=CONTINUOUS_LOG_RATE[row.name])
    runs = [measure(case, row.keys, seed, out) for seed in range(row.seeds)]
    errors, stderrs = np.array([case.error(run) for run in runs]).T
    met = (
        abs(errors).max() <= row.error and stderrs.max() <= row.stderr and all(map(row.also, runs))
    )

    def span(key: str, form: str) -> str:
        values = [run[key] for run in runs if run.get(key) is not None]
        ends = [format(end(values), form) for end in (min, max)] if values else []
        return " to ".join(dict.fromkeys(ends))

    cells = [" ".join([row.name, *row.keys]), case.exact, row.seeds]
    cells += [f"{errors[abs(errors).argmax()]:+.4f}", f"{stderrs.max():.4f}"]
    cells += [span(*column) for column in COLUMNS.items()]
    cells += [sum(bool(run["warnings"]) for run in runs), "yes" if met else "NO"]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    return bool(met)


COLUMNS = {"ess": ".2f", "log_prob_bound": ".2f", "mean_return": ".1f", "upper_share": ".3f"}
COLUMNS |= {"committor": ".3f", "worst_committor": ".3f"}
COLUMNS |= {"updates": "d", "seconds": ".0f", "cpu": ".0f", "GB": ".2f"}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--systems", nargs="+", help="only these")
    parser.add_argument("--seeds", type=int, help="in place of each row's own number")
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy"))
    arguments = parser.parse_args()
    heads = ["run", "exact", "seeds", "worst error", "largest stderr", *COLUMNS, "warned", "met"]
    met = []
    for part in arguments.parts or PARTS:
        print(f"\n{part}\n\n| {' | '.join(heads)} |\n" + "|---" * len(heads) + "|")
        rows = [row for row in PARTS[part] if row.name in (arguments.systems or [row.name])]
        rows = [replace(row, seeds=arguments.seeds or row.seeds) for row in rows]
        met += [report(row, arguments.out) for row in rows]
    return int(not all(met))


if __name__ == "__main__":
    raise SystemExit(main())
