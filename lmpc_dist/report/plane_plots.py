"""Safe sets, roll-outs and Q in the plane of two states. `states` picks the two, counted from 0."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from lmpc_dist.api.results import Run, require_states, stored
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import LowerHull
from lmpc_dist.geometry.outlines import outline, projection, section
from lmpc_dist.geometry.sets import Box, ConvexSet
from lmpc_dist.geometry.tables import to_matrix
from lmpc_dist.learning.starts import Region
from lmpc_dist.report import drawing
from lmpc_dist.report.drawing import BLUE, GREY, INK, ORANGE, RED, finish, label, some_rollouts

# Multiples of the roll-outs' range: how far a set may reach, and what is shown if it is further.
_FAR, _MARGIN = 10, 0.5
_SHOWN = 0.98  # of the window
_FEW = 16  # starts, beyond which their marks are smaller
_RINGS, _SPOKES_PER_EDGE = 12, 3
_OUTERMOST_RING = 0.999  # the safe set's very edge is ill-conditioned


class _Plane:
    """The plane of two states, or the line of the only one, after the last iteration."""

    def __init__(self, run: Run, states: tuple[int, ...]) -> None:
        require_states(run, "states", 'Use plot_signal, with a column such as "y1" or "u1"')
        n, last = run.problem.system.sizes[0], stored(run).directory.finished(None)
        if n > 1 and (len(set(states)) != 2 or not set(states) <= set(range(n))):
            raise InputError(f"states: expected two of 0 to {n - 1}, found {states}.")
        self.run, self.last, self.is_line = run, last, n == 1
        self.axes = [0] if self.is_line else list(states)
        self.columns = [f"x{axis + 1}" for axis in self.axes]
        self.method = stored(run).method
        self.scaling = self.method.model.scaling
        self.region = self._region()
        self.window = self._window()

    def starts(self, iteration: int) -> Array:
        """The task's starts. Rest at the target, which stands in for none, is left out."""
        starts = to_matrix(self.run.starts(iteration), self.columns)
        return starts if self.run.problem.task.start_keys else starts[:0]

    def safe_set(self, iteration: int) -> ConvexSet:
        return self.method.safe_set(stored(self.run).value_function(iteration))

    def projected(self, convex: ConvexSet) -> Array:
        """The corners of a set's projection within the window, in the user's coordinates."""
        return self.scaling.user_axes(self._outline(convex, self.window), self.axes)

    def _outline(self, convex: ConvexSet, window: Box | None = None) -> Array:
        if self.run.problem.system.input_delay is None and not self.run.problem.load_correlation:
            return projection(convex, self.axes, window)
        # No limit holds w or the inputs on their way. Were they free, any state would look safe.
        rest = self.method.model.rest
        remembered = np.where(np.arange(len(rest)) < self.scaling.n, np.nan, rest)
        return section(convex, self.axes, remembered, window)

    def _region(self) -> Array | None:
        if (given := self.run.problem.task.region) is None:
            return None
        if given.is_box:
            ends = np.array([given.lower, given.upper])[:, self.axes]
            return outline(np.array(list(product(*ends.T))))
        corners = projection(Region.of(given, self.method.model).set, self.axes)
        return self.scaling.user_axes(corners, self.axes)

    def _window(self) -> Box:
        """The box that is drawn of the plane, in internal units.

        It is unbounded, but on sides where the safe set reaches so far as to hide the roll-outs.
        """
        run, axes = self.run, self.axes
        visited = [*map(self.starts, run.iterations), some_rollouts(run, self.last)[self.columns]]
        visited += [run.target[axes]] + ([] if self.region is None else [self.region])
        points = (np.vstack(visited) - run.target[axes]) / self.scaling.state[axes]
        spans = np.maximum(np.ptp(points, axis=0), 1)
        ends, outwards = np.array([points.min(axis=0), points.max(axis=0)]), np.array([[-1], [1]])
        furthest = np.array(self.method.model.X.bounds)[:, axes]
        if (np.abs(furthest - ends) > _FAR * spans).any():
            corners = self._outline(self.safe_set(self.last))
            furthest = np.array([corners.min(axis=0), corners.max(axis=0)])
        is_far = np.abs(furthest - ends) > _FAR * spans
        return Box(*np.where(is_far, ends + outwards * _MARGIN * spans, outwards * np.inf))

    def fit_view(self, ax: Axes) -> None:
        """End the axes just inside the window, so that a set which is cut off runs out of them."""
        ax.autoscale_view()
        ends = self.scaling.user_axes(_SHOWN * np.array(self.window.bounds), self.axes)
        for name, sides in zip(("xlim", "ylim"), ends.T, strict=False):
            ax.set(**{name: [side if np.isfinite(side) else None for side in sides]})

    def finish(self, ax: Axes, at_rest: bool = False) -> None:
        """Add the goal set, the target and the region. `at_rest` holds the other states there."""
        if self.run.problem.reference is None:  # else no goal set ends a plan
            self._draw_goal(ax, at_rest)
        if self.region is not None:
            closed = np.vstack([self.region, self.region[:1]])
            ax.plot(*closed.T, color=RED, linewidth=1.4, zorder=3, label="region")
        self.fit_view(ax)
        finish(ax, label(self.run, self.columns[0]), label(self.run, self.columns[1]))

    def _draw_goal(self, ax: Axes, at_rest: bool) -> None:
        model, target = stored(self.run).model(), self.run.target
        if at_rest:
            corners = section(model.goal.set, self.axes, model.rest, self.window)
            goal = self.scaling.user_axes(corners, self.axes)
        else:
            goal = self.projected(model.goal.set)
        if len(goal) == 1:
            ax.plot(*goal.T, "+", color=INK, markersize=9, zorder=3, label="goal")
        else:
            ax.fill(*goal.T, fill=False, edgecolor=INK, linestyle="--", zorder=3, label="goal set")
        if len(goal) > 1 and target.any():
            ax.plot(*target[self.axes], "+", color=INK, markersize=9, zorder=3, label="target")


def plot_safe_sets(ax: Axes, run: Run, states: tuple[int, int] = (0, 1)) -> None:
    """The safe set and the starts of every iteration."""
    plane, numbers = _Plane(run, states), run.iterations
    starts = [plane.starts(j) for j in numbers]
    outlines = [plane.projected(plane.safe_set(j)) for j in numbers]
    if plane.is_line:
        ax.hlines(numbers, *np.hstack(outlines), color=BLUE, linewidth=5, label="safe set")
        owners = np.repeat(numbers, list(map(len, starts)))
        if len(owners):
            ax.plot(np.vstack(starts), owners, "o", color=ORANGE, label="start")
        if plane.region is not None:
            ax.axvspan(*plane.region[:, 0], facecolor="none", edgecolor=RED, label="region")
        if run.problem.reference is None:
            goal = plane.projected(stored(run).model().goal.set)
            ax.axvspan(*goal[:, 0], color=INK, alpha=0.25, label="goal set")
        plane.fit_view(ax)
        ax.locator_params("y", integer=True, min_n_ticks=1)
        finish(ax, label(run, "x1"), "iteration")
        return
    if len(numbers) == 1:
        ax.fill(*outlines[0].T, facecolor=(BLUE, 0.25), edgecolor=BLUE, label="safe set")
    else:
        scale = _colour_scale(ax, "iteration", numbers[0], numbers[-1], "viridis")
        for j, corners in reversed(list(zip(numbers, outlines, strict=True))):
            colour = np.array(scale.to_rgba(np.array(j)))
            ax.fill(*corners.T, facecolor=0.55 * colour + 0.45, edgecolor=colour, linewidth=1.2)
    _mark_starts(ax, np.vstack(starts))
    plane.finish(ax)


def plot_rollouts(
    ax: Axes, run: Run, iteration: int | None = None, states: tuple[int, int] = (0, 1)
) -> None:
    """An iteration's roll-outs, over its per-step sets if its method has any."""
    plane, j = _Plane(run, states), stored(run).directory.finished(iteration)
    rollouts, hulls = some_rollouts(run, j), None
    if stored(run).directory.iteration(j).has_table("hulls"):
        hulls = run.hulls(j).to_pandas()
        hulls = hulls.assign(start=hulls.get("start", 0))
    if plane.is_line:
        if hulls is not None:
            ends = hulls.groupby(["step", "start"], as_index=False)["x1"].agg(["min", "max"])
            ax.vlines(ends["step"], ends["min"], ends["max"], ORANGE, lw=6, label="a step's set")
        drawing.draw_paths(ax, rollouts, ["step", "x1"], INK)
        finish(ax, "step", label(run, "x1"), whole_x=True)
        return
    drawing.draw_paths(ax, rollouts, plane.columns, BLUE if hulls is None else GREY)
    if hulls is not None:
        _draw_hulls(ax, hulls, plane.columns)
    else:
        _mark_starts(ax, plane.starts(j))
    plane.finish(ax)


def _mark_starts(ax: Axes, starts: Array) -> None:
    if not len(starts):  # logs have none of their own
        return
    name, size = "start" if len(starts) == 1 else "starts", 6 if len(starts) <= _FEW else 4
    ax.plot(*starts.T, "o", color="w", markeredgecolor=INK, markersize=size, zorder=4, label=name)


def _draw_hulls(ax: Axes, hulls: pd.DataFrame, columns: list[str]) -> None:
    scale = _colour_scale(ax, "step", 0, len(set(hulls["step"])) - 1, "plasma")
    for (step, _), points in list(hulls.groupby(["step", "start"]))[::-1]:
        colour, corners = scale.to_rgba(step), outline(points[columns].to_numpy())
        ax.fill(*corners.T, facecolor=(colour, 0.3), edgecolor=colour, linewidth=1.2, zorder=2.5)
        if len(corners) == 1:
            ax.plot(*corners.T, "o", color=colour, markersize=4)


def _colour_scale(ax: Axes, name: str, low: float, high: float, colours: str) -> ScalarMappable:
    """A scale of colours for whole numbers. Its bar is drawn too."""
    scale = ScalarMappable(Normalize(low, max(high, low + 1)), colours)
    ax.figure.colorbar(scale, ax=ax, label=name, ticks=MaxNLocator(integer=True))
    return scale


def plot_value_function(
    ax: Axes, run: Run, iteration: int | None = None, states: tuple[int, int] = (0, 1)
) -> None:
    """Q over its safe set.

    With more than two states it is the least value over the others. A Q that has no vertices is
    drawn with the others at rest instead.
    """
    plane, directory = _Plane(run, states), stored(run).directory
    j = 0 if iteration == 0 else directory.finished(iteration)
    if has_vertices := directory.iteration(plane.last).row().has_vertices:
        Q = run.value_function(j)
        points, values = Q.vertices[:, plane.axes], Q.values
    else:
        points, values = _sampled_graph(plane, j)
    if plane.is_line:
        order = np.argsort(points[:, 0])
        ax.plot(
            points[order, 0], values[order], "o-" if has_vertices else "-", color=BLUE, markersize=3
        )
        finish(ax, label(run, "x1"), "Q")
        return
    # Q is convex, so its graph is the lower hull of these points.
    offsets = points - run.target[plane.axes]
    sizes = np.maximum(np.abs(offsets).max(axis=0), np.finfo(float).tiny)
    triangles = LowerHull.of(offsets / sizes, values / (values.max() or 1), True).simplices
    if triangles.shape[1] == 3 and values[triangles].any():
        levels = np.linspace(0, np.nextafter(values[triangles].max(), np.inf), 21)
        mesh = Triangulation(points[:, 0], points[:, 1], triangles)
        filled = ax.tricontourf(mesh, values, levels, cmap="YlGnBu")
        ax.figure.colorbar(filled, ax=ax, label="Q", ticks=MaxNLocator(6))
    else:
        dots = ax.scatter(points[:, 0], points[:, 1], c=values, cmap="YlGnBu", edgecolors=INK)
        ax.figure.colorbar(dots, ax=ax, label="Q")
    ax.fill(*outline(points).T, facecolor="none", edgecolor=INK, linewidth=0.8)
    ax.use_sticky_edges = False
    plane.finish(ax, at_rest=not has_vertices)


def _sampled_graph(plane: _Plane, iteration: int) -> tuple[Array, Array]:
    """Points (k, 2) on `_RINGS` shrunken copies of the safe set's section, and Q there (k,)."""
    Q, axes = stored(plane.run).value_function(iteration), plane.axes
    rest = plane.method.model_of(Q).rest
    corners = section(plane.method.safe_set(Q), axes, rest, plane.window)
    shares = np.arange(_SPOKES_PER_EDGE) / _SPOKES_PER_EDGE
    edges = np.roll(corners, -1, axis=0) - corners
    border = (corners[:, None] + shares[:, None] * edges[:, None]).reshape(-1, len(axes))
    rings = np.linspace(0, _OUTERMOST_RING, _RINGS)[:, None, None]
    states = np.tile(rest, (_RINGS * len(border), 1))
    states[:, axes] += (rings * (border - rest[axes])).reshape(-1, len(axes))
    values = Q(states) * plane.scaling.cost
    is_safe = np.isfinite(values)
    return plane.scaling.user_states(states[is_safe])[:, axes], values[is_safe]
