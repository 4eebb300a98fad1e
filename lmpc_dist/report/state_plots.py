"""Safe sets and roll-outs, projected onto two states."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lmpc_dist.api.results import Run, stored
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.outlines import outline
from lmpc_dist.geometry.tables import to_matrix
from lmpc_dist.report import drawing, plane
from lmpc_dist.report.drawing import BLUE, INK, ORANGE, RED, finish, label

_FEW = 16  # starts, beyond which their marks are smaller


def plot_safe_sets(ax: Axes, run: Run, states: tuple[int, int] = (0, 1)) -> None:
    """The safe set and the starts of every iteration."""
    columns, numbers = plane.columns(run, states), run.iterations
    by_iteration = [to_matrix(run.starts(number), columns) for number in numbers]
    starts = np.vstack(by_iteration)
    window = plane.window(run, states)
    outlines = [plane.safe_outline(run, number, states, window) for number in numbers]
    if len(columns) == 1:
        ax.hlines(numbers, *np.hstack(outlines), color=BLUE, linewidth=5, label="safe set")
        owners = np.repeat(numbers, list(map(len, by_iteration)))
        ax.plot(starts, owners, "o", color=ORANGE, label="start")
        if (region := plane.region_outline(run, states)) is not None:
            ax.axvspan(*region[:, 0], facecolor="none", edgecolor=RED, label="region")
        goal = plane.goal_outline(run, states, window)
        ax.axvspan(*goal[:, 0], color=INK, alpha=0.25, label="goal set")
        plane.fit_view(ax, run, states, window)
        ax.locator_params("y", integer=True, min_n_ticks=1)
        finish(ax, label(run, "x1"), "iteration")
        return
    scale = drawing.colour_scale(ax, "iteration", numbers[0], drawing.last_or(run, None), "viridis")
    for number, corners in reversed(list(zip(numbers, outlines, strict=True))):
        colour = np.array(scale.to_rgba(np.array(number)))
        ax.fill(*corners.T, facecolor=0.55 * colour + 0.45, edgecolor=colour, linewidth=1.2)
    _mark_starts(ax, starts)
    plane.finish_plane(ax, run, states, window)


def plot_rollouts(
    ax: Axes, run: Run, iteration: int | None = None, states: tuple[int, int] = (0, 1)
) -> None:
    """An iteration's roll-outs, over its per-step sets if its method has any."""
    columns, number = plane.columns(run, states), drawing.last_or(run, iteration)
    rollouts = drawing.some_rollouts(run, number)
    has_hulls = stored(run).directory.iteration(number).has_table("hulls")
    if len(columns) == 1:
        if has_hulls:
            ends = _hulls(run, number).groupby(["step", "start"])["x1"].agg(["min", "max"])
            ax.vlines(
                ends.index.get_level_values("step"),
                ends["min"],
                ends["max"],
                color=ORANGE,
                linewidth=6,
                label="a step's set",
            )
        drawing.draw_paths(ax, rollouts, ["step", "x1"], INK)
        finish(ax, "step", label(run, "x1"), whole_x=True)
        return
    drawing.draw_paths(ax, rollouts, columns, "#8a94a0" if has_hulls else BLUE)
    if has_hulls:
        _draw_hulls(ax, _hulls(run, number), columns)
    elif run.starts(number).num_rows:  # logs have none of their own
        _mark_starts(ax, to_matrix(run.starts(number), columns))
    plane.finish_plane(ax, run, states, plane.window(run, states))


def _mark_starts(ax: Axes, starts: Array) -> None:
    name, size = "start" if len(starts) == 1 else "starts", 6 if len(starts) <= _FEW else 4
    ax.plot(
        *starts.T, "o", color="white", markeredgecolor=INK, markersize=size, zorder=4, label=name
    )


def _hulls(run: Run, iteration: int) -> pd.DataFrame:
    """With the column start, even if there is only one."""
    hulls = run.hulls(iteration).to_pandas()
    return hulls if "start" in hulls else hulls.assign(start=0)


def _draw_hulls(ax: Axes, hulls: pd.DataFrame, columns: list[str]) -> None:
    scale = drawing.colour_scale(ax, "step", 0, len(set(hulls["step"])) - 1, "plasma")
    for (step, _), points in list(hulls.groupby(["step", "start"]))[::-1]:
        colour, corners = scale.to_rgba(step), outline(points[columns].to_numpy())
        ax.fill(*corners.T, facecolor=(colour, 0.3), edgecolor=colour, linewidth=1.2, zorder=2.5)
        if len(corners) == 1:
            ax.plot(*corners.T, "o", color=colour, markersize=4)
