"""The rings' figures: `python -m benchmarks.rings [scan] [cold] [online] [memory]`.

scan runs the whole command with defaults, from s = −0.5 to 1.5, and cold one run at s = 1.3.
online times the paper's Algorithm 2 against a plain version. Exits with status 1 on a miss.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

import rl_rare
from benchmarks.known import RING_SCGF
from rl_rare.agents.workers import Workers
from rl_rare.settings import Settings
from rl_rare.training.select import make_learner

LARGEST_ERROR = {"ring_overdamped": 3e-4, "ring_underdamped": 1.5e-3}
MOST_STEPS = {"ring_overdamped": np.inf, "ring_underdamped": 1e8}  # for each s


def command(name: str, *keys: str) -> tuple[dict[str, Any], float, float]:
    """result.json, and the wall and processor seconds."""
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", f"rl_rare.{name}", *keys, f"out={folder}"]
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
        result = json.loads(Path(folder, "result.json").read_text())
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    used = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return result, time.perf_counter() - started, used


def heading(*columns: str) -> None:
    print("", "| " + " | ".join(columns) + " |", "|---" * len(columns) + "|", sep="\n")


def scan(arguments: argparse.Namespace) -> bool:
    columns = "largest error", "within 3σ", "warned", "largest asymmetry", "most steps at one s"
    heading("system", "seed", *columns, "wall s", "CPU s")
    met = True
    for ring in arguments.rings:
        for seed in arguments.seeds:
            keys = f"env={ring} seed={seed} s.start=-0.5 s.stop=1.5 s.step=0.1".split()
            found, wall, used = command("scan", *keys, *arguments.keys)
            results = found["results"]
            scgf, stderr = (np.array([r[k] for r in results]) for k in ("scgf", "scgf_stderr"))
            errors = np.abs(scgf - [RING_SCGF[ring][r["s"]] for r in results])
            close, warned = (errors <= 3 * stderr).sum(), sum(bool(r["warnings"]) for r in results)
            steps = max(r["env_steps"] + r["details"]["steps"] for r in results)
            asymmetry = np.abs(scgf - scgf[::-1]).max()
            print(
                f"| {ring} | {seed} | {errors.max():.1e} | {close} | {warned} "
                f"| {asymmetry:.1e} | {steps:.1e} | {wall:.0f} | {used:.0f} |",
                flush=True,
            )
            met &= errors.max() <= LARGEST_ERROR[ring] and close >= 19 and steps <= MOST_STEPS[ring]
    return bool(met)


def cold(arguments: argparse.Namespace) -> bool:
    heading("system", "seed", "error at s = 1.3", "standard error", "CPU s")
    met = True
    for ring in arguments.rings:
        for seed in arguments.seeds:
            keys = f"env={ring}", "env.s=1.3", f"seed={seed}", *arguments.keys
            result, _, used = command("train", *keys)
            error = result["scgf"] - RING_SCGF[ring][1.3]
            print(f"| {ring} | {seed} | {error:.1e} | {result['scgf_stderr']:.1e} | {used:.0f} |")
            met &= abs(error) <= LARGEST_ERROR[ring] and not result["warnings"]
    return met


@numba.njit
def plain_algorithm(transitions: int, s: float, dt: float = 1e-3) -> float:
    """Algorithm 2 on the overdamped ring, as one would first write it."""
    modes, theta, psi = np.arange(1.0, 6.0), np.zeros(11), np.zeros(11)
    x = mean_reward = value = 0.0
    here = np.concatenate((np.ones(1), np.cos(modes * x), np.sin(modes * x)))
    for _ in range(transitions):
        u, noise = (theta * here).sum(), np.random.normal()  # noqa: NPY002 (numba's generator)
        move = (2 * np.sin(x) + 1 + u) * dt + np.sqrt(2 * dt) * noise
        x = (x + move) % (2 * np.pi)
        there = np.concatenate((np.ones(1), np.cos(modes * x), np.sin(modes * x)))
        reward = -s * move - u * u * dt / 4 - u * noise * np.sqrt(dt / 2)
        before, value = value, (psi * there).sum()
        delta = value + reward - mean_reward - before
        theta = theta + 0.1 * delta * noise * here
        psi = psi + 0.01 * delta * here
        mean_reward += 1e-5 * delta
        here = there
    return mean_reward / dt


def online(_: argparse.Namespace, transitions: int = 2_000_000) -> bool:
    settings = Settings(preset="paper", updates=200 * transitions)
    learner = make_learner(rl_rare.builtin_system("ring_overdamped"), settings, Workers())
    learner.prepare()

    def nanoseconds(work: Callable[[], object]) -> float:
        started = time.process_time()
        work()
        return 1e9 * (time.process_time() - started) / transitions

    # In turn, so that both meet the same load. The first pair compiles.
    works = learner.advance, lambda: plain_algorithm(transitions, -0.5)
    ours, plain = np.median([[nanoseconds(work) for work in works] for _ in range(6)][1:], axis=0)
    assert learner.updates == 6 * transitions
    heading("Algorithm 2, ns a transition", "plain numba", "ratio")
    print(f"| {ours:.0f} | {plain:.0f} | {plain / ours:.1f} |")
    return bool(plain >= 5 * ours)


def memory(_: argparse.Namespace) -> bool:
    heading("updates", "steps in the estimate", "peak of NumPy's memory, MB")
    system, peaks = rl_rare.builtin_system("ring_overdamped", dt=0.02), []
    rl_rare.learn(system, updates=1, estimate={"steps": 1e4}, quiet=True)
    for updates, steps in ((10, 3e7), (100, 3e8)):
        tracemalloc.start()
        rl_rare.learn(system, updates=updates, estimate={"steps": steps}, threads=1, quiet=True)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
        print(f"| {updates} | {steps:.0e} | {peaks[-1]:.0f} |")
    return peaks[1] < 1.5 * peaks[0]


def main() -> int:
    parts = {part.__name__: part for part in (scan, cold, online, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="|".join(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--rings", nargs="+", choices=list(RING_SCGF), default=list(RING_SCGF))
    parser.add_argument("--keys", nargs="+", default=[], help="for the commands, such as threads=1")
    arguments = parser.parse_args()
    met = [parts[name](arguments) for name in arguments.parts]
    return int(not all(met))


if __name__ == "__main__":
    raise SystemExit(main())
