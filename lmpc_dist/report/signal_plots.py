"""Plots of a signal against time, with its limits and any set-points."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.scenario import is_out_of_reach
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.tables import names
from lmpc_dist.plant import sets
from lmpc_dist.plant.set_points import SetPoints
from lmpc_dist.plant.signals import Signal, signals
from lmpc_dist.problem.named_signals import named_signals
from lmpc_dist.report import drawing
from lmpc_dist.report.drawing import BLUE, GREY, INK, ORANGE, RED, finish, label
from lmpc_dist.text import number

SCENARIO_ROLLOUTS = 10
_FAR = 5  # a limit this many of a signal's ranges away would flatten it
_FOLLOWED = (BLUE, "#2e7d4f", "#7b4fa3")  # of the few roll-outs that are shown with set-points


@dataclass(frozen=True, kw_only=True)
class Channel:
    """One entry of a signal: a state, an input, an output or an input's rate."""

    signal: Signal
    index: int
    limits: tuple[float, ...]  # the finite ones. One that couples several counts by its extremes
    tracked: int | None = None  # its place among the signals that have set-points
    sensor: int | None = None  # and among those that are measured

    @property
    def function(self) -> tuple[float, ...]:
        """Its row on (z, u) and its offset, which a signal of another name may have too."""
        signal = self.signal
        offsets = np.broadcast_to(signal.offset, len(signal.matrix))
        return *signal.matrix[self.index], offsets[self.index]

    def values(self, run: Run, rollouts: pd.DataFrame) -> Array:
        """The value in each row, shape (rows,). It may be NaN in a last row, which has no input."""
        (n, d), name = run.problem.system.sizes, self.signal.name
        if name == "output" and "output1" in rollouts:  # where x and u alone do not give them
            return np.asarray(rollouts[f"output{self.index + 1}"])
        if name != "output":
            values = np.asarray(rollouts[f"{self.signal.symbol[-1]}{self.index + 1}"])
            if name != "input_rate":
                return values
            first = run.target_input[self.index]
            return np.asarray(values - np.where(rollouts["step"] == 0, first, np.roll(values, 1)))
        row, columns = self.signal.steady[self.index], rollouts[names("x", n) + names("u", d)]
        return np.asarray(columns.to_numpy()[:, row != 0] @ row[row != 0] + self.function[-1])


def channels(run: Run) -> dict[str, Channel]:
    """The channels by column: x1.., u1.., and y1.. and du1.. if there are outputs and rates.

    An output that is just a state, and has no limit of its own, gets that state's. They also share
    any sensor. A transfer model has no x1...
    """
    problem, found, kinds = run.problem, dict[str, Channel](), signals(run.problem)
    tracked, measured = (
        named_signals(section.signals, problem.system) if section else []
        for section in (problem.reference, problem.measurement)
    )
    places = {(signal.kind, signal.entry): place for place, signal in enumerate(tracked)}
    read = [Channel(signal=kinds[it.kind], index=it.entry, limits=()).function for it in measured]
    if problem.system.hides_states:
        del kinds["state"]
    for signal in kinds.values():
        ends = () if signal.limits is None else sets.bounds(signal.key, signal.limits)
        for index, column in enumerate(names(signal.symbol, len(signal.matrix))):
            limits = tuple(end[index] for end in ends if np.isfinite(end[index]))
            place = places.get((signal.name, index))
            channel = Channel(signal=signal, index=index, limits=limits, tracked=place)
            twins = (it for it in found.values() if it.function == channel.function)
            found[column] = replace(
                channel,
                limits=limits or next(twins, channel).limits,
                sensor=read.index(channel.function) if channel.function in read else None,
            )
    return found


def distinct_channels(run: Run) -> dict[str, Channel]:
    """The channels that repeat no other one. Those with set-points come first."""
    kept: dict[object, tuple[str, Channel]] = {}
    for column, it in sorted(channels(run).items(), key=lambda pair: pair[1].tracked is None):
        kept.setdefault((it.function, it.limits), (column, it))
    return dict(kept.values())


def plot_signal(ax: Axes, run: Run, column: str, iteration: int | None = None) -> None:
    """A signal such as "x1", "u1", the output "y1" or the rate "du1", against time and limits.

    Where set-points are drawn, the first few roll-outs are shown with theirs. A signal with a
    sensor has the first one's readings as dots.
    """
    channel = _channel(run, column)
    rollouts = _with_range(ax, run, channel, drawing.some_rollouts(run, iteration))
    if run.problem.reference is None or "r1" not in rollouts:  # logs have no set-points
        drawing.draw_paths(ax, rollouts, ["time", "value"], BLUE)
    else:
        for colour, (_, path) in zip(_FOLLOWED, rollouts.groupby("rollout"), strict=False):
            ax.plot(path["time"], path["value"], color=colour, linewidth=1.1)
            if channel.tracked is not None:
                name = "set-point" if colour == BLUE else None
                levels = path[f"r{channel.tracked + 1}"]
                ax.step(path["time"], levels, ":", where="post", color=colour, label=name)
    _draw_readings(ax, channel, rollouts)
    has_target = run.problem.reference is None and (run.target.any() or run.target_input.any())
    if has_target and channel.signal.name != "input_rate":
        level = channel.signal.at(run.target, run.target_input)[channel.index]
        ax.axhline(level, color=INK, linestyle=":", linewidth=1, label="target")
    _finish(ax, run, column, channel, rollouts["value"])


def plot_scenario(ax: Axes, run: Run, column: str, scenario: pa.Table | None = None) -> None:
    """A signal under the schedule, with any set-point, and its rest where that is out of reach.

    The `scenario` is a table of `run.scenario`, which is called if none is given.
    """
    channel, set_points = _channel(run, column), stored(run).model().set_points
    table = run.scenario(rollouts=SCENARIO_ROLLOUTS) if scenario is None else scenario
    rollouts = _with_range(ax, run, channel, table.to_pandas())
    drawing.draw_paths(ax, rollouts, ["time", "value"], BLUE)
    _draw_readings(ax, channel, rollouts)
    if channel.tracked is not None and set_points is not None:
        longest = rollouts.drop_duplicates("step").dropna(subset="r1")
        _draw_schedule(ax, longest, set_points, channel.tracked, rollouts["value"])
    _finish(ax, run, column, channel, rollouts["value"])


def _channel(run: Run, column: str) -> Channel:
    known = channels(run)
    if column not in known:
        raise InputError(f"column: expected one of {', '.join(known)}, found {column!r}.")
    return known[column]


def _with_range(ax: Axes, run: Run, channel: Channel, rollouts: pd.DataFrame) -> pd.DataFrame:
    """The rows that have a `value`, with that and the `time`. Their range is drawn too."""
    times = rollouts["step"] * (run.problem.system.sampling_time or 1)
    rollouts = rollouts.assign(time=times, value=channel.values(run, rollouts))
    rollouts = rollouts.dropna(subset="value")
    lowest, highest = (rollouts.groupby("time")["value"].agg(end) for end in ("min", "max"))
    name = "range" if run.problem.reference is None else "all roll-outs"
    ax.fill_between(lowest.index, lowest, highest, color=BLUE, alpha=0.2, lw=0, label=name)
    return rollouts


def _draw_readings(ax: Axes, channel: Channel, rollouts: pd.DataFrame) -> None:
    """What any sensor of this signal showed in the first roll-out, at the time when it did."""
    if channel.sensor is not None and len(rollouts):
        first = rollouts[rollouts["rollout"] == rollouts["rollout"].iloc[0]]
        readings = first[f"y{channel.sensor + 1}"]
        ax.plot(first["time"], readings, ".", color=GREY, ms=2.5, zorder=1.8, label="readings")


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


def _finish(ax: Axes, run: Run, column: str, channel: Channel, values: pd.Series) -> None:
    """Draw the limits near the signal as lines, name the others in the legend, and label it."""
    system, limits = run.problem.system, np.array(channel.limits)
    is_far = _is_far(limits, values)
    for index, limit in enumerate(limits[~is_far]):
        ax.axhline(limit, color=RED, linestyle="--", linewidth=1, label=None if index else "limit")
    if is_far.any():
        far = " and ".join(map(number, limits[is_far]))
        ax.plot([], [], " ", label=f"off the plot: limit {far}")
    time = f"time ({system.time_unit or 's'})" if system.sampling_time else "step"
    finish(ax, drawing.literal(time), label(run, column), whole_x=(system.sampling_time or 1) == 1)
