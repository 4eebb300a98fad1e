"""What plots in the plane of two states share. `states` picks the two, counted from 0."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes

from lmpc_dist.api.results import Run, stored
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.outlines import outline, projection, section
from lmpc_dist.geometry.sets import Box
from lmpc_dist.geometry.tables import to_matrix
from lmpc_dist.learning.starts import Region
from lmpc_dist.report.drawing import INK, RED, finish, label, last_or, some_rollouts

# Multiples of the roll-outs' range: how far a set may reach, and what is shown if it is further.
_FAR, _MARGIN = 10, 0.5
_SHOWN = 0.98  # of the window


def chosen_axes(run: Run, states: tuple[int, int]) -> list[int]:
    n = run.problem.system.sizes[0]
    if n == 1:
        return [0]
    if len(set(states)) != 2 or not set(states) <= set(range(n)):
        raise InputError(f"states: expected two of 0 to {n - 1}, found {states}.")
    return list(states)


def columns(run: Run, states: tuple[int, int]) -> list[str]:
    return [f"x{axis + 1}" for axis in chosen_axes(run, states)]


def window(run: Run, states: tuple[int, int]) -> Box:
    """Where to cut the plane off, in internal units.

    It is open, but for sides on which the safe set reaches so far that it would hide the roll-outs.
    """
    method, axes, last = stored(run).method, chosen_axes(run, states), last_or(run, None)
    scaling = method.model.scaling
    visited = [to_matrix(run.starts(number), columns(run, states)) for number in run.iterations]
    visited += [some_rollouts(run, last)[columns(run, states)].to_numpy(), run.target[axes]]
    if (region := region_outline(run, states)) is not None:
        visited.append(region)
    points = (np.vstack(visited) - run.target[axes]) / scaling.state[axes]
    spans = np.maximum(np.ptp(points, axis=0), 1)
    ends, outwards = np.array([points.min(axis=0), points.max(axis=0)]), np.array([[-1], [1]])
    furthest = np.array(method.model.X.bounds)[:, axes]
    if (np.abs(furthest - ends) > _FAR * spans).any():
        corners = projection(method.safe_set(stored(run).value_function(last)), axes)
        furthest = np.array([corners.min(axis=0), corners.max(axis=0)])
    is_far = np.abs(furthest - ends) > _FAR * spans
    return Box(*np.where(is_far, ends + outwards * _MARGIN * spans, outwards * np.inf))


def safe_outline(run: Run, iteration: int, states: tuple[int, int], within: Box) -> Array:
    method, axes = stored(run).method, chosen_axes(run, states)
    safe_set = method.safe_set(stored(run).value_function(iteration))
    return method.model.scaling.user_axes(projection(safe_set, axes, within), axes)


def goal_outline(run: Run, states: tuple[int, int], within: Box, at_rest: bool = False) -> Array:
    model, axes = stored(run).model(), chosen_axes(run, states)
    if at_rest:
        return model.scaling.user_axes(section(model.goal.set, axes, model.rest, within), axes)
    return model.scaling.user_axes(projection(model.goal.set, axes, within), axes)


def fit_view(ax: Axes, run: Run, states: tuple[int, int], within: Box) -> None:
    """Ends just inside the window, so that a set which is cut off there runs out of the plot."""
    ax.autoscale_view()
    axes, scaling = chosen_axes(run, states), stored(run).method.model.scaling
    ends = scaling.user_axes(_SHOWN * np.array([within.lower, within.upper]), axes)
    for name, sides in zip(("xlim", "ylim"), ends.T, strict=False):
        ax.set(**{name: [side if np.isfinite(side) else None for side in sides]})


def region_outline(run: Run, states: tuple[int, int]) -> Array | None:
    given, axes = run.problem.task.region, chosen_axes(run, states)
    if given is None:
        return None
    if given.is_box:
        ends = np.array([given.lower, given.upper])[:, axes]
        return outline(np.array(list(product(*ends.T))))
    model = stored(run).method.model
    return model.scaling.user_axes(projection(Region.of(given, model).set, axes), axes)


def finish_plane(
    ax: Axes, run: Run, states: tuple[int, int], within: Box, at_rest: bool = False
) -> None:
    goal = goal_outline(run, states, within, at_rest)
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
    fit_view(ax, run, states, within)
    finish(ax, label(run, f"x{states[0] + 1}"), label(run, f"x{states[1] + 1}"))
