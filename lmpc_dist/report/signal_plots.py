"""Plots of a signal against time, with its limits and any set-points."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.scenario import is_out_of_reach
from lmpc_dist.claim.signals import Channel, channels, chosen
from lmpc_dist.claim.words import time_unit
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Mask
from lmpc_dist.geometry.tables import names
from lmpc_dist.plant import sets
from lmpc_dist.plant.set_points import SetPoints
from lmpc_dist.problem.problem import Problem
from lmpc_dist.report import drawing
from lmpc_dist.report.drawing import BLUE, GREY, INK, ORANGE, RED, finish, label
from lmpc_dist.text import number

_SCENARIO_ROLLOUTS = 10
_FAR = 5  # a limit this many of a signal's ranges away would flatten it
_FOLLOWED = (BLUE, *drawing.COLOURS[2:])  # of the few roll-outs that are shown with set-points


def plot_signal(ax: Axes, run: Run, column: str, iteration: int | None = None) -> None:
    """A signal such as "x1", "u1", the output "y1" or the rate "du1", against time and limits.

    Where set-points are drawn, the first few roll-outs are shown with theirs. A signal with a
    sensor has the first one's readings as dots.
    """
    channel, rollouts = _with_range(ax, run, column, drawing.some_rollouts(run, iteration))
    if run.problem.reference is None or "r1" not in rollouts:  # logs have no set-points
        drawing.draw_paths(ax, rollouts, ["time", "value"], BLUE)
    else:
        place = _place(channel, run.problem, "reference")
        for colour, (_, path) in zip(_FOLLOWED, rollouts.groupby("rollout"), strict=False):
            ax.plot(path["time"], path["value"], color=colour, linewidth=1.1)
            if place is not None:
                name, levels = "set-point" if colour == BLUE else None, path[f"r{place + 1}"]
                ax.step(path["time"], levels, ":", where="post", color=colour, label=name)
    _finish(ax, run, channel, rollouts)


def plot_scenario(ax: Axes, run: Run, column: str, scenario: pa.Table | None = None) -> None:
    """A signal in the scenario, with any set-point, and its rest where that is out of reach.

    The `scenario` is a table of `run.scenario`, which is called if none is given.
    """
    table = run.scenario(rollouts=_SCENARIO_ROLLOUTS) if scenario is None else scenario
    channel, rollouts = _with_range(ax, run, column, table.to_pandas())
    few = rollouts["rollout"].unique()[:_SCENARIO_ROLLOUTS]
    drawing.draw_paths(ax, rollouts[rollouts["rollout"].isin(few)], ["time", "value"], BLUE)
    place, set_points = _place(channel, run.problem, "reference"), stored(run).model().set_points
    if place is not None and set_points is not None:
        longest = rollouts.drop_duplicates("step").dropna(subset="r1")
        _draw_schedule(ax, longest, set_points, place, rollouts["value"])
    _finish(ax, run, channel, rollouts)


def _with_range(
    ax: Axes, run: Run, column: str, rollouts: pd.DataFrame
) -> tuple[Channel, pd.DataFrame]:
    """The channel, and the rows that have a `value` of it and a `time`. Their range is drawn."""
    known, target = channels(run.problem), stored(run).method.model.scaling.target
    if column not in known:
        raise InputError(f"column: expected one of {', '.join(known)}, found {column!r}.")
    times = rollouts["step"] * (run.problem.system.sampling_time or 1)
    rollouts = rollouts.assign(time=times, value=known[column].values(rollouts, target))
    rollouts = rollouts.dropna(subset="value")
    lowest, highest = (rollouts.groupby("time")["value"].agg(end) for end in ("min", "max"))
    ax.fill_between(lowest.index, lowest, highest, color=BLUE, alpha=0.2, lw=0, label="range")
    return known[column], rollouts


def _place(channel: Channel, problem: Problem, section: str) -> int | None:
    """Its place among a section's signals. An output that is just a state stands for it too."""
    listed = (
        chosen(problem, problem.setting(f"{section}.signals")) if getattr(problem, section) else []
    )
    return next((i for i, it in enumerate(listed) if it.function == channel.function), None)


def _limits(channel: Channel) -> list[float]:
    """The finite ones. One that couples several signals counts by its extremes."""
    signal = channel.signal
    ends = () if signal.limits is None else sets.bounds(signal.key, signal.limits)
    return [end[channel.entry] for end in ends if np.isfinite(end[channel.entry])]


def _draw_schedule(
    ax: Axes, steps: pd.DataFrame, set_points: SetPoints, place: int, values: pd.Series
) -> None:
    count = len(set_points.signals.names)
    given, rests = (steps[names(prefix, count)].to_numpy() for prefix in ("r", "rest"))
    missed = is_out_of_reach(set_points, given, rests)[:, place]
    wanted, rest = given[:, place], np.where(missed, rests[:, place], np.nan)
    is_far = missed & _is_far(wanted, values)
    hold = partial(ax.step, steps["time"], where="post", zorder=1.9)
    hold(np.where(is_far, np.nan, wanted), ":", color=INK, label="set-point")
    if missed.any():
        hold(rest, color=ORANGE, alpha=0.6, linewidth=4, label="nearest safe rest")
    if is_far.any():
        furthest = number(wanted[is_far][np.abs(wanted[is_far]).argmax()])
        ax.plot([], [], " ", label=f"off the plot: set-point {furthest}")


def _is_far(levels: ArrayLike, values: pd.Series) -> Mask:
    """Which levels lie so far from the values that a plot of both would flatten those."""
    levels, room = np.asarray(levels, float), _FAR * (values.max() - values.min())
    return np.asarray(
        (room > 0) & ((levels <= values.min() - room) | (levels >= values.max() + room))
    )


def _finish(ax: Axes, run: Run, channel: Channel, rollouts: pd.DataFrame) -> None:
    """Add any readings and target, the limits near the signal, and the others in the legend."""
    problem, target = run.problem, stored(run).method.model.scaling.target
    if (sensor := _place(channel, problem, "measurement")) is not None and len(rollouts):
        first = rollouts[rollouts["rollout"] == rollouts["rollout"].iloc[0]]
        readings = first[f"y{sensor + 1}"]
        ax.plot(first["time"], readings, ".", color=GREY, ms=2.5, zorder=1.8, label="readings")
    if problem.reference is None and (level := channel.at(target)):
        ax.axhline(level, color=INK, linestyle=":", linewidth=1, label="target")
    twins = (it for it in channels(problem).values() if it.function == channel.function)
    limits = np.unique([limit for twin in twins for limit in _limits(twin)])
    is_far = _is_far(limits, rollouts["value"])
    for index, limit in enumerate(limits[~is_far]):
        ax.axhline(limit, color=RED, linestyle="--", linewidth=1, label=None if index else "limit")
    if is_far.any():
        far = " and ".join(map(number, limits[is_far]))
        ax.plot([], [], " ", label=f"off the plot: limit {far}")
    period = problem.system.sampling_time
    time = drawing.literal(f"time ({time_unit(problem)})") if period else "step"
    finish(
        ax,
        time,
        label(run, channel.column),
        whole_x=(period or 1) == 1,
        columns=3 if is_far.any() else 5,
    )
