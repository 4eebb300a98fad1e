"""Plots of a learned W."""

import math

import numpy as np
from matplotlib.axes import Axes

from lmpc_dist.api.results import Run, stored
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.tables import names
from lmpc_dist.report import plant_text
from lmpc_dist.report.drawing import BLUE, ORANGE, finish, label, log_scale_from_zero

_MOST_STATES = 6
_MOST_TICKS = 12


def plot_disturbance_set(ax: Axes, run: Run) -> None:
    """W's width along each state, from the guess on, as a share of its last."""
    summary = run.summary
    numbers = summary["iteration"][summary["room_used"].notna()].tolist()
    if not numbers:
        raise InputError("This run has learned no W. That needs disturbance.learn = true.")
    model = stored(run).method.model
    guess = (np.ptp(model.W.bounds, axis=0) * model.scaling.state)[: model.scaling.n]
    widths = np.array([guess, *(np.ptp(plant_text.extents(run, j), axis=0) for j in numbers)])
    shares = 100 * widths / np.where(widths[-1] > 0, widths[-1], np.nan)
    places = [numbers[0] - 1, *numbers]
    changed_most = np.argsort(-np.nan_to_num(np.ptp(shares, axis=0), nan=-1), kind="stable")
    for axis in sorted(changed_most[:_MOST_STATES]):
        name = label(run, names("x", widths.shape[1])[axis])
        ax.plot(places, shares[:, axis], "o-", markersize=4, label=name)
    ax.set_ylim(bottom=0)
    finish(ax, "iteration", "W's width (% of the last)")
    ticks = places[:: math.ceil(len(places) / _MOST_TICKS)]
    ax.set_xticks(ticks, ["guess", *map(str, ticks[1:])])


def plot_residuals_outside(ax: Axes, run: Run) -> None:
    """The share of fresh residuals outside the W of each iteration's controller."""
    summary = run.summary
    logged = summary[summary["starts"] == 0]
    for rows, shares, name, colour in (
        (summary, summary["residuals_outside"], "validation", BLUE),
        (logged, logged["outside_W"] / logged["steps"], "logs", ORANGE),
    ):
        if shares.notna().any():
            ax.plot(
                rows["iteration"],
                100 * shares,
                "o-",
                color=colour,
                markersize=4,
                label=name,
                clip_on=False,
            )
    log_scale_from_zero(ax, np.concatenate([[], *(line.get_ydata() for line in ax.lines)]))
    finish(ax, "iteration", "residuals outside W (%)", whole_x=True)
