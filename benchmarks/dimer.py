"""The dimer in solvent, against its checks: `python -m benchmarks.dimer`.

No exact answer is known. Brute force checks it at a low barrier, and at the usual one the lone
dimer shows what the solvent adds. `benchmarks.many_variables` has the default runs.
"""

from __future__ import annotations

import math

import numpy as np

import rl_rare
from rl_rare.envs.models import dimer
from rl_rare.exact import solve

LOW_BARRIER, BATCHES, PATHS = 6, 200, 1000


def alone(barrier: float) -> float:
    """The bond vector alone is a system of two variables, with half the friction."""
    system = rl_rare.define_system(
        variables=["x", "y"],
        parameters={"compact": dimer.CONTACT, "w": dimer.WIDTH},
        potential=f"{barrier}*(1 - ((sqrt(x^2 + y^2) - compact - w)/w)^2)^2",
        friction=0.5,
        start=[dimer.CONTACT, 0],
        dt=dimer.DT,
        horizon=dimer.HORIZON,
        target="x^2 + y^2 > (compact + 1.5*w)^2",
    )
    return float(solve(system).log_prob or 0.0)


def brute_force(system: rl_rare.System) -> tuple[float, float]:
    """ln p and its standard error."""
    random, hits = np.random.default_rng(0), []
    for _ in range(BATCHES):
        states, idle = np.tile(system.start, (PATHS, 1)), np.zeros((PATHS, system.dimension))
        for index in range(system.steps or 0):
            states, _, hit = system.step(states, idle, random.normal(size=idle.shape), index)
        hits.append(hit)
    return math.log(np.mean(hits)), float(np.sum(hits)) ** -0.5


def main() -> int:
    for barrier in (LOW_BARRIER, dimer.PARAMETERS["barrier"]):
        print(f"barrier {barrier:g}, no solvent: ln p = {alone(barrier):.3f}")
    system = rl_rare.builtin_system("dimer", parameters={"barrier": LOW_BARRIER})
    counted, spread = brute_force(system)
    print(f"barrier {LOW_BARRIER}, brute force: ln p = {counted:.3f} ± {spread:.3f}")
    found = rl_rare.learn(system, updates=120, quiet=True).result
    assert found and found.log_prob and found.log_prob_stderr
    print(f"barrier {LOW_BARRIER}, learnt: {found.log_prob:.3f} ± {found.log_prob_stderr:.3f}")
    return int(abs(found.log_prob - counted) > 3 * math.hypot(spread, found.log_prob_stderr))


if __name__ == "__main__":
    raise SystemExit(main())
