"""Plots of Q, and of the hyperplanes that it is built from."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from lmpc_dist.api.results import Run, stored
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.convex_function import ConvexFunction, LowerHull
from lmpc_dist.geometry.outlines import outline, section
from lmpc_dist.geometry.sets import Box
from lmpc_dist.geometry.tables import names
from lmpc_dist.report import drawing, plane
from lmpc_dist.report.drawing import BLUE, INK, ORANGE, finish, label

_RINGS, _SPOKES_PER_EDGE = 12, 3
_OUTERMOST_RING = 0.999  # the safe set's very edge is ill-conditioned


def plot_value_function(
    ax: Axes, run: Run, iteration: int | None = None, states: tuple[int, int] = (0, 1)
) -> None:
    """Q over its safe set.

    With more than two states it is the least value over the others. A Q that has no vertices is
    drawn with the others at rest instead.
    """
    axes, number = (
        plane.chosen_axes(run, states),
        0 if iteration == 0 else drawing.last_or(run, iteration),
    )
    listed, window = lists_vertices(run), plane.window(run, states)
    points, values = (
        _listed_graph(run, number, axes) if listed else _probed_graph(run, number, axes, window)
    )
    if len(axes) == 1:
        order = np.argsort(points[:, 0])
        ax.plot(points[order, 0], values[order], "o-" if listed else "-", color=BLUE, markersize=3)
        finish(ax, label(run, "x1"), "Q")
        return
    if listed:
        offsets = points - run.target[axes]
        sizes = np.maximum(np.abs(offsets).max(axis=0), np.finfo(float).tiny)
        triangles = LowerHull.of(offsets / sizes, values / (values.max() or 1), True).simplices
        border = outline(points)
    else:
        border = points[-len(points) // _RINGS :]
        triangles = _ring_triangles(len(border))
        triangles = triangles[np.isfinite(values[triangles]).all(axis=1)]
    if triangles.shape[1] == 3 and values[triangles].any():
        levels = np.linspace(0, np.nextafter(values[triangles].max(), np.inf), 21)
        mesh = Triangulation(points[:, 0], points[:, 1], triangles)
        filled = ax.tricontourf(mesh, values, levels, cmap="YlGnBu")
        ax.figure.colorbar(filled, ax=ax, label="Q", ticks=MaxNLocator(6))
    else:
        dots = ax.scatter(points[:, 0], points[:, 1], c=values, cmap="YlGnBu", edgecolors=INK)
        ax.figure.colorbar(dots, ax=ax, label="Q")
    ax.fill(*border.T, facecolor="none", edgecolor=INK, linewidth=0.8)
    ax.use_sticky_edges = False
    plane.finish_plane(ax, run, states, window, at_rest=not listed)


def lists_vertices(run: Run) -> bool:
    return isinstance(stored(run).method.initial(), ConvexFunction)


def _listed_graph(run: Run, iteration: int, axes: list[int]) -> tuple[Array, Array]:
    Q = run.value_function(iteration)
    return Q.vertices[:, axes], Q.values


def _probed_graph(run: Run, iteration: int, axes: list[int], window: Box) -> tuple[Array, Array]:
    """Q on `_RINGS` shrunken copies of the safe set's section, from its middle outwards."""
    method, Q = stored(run).method, stored(run).value_function(iteration)
    rest, scaling = method.model_of(Q).rest, method.model.scaling
    corners = section(method.safe_set(Q), axes, rest, window)
    shares = np.arange(_SPOKES_PER_EDGE) / _SPOKES_PER_EDGE
    edges = np.roll(corners, -1, axis=0) - corners
    border = (corners[:, None] + shares[:, None] * edges[:, None]).reshape(-1, len(axes))
    rings = np.linspace(0, _OUTERMOST_RING, _RINGS)[:, None, None]
    states = np.tile(rest, (_RINGS * len(border), 1))
    states[:, axes] += (rings * (border - rest[axes])).reshape(-1, len(axes))
    return scaling.user_states(states)[:, axes], Q(states) * scaling.cost


def _ring_triangles(spokes: int) -> Indices:
    """Two triangles for each cell between neighbouring rings and spokes."""
    inner = np.arange((_RINGS - 1) * spokes)
    beside = inner - inner % spokes + (inner + 1) % spokes
    halves = [inner, inner + spokes, beside + spokes], [inner, beside + spokes, beside]
    return np.vstack([np.column_stack(half) for half in halves])


def plot_hyperplane(
    ax: Axes,
    run: Run,
    iteration: int | None = None,
    step: int | None = None,
    start: int | None = None,
) -> None:
    """A step's hyperplane, seen edge-on, over the costs that it must lie above.

    Among several starts, it is by default that of the one with the most steps.
    """
    number = drawing.last_or(run, iteration)
    planes, rollouts = run.hyperplanes(number).to_pandas(), drawing.some_rollouts(run, number)
    count = max(run.starts(number).num_rows, 1)
    if start is not None and start not in range(count):
        raise InputError(f"start: expected 0 to {count - 1}, found {start!r}.")
    if "start" in planes and len(planes):
        start = planes["start"].mode()[0] if start is None else start
        planes = planes[planes["start"] == start].drop(columns="start")
        rollouts = rollouts[rollouts["rollout"] % count == start]
    planes = planes.set_index("step")
    step = min(2, len(planes) - 1) if step is None else step
    if step not in planes.index:
        raise InputError(
            f"step: iteration {number} has {len(planes)} hyperplane(s), and none for step {step}. "
            "Certified learning fits none."
        )
    data, fit = rollouts[rollouts["step"] == step].head(3000), planes.loc[step].to_numpy()
    heights = data[names("x", len(fit) - 1)].to_numpy() @ fit[:-1] + fit[-1]
    ax.scatter(
        heights, data["cost_to_go"], s=7, color=BLUE, alpha=0.5, linewidths=0, label="roll-outs"
    )
    ends = [heights.min(), heights.max()] if len(heights) else []
    ax.plot(ends, ends, color=ORANGE, linewidth=2, label="hyperplane")
    finish(ax, f"a · x + b at step {step}", "realised cost-to-go")
