"""What plots in the plane of two states share. `states` picks the two, counted from 0."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes

from lmpc_dist.api.results import Run, stored
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.outlines import outline, projection, section
from lmpc_dist.learning.region import Region
from lmpc_dist.report.drawing import INK, RED, finish, label


def chosen_axes(run: Run, states: tuple[int, int]) -> list[int]:
    n = run.problem.system.sizes[0]
    if n == 1:
        return [0]
    if len(set(states)) != 2 or not set(states) <= set(range(n)):
        raise InputError(f"states: expected two of 0 to {n - 1}, found {states}.")
    return list(states)


def columns(run: Run, states: tuple[int, int]) -> list[str]:
    return [f"x{axis + 1}" for axis in chosen_axes(run, states)]


def safe_outline(run: Run, iteration: int, states: tuple[int, int]) -> Array:
    method, axes = stored(run).method, chosen_axes(run, states)
    safe_set = method.safe_set(stored(run).value_function(iteration))
    return method.model.scaling.user_axes(projection(safe_set, axes), axes)


def goal_outline(run: Run, states: tuple[int, int], at_rest: bool = False) -> Array:
    model, axes = stored(run).model(), chosen_axes(run, states)
    corners = (
        section(model.goal.set, axes, model.rest) if at_rest else projection(model.goal.set, axes)
    )
    return model.scaling.user_axes(corners, axes)


def region_outline(run: Run, states: tuple[int, int]) -> Array | None:
    given, axes = run.problem.task.region, chosen_axes(run, states)
    if given is None:
        return None
    if given.is_box:
        ends = np.array([given.lower, given.upper])[:, axes]
        return outline(np.array(list(product(*ends.T))))
    model = stored(run).method.model
    return model.scaling.user_axes(projection(Region.of(given, model).set, axes), axes)


def finish_plane(ax: Axes, run: Run, states: tuple[int, int], at_rest: bool = False) -> None:
    goal = goal_outline(run, states, at_rest)
    if len(goal) == 1:
        ax.plot(*goal.T, "+", color=INK, markersize=9, zorder=3, label="goal")
    else:
        ax.fill(
            *goal.T, facecolor="none", edgecolor=INK, linestyle="--", zorder=3, label="goal set"
        )
    if len(goal) > 1 and run.target.any():
        ax.plot(*run.target[list(states)], "+", color=INK, markersize=9, zorder=3, label="target")
    if (region := region_outline(run, states)) is not None:
        closed = np.vstack([region, region[:1]])
        ax.plot(*closed.T, color=RED, linewidth=1.4, zorder=3, label="region")
    ax.autoscale_view()
    finish(ax, label(run, f"x{states[0] + 1}"), label(run, f"x{states[1] + 1}"))
