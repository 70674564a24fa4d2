"""How often preset=paper matches the paper: `python -m benchmarks.paper_seeds`.

A run should match the authors' result, or say that it diverged or has not converged. Prints how
many seeds do each, and exits with status 1 if any does none. Results are kept in --out and used
again, so delete that file after changing the code. Ten seeds take over an hour on one core.
"""

from __future__ import annotations

import argparse
import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import rl_rare
from benchmarks.known import RING_SCGF

# From the authors' figure data (github.com/DomCRose/RLRD): the KL and the hit fraction over their
# last 100 updates. A run that ends with the quadratic stage does not aim at hits.
FINITE = {
    ("bridge", "mcr"): (23.4, 0.948),
    ("bridge", "mcvb"): (8.94, 0.943),
    ("bridge", "ac"): (8.15, 0.950),
    ("two_channel", "mcr"): (18.5, 0.0),
    ("two_channel", "mcvb"): (17.2, 0.0),
    ("two_channel", "ac"): (19.6, 0.971),
    ("mueller_brown", "mcr"): (185, 0.0),
    ("mueller_brown", "mcvb"): (152, 0.0),
    ("mueller_brown", "ac"): (106.5, 0.893),
}
KL_RATIO, HIT_SHORTFALL = 1.2, 0.05  # the most that still counts as a match
# Their largest error in the SCGF.
RINGS = {("ring_overdamped", "ac"): 1.8e-3, ("ring_underdamped", "ac"): 6.5e-3}
OUTCOMES = MATCH, DIVERGED, UNCONVERGED, SILENT = "match", "diverged", "not converged", "silent"

Measured = dict[str, Any]


def measure(system: str, agent: str, seed: int) -> Measured:
    keys: dict[str, Any] = {"preset": "paper", "agent": agent, "seed": seed, "threads": 1}
    keys["estimate"] = {"steps": 2e7} if (system, agent) in RINGS else {"paths": 2000}
    result = rl_rare.learn(rl_rare.builtin_system(system), quiet=True, **keys).result
    assert result is not None
    return asdict(result) | {"details": None}


def figure(system: str, result: Measured) -> float:
    """The KL, or on a ring the error of the variational bound."""
    if system in RING_SCGF:
        return float(abs(result["scgf_bound"] - RING_SCGF[system][result["s"]]))
    return float(result["kl"])


def says(result: Measured, words: str) -> bool:
    return any(warning.startswith(words) for warning in result["warnings"])


def outcome(system: str, agent: str, result: Measured) -> str:
    if says(result, "Training diverged"):
        return DIVERGED
    if (system, agent) in RINGS:
        matches = figure(system, result) <= RINGS[system, agent]
    else:
        kl, hits = FINITE[system, agent]
        matches = result["kl"] <= KL_RATIO * kl and result["hit_fraction"] >= hits - HIT_SHORTFALL
    if matches:
        return MATCH
    return UNCONVERGED if says(result, "Training has not converged") else SILENT


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--systems", nargs="+", choices=sorted({n for n, _ in [*FINITE, *RINGS]}))
    parser.add_argument("--out", type=Path, default=Path("runs/paper_seeds.jsonl"))
    arguments = parser.parse_args()
    file, unexplained = arguments.out, 0
    file.parent.mkdir(parents=True, exist_ok=True)
    kept = dict(map(json.loads, file.read_text().splitlines())) if file.exists() else {}
    print(f"| run | {' | '.join(OUTCOMES)} | KL or error, seed by seed |\n{'|---' * 6}|")
    for system, agent in [*FINITE, *RINGS]:
        if system not in (arguments.systems or [system]):
            continue
        results = []
        for seed in range(arguments.seeds):
            if (label := f"{system} {agent} {seed}") not in kept:
                kept[label] = measure(system, agent, seed)
                with file.open("a") as lines:
                    print(json.dumps([label, kept[label]]), file=lines)
            results.append(kept[label])
        counts = Counter(outcome(system, agent, result) for result in results)
        figures = ", ".join(f"{figure(system, result):.3g}" for result in results)
        cells = " | ".join(str(counts[name]) for name in OUTCOMES)
        print(f"| {system}, {agent} | {cells} | {figures} |", flush=True)
        unexplained += counts[SILENT]
    return int(unexplained > 0)


if __name__ == "__main__":
    raise SystemExit(main())
