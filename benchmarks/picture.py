"""Draw the manual's pictures from default runs.

python -m rl_rare.train env=mueller_brown out=runs/mb
python -m rl_rare.train env.file=examples/two_wells.yaml out=runs/first
python -m benchmarks.picture mueller_brown runs/mb
python -m benchmarks.picture two_wells runs/first
python -m benchmarks.picture two_wells_report runs/first
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import rl_rare
from rl_rare.envs.gym.render import draw_landscape
from rl_rare.reports.canvas import panels, render
from rl_rare.reports.mechanism import draw_mechanism
from rl_rare.runs.summary import with_error

_FOLDER = Path(__file__).parent.parent / "docs" / "images"
_PATHS = 8


def mueller_brown(figure: Figure, run: rl_rare.Run) -> None:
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


def two_wells(figure: Figure, run: rl_rare.Run) -> None:
    system, paths = run.task.system, run.sample(_PATHS)
    assert system
    routes, committor = panels(figure, 2, 2, 3.2)
    routes.plot(paths.x[..., 0].T, paths.x[..., 1].T, linewidth=0.7)
    routes.set_title("Transition paths")
    states = run.sample(1000).x.reshape(-1, 2)
    states = states[~np.isnan(states[:, 0])]
    cells = committor.hexbin(
        *states.T, run.committor(states), gridsize=60, cmap="coolwarm", vmin=0, vmax=1
    )
    figure.colorbar(cells)
    committor.set_title("Chance of going on to the right")
    for axes in routes, committor:
        axes.set(xlim=(-1.35, 1.35), ylim=(-1.25, 1.25), xlabel="x", ylabel="y")
    draw_landscape(routes, system)


def two_wells_report(figure: Figure, run: rl_rare.Run) -> None:
    draw_mechanism(figure, run, run.sample(1000))


PICTURES = {draw.__name__: draw for draw in (mueller_brown, two_wells, two_wells_report)}

if __name__ == "__main__":
    name, folder = sys.argv[1:]
    picture = render(partial(PICTURES[name], run=rl_rare.load(folder)))
    (_FOLDER / f"{name}.png").write_bytes(picture)
