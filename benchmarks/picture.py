"""Draw the README's picture from a default run.

python -m rl_rare.train env=mueller_brown out=runs/mb
python -m benchmarks.picture runs/mb docs/images/mueller_brown.png
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import rl_rare
from rl_rare.envs.gym.render import draw_landscape
from rl_rare.reports.canvas import panels, render
from rl_rare.runs.summary import with_error

_PATHS = 8


def draw(figure: Figure, run: rl_rare.Run) -> None:
    system, result, paths = run.task.system, run.result, run.sample(_PATHS)
    assert system and result and result.log_prob
    plane, course = panels(figure, 2, 2, 4.0)
    plane.plot(paths.x[..., 0].T, paths.x[..., 1].T, linewidth=0.6, alpha=0.85)
    plane.set(xlim=(-1.45, 1.1), ylim=(-0.3, 1.9), xlabel="x", ylabel="y")
    draw_landscape(plane, system)
    plane.annotate("start", (0.62, 0.17), ha="center")
    plane.annotate("target", (-0.42, 1.42), color="crimson")
    plane.set_title("Paths under the learnt force")
    energy = np.reshape(system.model.potential(paths.x.reshape(-1, 2), 0.0), paths.x.shape[:2])
    course.plot(paths.t, energy.T / system.kT, linewidth=0.6, alpha=0.85)
    course.set(xlabel="t", ylabel="U / kT")
    course.set_title(f"Without it, ln p = {with_error(result.log_prob, result.log_prob_stderr)}")


if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(render(partial(draw, run=rl_rare.load(sys.argv[1]))))
