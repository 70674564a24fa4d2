"""The exact solvers against the known answers: `python -m benchmarks.exact`.

With `files`, and optionally their names, it recomputes the first lines of the first-passage and
noise files in systems/ instead. Exits with status 1 if the grid solver misses an answer, or warns.
"""

from __future__ import annotations

import sys
import time

from benchmarks.catalogue import Case, cases, first_passage_cases
from benchmarks.gaussian import log_tail
from benchmarks.known import CGF, LOG_PROB, RING_SCGF
from rl_rare.envs.errors import InputError
from rl_rare.envs.models import builtin_system
from rl_rare.exact import solve
from rl_rare.result import Result
from rl_rare.runs.summary import summary

FINITE_TIME = ("bridge", "two_channel", "mueller_brown")
FINITE_TIME_ACCURACY, RING_ACCURACY = 1e-3, 1e-6
# The normal and the edge of each linear system's target.
HALF_SPACES = {"noise_behind_a_chain": ([0.0, 0, 0, 0, 1], 3), "noise_two_baths": ([1.0, 0], 4)}


def timed(name: str, method: str = "grid", **overrides: float) -> tuple[Result, float]:
    system, began = builtin_system(name, **overrides), time.process_time()
    return solve(system, method), time.process_time() - began


def miss(found: float | None, known: float) -> float:
    return float("inf") if found is None else abs(found - known)


def check_finite_time(name: str) -> bool:
    result, seconds = timed(name)
    worst = max(miss(result.log_prob, LOG_PROB[name]), miss(result.cgf, CGF[name]))
    print(f"{name}, grid, {seconds:.1f} s of CPU, off by at most {worst:.1e}\n{summary(result)}\n")
    return worst < FINITE_TIME_ACCURACY and not result.warnings


def check_ring(name: str) -> bool:
    runs = {s: timed(name, s=s) for s in RING_SCGF[name]}
    worst = max(miss(result.scgf, RING_SCGF[name][s]) for s, (result, _) in runs.items())
    seconds = sum(seconds for _, seconds in runs.values()) / len(runs)
    warned = sum(bool(result.warnings) for result, _ in runs.values())
    print(f"{name}, {seconds:.1f} s of CPU an s, off by at most {worst:.1e}, {warned} warnings\n")
    return worst < RING_ACCURACY and not warned


def check_file(case: Case) -> bool:
    system, began = case.system(), time.process_time()
    if case.name in HALF_SPACES:
        result = Result(log_prob=log_tail(system, *HALF_SPACES[case.name]))
    else:
        result = solve(system)
    found, seconds = getattr(result, case.key), time.process_time() - began
    print(f"{case.name}: {case.key} = {found:.4f}, {seconds:.1f} s of CPU", *result.warnings)
    return miss(found, case.exact) < FINITE_TIME_ACCURACY and not result.warnings


def show_reference(name: str, method: str) -> None:
    try:
        result, seconds = timed(name, method)
    except InputError as error:
        print(f"{name}, {method}: refused. {error}\n")
    else:
        print(f"{name}, {method}, {seconds:.1f} s of CPU\n{summary(result)}\n")


def main(words: list[str]) -> int:
    if words[:1] == ["files"]:
        noises = {name: case for name, case in cases().items() if name.startswith("noise_")}
        known = first_passage_cases() | noises
        passed = [check_file(known[name]) for name in words[1:] or known]
        return 0 if all(passed) else 1
    passed = [*map(check_finite_time, FINITE_TIME), *map(check_ring, RING_SCGF)]
    for name in FINITE_TIME:
        for method in ("spectral", "kramers"):
            show_reference(name, method)
    return 0 if all(passed) else 1


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
