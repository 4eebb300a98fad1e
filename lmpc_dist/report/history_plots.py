"""Plots over iterations and over time steps."""

import numpy as np
from matplotlib.axes import Axes

from lmpc_dist.api.results import Run
from lmpc_dist.errors import InputError
from lmpc_dist.learning.method import method_class
from lmpc_dist.report import drawing
from lmpc_dist.report.drawing import BLUE, INK, ORANGE, RED, finish
from lmpc_dist.report.signals import channels
from lmpc_dist.text import number

_FAR = 5  # a limit this many of a signal's ranges away would flatten it


def plot_costs(ax: Axes, run: Run) -> None:
    """The mean and the worst sampled cost, and the controller's own bound, by iteration."""
    summary = run.summary.replace(np.inf, np.nan)
    for column, name, style, colour in (
        ("cost_bound", method_class(run.problem).wording.bound, "s--", INK),
        ("cost_max", "worst roll-out", "^-", ORANGE),
        ("cost_mean", "mean", "o-", BLUE),
    ):
        ax.plot(
            summary["iteration"], summary[column], style, color=colour, markersize=4, label=name
        )
    finish(ax, "iteration", "cost", whole_x=True)


def plot_risk(ax: Axes, run: Run) -> None:
    """Epsilon and gamma with their rough ranges, by iteration."""
    summary = run.summary
    for name, colour, shift in (("epsilon", BLUE, -0.06), ("gamma", ORANGE, 0.06)):
        value, low, high = (100 * summary[f"{name}{end}"] for end in ("", "_low", "_high"))
        ax.errorbar(
            summary["iteration"] + shift,
            value,
            [value - low, high - value],
            fmt="o-",
            color=colour,
            markersize=4,
            capsize=2,
            label=name,
        )
    ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])
    finish(ax, "iteration", "share of steps (%)", whole_x=True)


def plot_signal(ax: Axes, run: Run, column: str, iteration: int | None = None) -> None:
    """A signal such as "x1", "u1", the output "y1" or the rate "du1", against time and limits."""
    known = channels(run)
    if column not in known:
        raise InputError(f"column: expected one of {', '.join(known)}, found {column!r}.")
    channel, rollouts = known[column], drawing.some_rollouts(run, drawing.last_or(run, iteration))
    rollouts = rollouts.assign(**{column: channel.values(run, rollouts)}).dropna(subset=column)
    step_length, time_label = drawing.clock(run)
    rollouts = rollouts.assign(time=rollouts["step"] * step_length)
    band = rollouts.groupby("time")[column].agg(["min", "max"])
    ax.fill_between(
        band.index, band["min"], band["max"], color=BLUE, alpha=0.2, linewidth=0, label="range"
    )
    drawing.draw_paths(ax, rollouts, ["time", column], BLUE)
    if channel.signal.name != "input_rate" and (run.target.any() or run.target_input.any()):
        ax.axhline(channel.at_target(run), color=INK, linestyle=":", linewidth=1, label="target")
    _draw_limits(ax, channel.limits, band["min"].min(), band["max"].max())
    finish(ax, time_label, drawing.label(run, column), whole_x=step_length == 1)


def _draw_limits(ax: Axes, limits: list[float], lowest: float, highest: float) -> None:
    """Those near the signal as lines, and the others in the legend alone."""
    room = _FAR * (highest - lowest)
    far = [limit for limit in limits if room > 0 and not lowest - room < limit < highest + room]
    near = [limit for limit in limits if limit not in far]
    for index, limit in enumerate(near):
        ax.axhline(limit, color=RED, linestyle="--", linewidth=1, label=None if index else "limit")
    if far:
        ax.plot([], [], " ", label=f"off the plot: limit {' and '.join(map(number, far))}")
