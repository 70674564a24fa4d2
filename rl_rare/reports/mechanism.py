"""How a first passage happens: the committor, where the paths go, and how long they take."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.errors import RunError
from rl_rare.envs.gym import render
from rl_rare.estimates.paths import Paths
from rl_rare.jobs.run import Run
from rl_rare.reports.canvas import panels
from rl_rare.reports.page import Table
from rl_rare.reports.projection import Projection
from rl_rare.result import Result
from rl_rare.runs.summary import with_error

_BINS = 200  # along each coordinate
_BLUR = 2.5  # bins, which hides the noise of a few hundred paths
_SHOWN_LEGS = 20  # a lattice of wells has hundreds, which would bury the pictures
_MARGIN = 0.12  # around the paths, as a share of their extent, so that the sets' edges show
_VISITED = 0.02  # of the peak of the visits; with fewer, the committor is not learnt and not drawn
_DECADES = 3  # of a density in the plane, since paths linger in some places and race through others
_STATES = 200_000  # the most that the density rests on
_DRAWN = 6  # paths
_LOG_SPREAD = 50  # the ratio of durations beyond which their axis is logarithmic

CAPTION = (
    "From fresh paths that succeed, weighted as the original dynamics weights them. Where it can "
    "be drawn, the potential is grey. Without a horizon there is also the learnt committor, where "
    "these paths go, with its ½ line in black; if the axes leave variables out, it is a mean over "
    "the paths' states. It has no error bar, and needs more training than the estimate does. A "
    "wait in a deep well on the way counts only in the durations."
)


def draw_mechanism(figure: Figure, run: Run, paths: Paths) -> None:
    """Under a horizon there is no committor, and a path that survives has no duration."""
    mechanism = _Mechanism(run, paths)
    drawings = [mechanism.draw_density, mechanism.draw_paths]
    if run.task.problem.kind == "passage":
        drawings.insert(0, mechanism.draw_committor)
    if mechanism.system.model.has("reach"):
        drawings.append(mechanism.draw_durations)
    columns = 3 if len(drawings) == 3 else 2
    grid = panels(figure, len(drawings), columns, 3.7 if mechanism.is_plane else 3.0)
    for axes, draw in zip(grid, drawings, strict=True):
        draw(axes)
    if keys := mechanism.legend():
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))


class _Mechanism:
    def __init__(self, run: Run, paths: Paths) -> None:
        assert run.task.system is not None and paths.hit is not None and paths.length is not None
        if not paths.hit.any():
            raise RunError("No path arrives under this force yet.")
        self.run, self.system, self.t = run, run.task.system, paths.t
        self.x, lengths = paths.x[paths.hit], paths.length[paths.hit]
        logs = paths.log_weight[paths.hit]
        self.weights = np.exp(logs - np.logaddexp.reduce(logs))
        self.durations = paths.t[lengths - 1] if paths.duration is None else paths.duration
        self.view = Projection.choose(self.system, run._learner.force_directions())
        self.is_plane = len(self.view.names) == 2
        rows, times = np.nonzero(np.arange(len(paths.t)) < lengths[:, None])
        kept = slice(None, None, len(rows) // _STATES + 1)
        self.states, self.state_weights = self.x[rows[kept], times[kept]], self.weights[rows[kept]]
        self.points = self.view(self.states)
        self.box = [
            cell or _extent(x) for cell, x in zip(self.view.cells, self.points.T, strict=True)
        ]
        centres = [low + (high - low) * (np.arange(_BINS) + 0.5) / _BINS for low, high in self.box]
        self.mesh = np.meshgrid(*centres, indexing="ij")
        self.counts = self._binned(self.state_weights)
        visits = self._binned(self.state_weights / lengths[rows[kept]])  # quick routes count too
        dense = self.counts > self.counts.max() / 10**_DECADES
        self.visited = dense | (visits > _VISITED * visits.max())

    def _binned(self, weights: Array) -> Array:
        sums = np.histogramdd(self.points, _BINS, self.box, weights=weights)[0]
        modes = ["wrap" if cell else "constant" for cell in self.view.cells]
        return np.asarray(gaussian_filter(sums, _BLUR, mode=modes))

    def _on_mesh(self, function: Callable[[Array], Array | Mask]) -> Array:
        """For a view of the positions. Velocities that it does not show are zero."""
        states = np.zeros((self.mesh[0].size, len(self.system.start)))
        states[:, : len(self.mesh)] = np.reshape(self.mesh, (len(self.mesh), -1)).T
        return function(states).reshape(self.mesh[0].shape).astype(float)

    def committor(self) -> Array:
        """On the mesh, and NaN where paths do not go."""
        if self.view.shows_positions and len(self.mesh) == len(self.system.start):
            values = self._on_mesh(self.run.committor)
        else:
            sums = self._binned(self.state_weights * self.run.committor(self.states))
            values = sums / np.where(self.counts > 0, self.counts, 1.0)
        return np.where(self.visited, values, np.nan)

    def draw_committor(self, axes: Axes) -> None:
        values = self.committor()
        self._draw_field(axes, values, "committor", "coolwarm", Normalize(0, 1))
        if not self.is_plane:
            axes.axhline(0.5, color="black", linewidth=0.8)
        elif np.nanmin(values) < 0.5 < np.nanmax(values):
            axes.contour(*self.mesh, values, [0.5], colors="black", linewidths=1.6, zorder=4)

    def draw_density(self, axes: Axes) -> None:
        volume = np.prod(np.diff(self.box)) / self.counts.size
        density = self.counts / self.counts.sum() / volume
        scale = LogNorm(density.max() / 10**_DECADES, density.max())
        self._draw_field(axes, density, "density of paths", "Blues", scale)

    def draw_paths(self, axes: Axes) -> None:
        """Drawn by their weights, so that they are typical of the original dynamics."""
        count = min(_DRAWN, int(np.count_nonzero(self.weights)))
        some = np.random.default_rng(0).choice(len(self.x), count, False, self.weights)
        points = render.cut_at_seams(self.view(self.x[some]), self.view.cells)
        if self.is_plane:
            render.draw_curves(axes, points[..., 0], points[..., 1], *self.view.names)
            self._draw_plane(axes, lines=False)
        else:
            render.draw_curves(axes, self.t, points[..., 0], "t", *self.view.names)
            if self.view.shows_positions:
                self._draw_marks(axes.axhline)
        axes.set_title(f"{count} of the paths")

    def draw_durations(self, axes: Axes) -> None:
        durations, mean = np.maximum(self.durations, self.system.dt), self.weights @ self.durations
        low, high = durations.min(), durations.max()
        if high > _LOG_SPREAD * low:
            edges = np.geomspace(low, high, 31)
            axes.set_xscale("log")
        else:  # whole steps in each bin, or the bars would alternate
            width = np.ceil((high - low) / self.system.dt / 30 + 1e-9) * self.system.dt
            edges = np.arange(low - self.system.dt / 2, high + width, width)
        axes.stairs(np.histogram(durations, edges, weights=self.weights)[0], edges, fill=True)
        axes.axvline(mean, color="black", linestyle="--", linewidth=0.8)
        name = "time of arrival" if self.system.horizon else "duration"
        axes.set(xlabel=name, ylabel="share of the weight")
        axes.set_title(f"{len(durations)} paths, mean {mean:.3g}")

    def _draw_field(
        self, axes: Axes, values: Array, name: str, colours: str, scale: Normalize
    ) -> None:
        axes.set_title(name)
        if self.is_plane:
            shown = np.where(values >= (scale.vmin or 0.0), values, np.nan)
            shades = axes.pcolormesh(*self.mesh, shown, cmap=colours, norm=scale)
            axes.figure.colorbar(shades, axes.inset_axes((1.02, 0, 0.04, 1)))
            self._draw_plane(axes, lines=True)
            return
        axes.plot(self.mesh[0], values)
        axes.set_xlim(self.box[0])
        render.label_axes(axes, self.view.names[0], name)
        if self.view.shows_positions:
            self._draw_marks(axes.axvline)
            if (energy := self._potential()) is not None:
                twin = axes.twinx()
                twin.plot(self.mesh[0], energy, color="0.7")
                twin.set_ylabel("potential", color="0.5")
                twin.tick_params(colors="0.5")

    def _draw_plane(self, axes: Axes, lines: bool) -> None:
        if (energy := self._potential()) is not None:
            render.draw_potential(axes, self.mesh[0], self.mesh[1], energy, lines)
        for name, inside in self._sets().items():
            if self.view.shows_positions:
                render.draw_edge(axes, self.mesh[0], self.mesh[1], self._on_mesh(inside) > 0, name)
            else:  # a set has no edge in these coordinates, so the paths' states in it are marked
                points = self.points[inside(self.states)][:300]
                axes.plot(*points.T, ".", color=render.EDGE_COLOURS[name], markersize=2)
        axes.set(xlim=self.box[0], ylim=self.box[1])
        render.label_axes(axes, *self.view.names)

    def _draw_marks(self, line: Callable[..., Line2D]) -> None:
        """The edges of the sets along the one coordinate."""
        x = self.mesh[0]
        for name, inside in self._sets().items():
            for index in np.flatnonzero(np.diff(self._on_mesh(inside))):
                line((x[index] + x[index + 1]) / 2, color=render.EDGE_COLOURS[name], linewidth=1)

    def _potential(self) -> Array | None:
        if not (self.view.shows_positions and self.system.model.has("potential")):
            return None
        return self._on_mesh(partial(self.system.field, "potential", t=0.0))

    def _sets(self) -> dict[str, Callable[[Array], Mask]]:
        model, t = self.system.model, self.system.horizon or 0.0
        names = filter(model.has, ("avoid", "reach", "target"))
        sets = {name: partial(model.holds, name, t=t) for name in names}
        basin = self.run._learner.basin
        return {"basin": basin, **sets} if basin else {**sets}

    def legend(self) -> list[Line2D]:
        names = self._sets() if self.is_plane or self.view.shows_positions else ()
        return [Line2D([], [], color=render.EDGE_COLOURS[name], label=name) for name in names]


def _extent(values: Array) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    margin = _MARGIN * (high - low) or 1.0
    return low - margin, high + margin


def network_tables(run: Run, result: Result) -> list[Table]:
    """The wells and the legs between them, where the estimate rests on such."""
    system = run.task.system
    if system is None:
        return []
    wells = [
        {"centre": system.describe(well["centre"]), "ln lifetime": _number(well["log_lifetime"])}
        for well in result.details.get("wells", ())
    ]
    ranked = sorted(result.details.get("legs", ()), key=lambda leg: -abs(leg["sensitivity"] or 0))
    legs = [
        {
            "leg": leg["leg"],
            "ln p": "" if leg["log_prob"] is None else with_error(leg["log_prob"], leg["stderr"]),
            "ESS": _number(leg["ess"]),
            "sensitivity": _number(leg["sensitivity"]),
        }
        for leg in ranked[:_SHOWN_LEGS]
    ]
    about_legs = (
        "p is the chance that a path takes this leg without settling again. The sensitivity is the "
        "change in the estimate for a unit change in ln p."
    )
    if len(ranked) > len(legs):
        about_legs += f" These matter most, and result.json has all {len(ranked)}."
    return [
        Table("Wells", "A lifetime is the mean time for which a path stays in the well.", wells),
        Table("Legs", about_legs, legs),
    ]


def _number(value: float | None) -> str:
    return "" if value is None else f"{round(value, 3) + 0.0:g}"
