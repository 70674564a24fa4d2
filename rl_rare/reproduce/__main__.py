"""Redraw a figure of the paper from our own runs with preset=paper, with each panel's data as CSV.

  python -m rl_rare.reproduce figure=1
  python -m rl_rare.reproduce figure=all mode=full

1 the bridge, 2 two channels, 3 Müller-Brown, 4 and 5 the overdamped and underdamped rings,
6 the underdamped forces, 7 the actor-critic against MCR, 8 the variance of the gradients.

quick shortens whatever would take more than a few minutes, and the figure says by how much.
The cost is printed first. Finished parts are kept in the output folder, so the same command goes
on where it was stopped, and figures share the runs that they have in common.
"""

from dataclasses import dataclass
from pathlib import Path

from rl_rare.cli import Command, Keys
from rl_rare.envs.errors import InputError
from rl_rare.runs.folder import Folder
from rl_rare.schema import key


@dataclass
class ReproduceKeys(Keys):
    figure: str | None = key(None, "which to draw", choices=(*"12345678", "all"))
    mode: str = key("quick", "a few minutes, or the whole lengths", choices=("quick", "full"))
    fraction: float | None = key(
        None, "the share of the preset's lengths to run, in place of the mode's", above=0, most=1
    )
    seed: int = key(0, "the seed of all the noise", least=0, most=2**63 - 1)
    threads: int | None = key(None, "by default the usable cores, at most 4", least=1, most=1024)
    out: Path = key(Path("figures"), "the output folder")


def reproduce(keys: ReproduceKeys) -> None:
    if keys.figure is None:
        raise InputError("Name a figure, from figure=1 to figure=8, or figure=all.")
    with Folder(keys.out).hold() as folder:
        from rl_rare.reproduce.catalogue import FIGURES, draw_figures

        numbers = list(FIGURES) if keys.figure == "all" else [int(keys.figure)]
        draw_figures(numbers, folder, keys.mode, keys.fraction, keys.seed, keys.threads)


main = Command(ReproduceKeys, reproduce, __doc__)

if __name__ == "__main__":
    raise SystemExit(main())
