"""Many variables against known answers: `python -m benchmarks.many_variables [NAME ...]`.

A name is that of a part or of one system. Exits with status 1 if a figure is missed. Runs are kept
under --out and used again, so delete that folder after changing the code.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.stats import chi2, norm

import rl_rare
from benchmarks import timing
from benchmarks.accuracy import measure
from benchmarks.catalogue import Case, first_passage_cases
from benchmarks.known import CGF, LOG_PROB
from benchmarks.relatives import BENT, keys_of, turned, wells
from rl_rare.exact import solve

Keys = dict[str, Any]
ALLEN_CAHN = Path(__file__).parent.parent / "examples" / "allen_cahn.yaml"
ALLEN_CAHN_LOG_RATE = -11.86  # ± 0.04, from benchmarks.allen_cahn


@dataclass(frozen=True)
class Trial:
    system: Keys | None  # None for the built-in one of this name
    key: str  # of result.json
    exact: Callable[[], float]
    tolerance: float = 0.05  # on the error; the standard error may be half of it
    seconds: float = 300  # of wall time
    settings: tuple[str, ...] = ()


def chain_log_prob(system: rl_rare.System, stiffness: float = 20, stretch: float = 5.2) -> float:
    """The Euler chain is linear, so the end-to-end distance is Gaussian."""
    bonds = np.diff(np.eye(system.dimension), axis=0)
    step = np.eye(system.dimension) - stiffness * system.dt * bonds.T @ bonds
    ends, variance = bonds.sum(0), 0.0
    for _ in range(system.steps or 0):
        ends, variance = step @ ends, variance + 2 * system.kT * system.dt * ends @ ends
    return float(norm.logsf(stretch / variance**0.5))


def solved(key: str, *systems: Keys) -> float:
    """For small systems that are independent of each other."""
    return sum(float(getattr(solve(rl_rare.define_system(**keys)), key)) for keys in systems)


def among_springs(small: Keys | str, size: int, spring: float, key: str = "log_prob") -> Trial:
    keys = keys_of(small) if isinstance(small, str) else small
    known = LOG_PROB | {name: case.exact for name, case in first_passage_cases().items()}
    exact = known.get(small) if isinstance(small, str) else None
    return Trial(turned(keys, size, spring), key, lambda: exact or solved(key, keys))


def independent_wells(kinds: dict[tuple[float, float], int], size: int | None = None) -> Trial:
    """So many wells of each kind, turned into `size` variables if that is given."""
    keys = wells([kind for kind, count in kinds.items() for _ in range(count)])
    return Trial(
        turned(keys, size, 30) if size else keys,
        "cgf",
        lambda: sum(count * solved("cgf", wells([kind])) for kind, count in kinds.items()),
    )


def five_angles() -> Trial:
    common: Keys = {"period": 360, "kT": 2.5, "friction": 0.01, "dt": 0.05, "horizon": 20}
    common["target"], torsion = "cos(a*pi/180) < -0.9", "15*(1 - cos(2*a*pi/180))"
    rest = "10*(1 - cos((b - c)*pi/180)) + 5*(1 - cos((c - d)*pi/180)) + 4*cos(3*e*pi/180)"
    keys = {"variables": list("abcde"), "start": [0, 0, 0, 0, 60]}
    alone = common | {"variables": ["a"], "start": [0], "potential": torsion}
    keys |= common | {"potential": f"{torsion} + {rest}"}
    return Trial(keys, "log_prob", lambda: solved("log_prob", alone))


def sphere() -> Trial:
    """Every direction is a route of the same weight."""
    keys = {"variables": "x[6]", "start": 0, "dt": 0.01, "horizon": 2}
    keys |= {"potential": "sum(x[i]^2)/2", "target": "sum(x[i]^2) > 50"}
    variance = 0.02 * sum(0.99 ** (2 * step) for step in range(200))
    return Trial(keys, "log_prob", lambda: float(chi2.logsf(50 / variance, 6)))


INERTIAL: Keys = {"variables": ["x"], "start": [-1], "mass": 1, "friction": 2, "dt": 0.01}
INERTIAL |= {"potential": "8*(x^2 - 1)^2", "target": "x > 0.7", "horizon": 5}
PARTS: dict[str, dict[str, Trial]] = {
    "figures": {
        "double_well_10d": Trial(None, "cgf", lambda: CGF["double_well_10d"], 0.02, 60),
        "double_well_100d": independent_wells({(5, 3): 10, (1, 1): 90}),
        "three_holes_rate_20d": among_springs("three_holes_rate", 20, 3, "log_rate"),
        "mueller_brown": Trial(
            None, "log_prob", lambda: LOG_PROB["mueller_brown"], 0.05, 180, ("approximator=mlp",)
        ),
        "dimer": Trial(None, "log_prob", lambda: math.nan, 0.06),
    },
    "relatives": {
        "harmonic_chain": Trial(
            None, "log_prob", lambda: chain_log_prob(rl_rare.builtin_system("harmonic_chain"))
        ),
        "mueller_brown_8d": among_springs("mueller_brown", 8, 2000),
        "two_channel_12d": among_springs("two_channel", 12, 200),
        "unequal_routes_40d": among_springs("rate_unequal_routes", 40, 50, "log_rate"),
        "inertial_6d": among_springs(INERTIAL, 6, 10),
        "unequal_wells_14d": independent_wells({(5, 3): 3, (3, 2): 3, (1, 1): 4}, 14),
        "five_angles": five_angles(),
        "sphere_6d": sphere(),
        "allen_cahn": Trial(
            yaml.safe_load(ALLEN_CAHN.read_text("utf-8")),
            "log_rate",
            lambda: ALLEN_CAHN_LOG_RATE,
            0.12,
        ),
    },
    "spectators": {f"spectators_{size}": among_springs(BENT, size, 20) for size in (2, 20, 200)},
}
HEADS = ["system", "seed", "exact", "estimate", "updates", "wall s", "CPU s", "warnings", "met"]


def case_of(name: str, trial: Trial, out: Path) -> Case:
    if trial.system is None:
        return Case(name, trial.key, trial.exact())
    out.mkdir(parents=True, exist_ok=True)
    (file := out / f"{name}.yaml").write_text(yaml.safe_dump(trial.system | {"name": name}))
    return Case(name, trial.key, trial.exact(), file)


def judged(case: Case, trial: Trial, seed: int, keys: list[str], out: Path) -> list[Any]:
    run = measure(case, (*trial.settings, *keys), seed, out)
    error, stderr = case.error(run)
    met = not abs(error) > trial.tolerance and stderr <= trial.tolerance / 2
    estimate = f"{run[case.key] or math.nan:.3f} ± {stderr:.3f}"
    costs = run["updates"], round(run["seconds"]), round(run["cpu"]), len(run["warnings"])
    met &= run["seconds"] < trial.seconds
    return [case.name, seed, f"{case.exact:.3f}", estimate, *costs, met]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PARTS)} or their systems")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--keys", nargs="+", default=[], help="for the train command")
    parser.add_argument("--out", type=Path, default=Path("runs/many_variables"))
    arguments, rows = parser.parse_args(), []
    timing.show(HEADS, [])
    for part, trials in PARTS.items():
        for name, trial in trials.items():
            if not arguments.names or {part, name} & set(arguments.names):
                case = case_of(name, trial, arguments.out)
                for seed in range(arguments.seeds):
                    rows.append(judged(case, trial, seed, arguments.keys, arguments.out))
                    print(f"| {' | '.join(map(str, rows[-1]))} |", flush=True)
    return int(not (rows and all(row[-1] for row in rows)))


if __name__ == "__main__":
    raise SystemExit(main())
