"""Push the density of the Euler chain from the start to the horizon."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.exact import fields, kernels
from rl_rare.exact.lattice import Axis, Density, Window
from rl_rare.exact.transition import Transition

MOST_CELLS = 6e6
# The work of one pass, in multiply-adds of the inner loop: a few minutes. The other costs follow.
MOST_WORK = 6e11
STEP_WORK, SOURCE_WORK, CELL_WORK, REBUILD_WORK = 1e5, 80, 10, 400
FLOOR_MARGIN = 10.0  # ln of the ratio of the least mass that matters to the floor beneath it


class TooCostly(InputError):
    """A pass would take more time or memory than the solver allows itself."""


@dataclass(frozen=True)
class Resolution:
    """How finely a pass is made. Every part of it tightens with the level."""

    level: int
    depth: float  # the window holds the cells with more than exp(−depth) of the total weight

    def spacing(self, system: System) -> float:
        """In spreads of one step."""
        return float((0.6 if len(system.start) == 1 else 0.84) ** self.level)

    def reach(self, steps: int) -> float:
        """Where Gaussians are cut off, in spreads. A rare path of few steps has large noises."""
        return 7 + 1.3 * self.level + max(1.0, math.sqrt(2 * self.depth / steps))

    @property
    def positions(self) -> int:
        """With inertia, the most points across the occupied positions."""
        return int(96 * 2**self.level)

    @property
    def least(self) -> float:
        return math.exp(-self.depth)

    @property
    def floor(self) -> float:
        return math.exp(-self.depth - FLOOR_MARGIN)


class Propagation:
    """One pass of an overdamped system. `lost` is the share of weight that unstable steps took."""

    def __init__(self, system: System, resolution: Resolution):
        self.system, self.resolution = system, resolution
        self.steps = system.steps or 0
        self.steady = fields.known_steady(system)
        self.spacing = fields.step_spread(system) * resolution.spacing(system)
        self.least_moved = resolution.least
        self.transition: Transition | None = None
        self.lost = self.work = 0.0

    def run(self) -> Density:
        density = self.initial()
        for index in range(self.steps):
            before = self.work
            window, mass = self.advance(density, index)
            total = float(mass.sum())
            if not 0 < total < math.inf:
                raise _diverged(index)
            density = Density(window, mass / total, density.log_scale + math.log(total))
            self.check_cost(index, self.work - before)
        return density

    def initial(self) -> Density:
        window = []
        for start, spacing, cell in zip(
            self.system.start, self.spacing, self.system.cells, strict=True
        ):
            cycle = max(16, math.ceil((cell[1] - cell[0]) / spacing)) if cell else 0
            window.append(
                Axis(start, (cell[1] - cell[0]) / cycle if cell else spacing, cycle=cycle)
            )
        return Density(tuple(window), np.ones((1, 1)))

    def advance(self, density: Density, index: int) -> tuple[Window, Array]:
        target = density.window
        if index + 1 == self.steps:  # the last density is interpolated, up to the target's edge
            target = tuple(axis.finer() for axis in target)
        return self.diffuse(density, target, index)[:2]

    def diffuse(
        self, density: Density, target: Window, index: int
    ) -> tuple[Window, Array, kernels.Indices]:
        """Apply the step's Gaussians, widening `target` until it holds all that matters."""
        while True:
            transition = self.transition_to(density.window, target, index)
            mass, needed, moved, lost = transition.apply(
                density.mass, self.least_moved, self.resolution.least
            )
            if needed[1, 0] > needed[1, 1]:
                raise _diverged(index)
            wider = tuple(
                axis.covering(*span)
                for axis, span in zip(target, needed[-len(target) :].tolist(), strict=True)
            )
            if wider == target:
                break
            target = wider
        self.lost += lost
        stencil = math.prod(len(bell) for bell in transition.bells)
        self.work += STEP_WORK + moved * (stencil + SOURCE_WORK)
        self.work += mass.size * (CELL_WORK if self.steady else REBUILD_WORK)
        return target, mass, needed

    def transition_to(self, source: Window, target: Window, index: int) -> Transition:
        known = self.transition
        if known and self.steady and (known.source, known.target) == (source, target):
            return known
        cells = math.prod(axis.size for axis in source[: -len(target)] + target)
        if cells > MOST_CELLS * (4 if index + 1 == self.steps else 1):
            raise TooCostly(
                f"The paths spread over {cells:.2g} grid cells by step {index + 1}, and the limit "
                f"is {MOST_CELLS:.0g}. The spacing is one step's noise, so a larger dt needs "
                "fewer, unless the paths are diverging."
            )
        reach = self.resolution.reach(self.steps)
        self.transition = Transition(self.system, source, target, index * self.system.dt, reach)
        return self.transition

    def check_cost(self, index: int, step_work: float) -> None:
        expected = self.work + step_work * (self.steps - index - 1)
        if expected > MOST_WORK:
            raise TooCostly(
                f"Pushing the density through {self.steps} steps would take over "
                f"{expected:.1g} operations, and the limit is {MOST_WORK:.0g}. "
                "Use a larger dt or a shorter horizon."
            )


class InertialPropagation(Propagation):
    """One pass with inertia: the velocity diffuses, then each row of positions moves by v dt.

    At first the positions' spacing is the velocities' times dt, and rows move by whole cells.
    It doubles as the density spreads, and rows then move by interpolation of the density's
    logarithm, which keeps relative accuracy in the tails.
    """

    def __init__(self, system: System, resolution: Resolution):
        if system.steps == 1:
            raise InputError("One step with inertia has no density on a grid. Use two or more.")
        super().__init__(system, resolution)
        self.least_moved = (
            0.0  # a front that moves a fraction of a cell must build up from the floor
        )

    def initial(self) -> Density:
        (x, v), (cell,), dt = self.system.start, self.system.cells, self.system.dt
        spacing, cycle = float(self.spacing[0]) * dt, 0
        if cell:  # a period must stay a whole number of cells however often the spacing doubles
            cells = (cell[1] - cell[0]) / spacing
            factor = 2 ** max(0, math.ceil(math.log2(cells / self.resolution.positions)))
            cycle = max(16, math.ceil(cells / factor)) * factor
            spacing = (cell[1] - cell[0]) / cycle
        return Density((Axis(x, spacing, cycle=cycle), Axis(v, spacing / dt)), np.ones((1, 1)))

    def advance(self, density: Density, index: int) -> tuple[Window, Array]:
        x, v = density.window
        (v,), mass, needed = self.diffuse(density, (Axis(0.0, v.spacing, v.low, v.size),), index)
        shifts = v.coordinates * self.system.dt / x.spacing
        first, last = needed[0] + shifts[needed[1]] + x.low
        stride = 2 if needed[0, 1] - needed[0, 0] >= self.resolution.positions else 1
        new = x.coarser() if stride == 2 else x
        new = new.covering(
            math.floor(first / stride) - new.low - kernels.STENCIL,
            math.ceil(last / stride) - new.low + kernels.STENCIL,
        )
        floor, out = self.resolution.floor, np.empty((new.size, v.size))
        offsets = stride * new.low - x.low - shifts
        kernels.shear(np.log(mass + floor), offsets, stride, x.cycle, math.log(floor), out)
        self.work += SOURCE_WORK * out.size
        return (new, v), stride * np.exp(out)


def _diverged(index: int) -> InputError:
    return InputError(
        f"The paths or their weights diverge at step {index + 1}. Use a smaller dt, and check "
        "that the force and the observable are finite wherever paths go."
    )
