"""What the plots share: colours, labels, outlines and a manageable sample of roll-outs."""

import string
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from lmpc_dist.api.results import Run, stored
from lmpc_dist.report import fonts

BLUE, ORANGE, RED, INK = "#1f6fb2", "#e08214", "#c0392b", "#22272e"
_ROWS = 100_000
_LINES = 300
_KINDS = {"x": "state", "u": "input", "y": "output", "du": "input"}


def literal(text: str) -> str:
    """Users' text, which is never a formula. Characters that no font has are written as codes."""
    shown = "".join(c if fonts.can_draw(c) else ascii(c)[1:-1] for c in text)
    return shown.replace("$", r"\$")


def label(run: Run, column: str) -> str:
    """For a plot. The column itself stands in for a name that no font can draw."""
    text = plain_label(run, column)
    return literal(text) if fonts.can_draw(text) else column


def plain_label(run: Run, column: str) -> str:
    """The name and unit of a column such as x1, u2, y1 or du2."""
    symbol = column.rstrip(string.digits)
    kind, index = _KINDS[symbol], int(column.removeprefix(symbol)) - 1
    names, units = (getattr(run.problem.system, f"{kind}_{key}") for key in ("names", "units"))
    name = names[index] if names else column
    if symbol == "du":
        name = f"change of {names[index] if names else f'u{index + 1}'} in a step"
    return f"{name} ({units[index]})" if units and units[index] else name


def clock(run: Run) -> tuple[float, str]:
    """The length of a step on a time axis, and that axis's label."""
    system = run.problem.system
    if system.sampling_time is None:
        return 1, "step"
    return system.sampling_time, literal(f"time ({system.time_unit or 's'})")


def last_or(run: Run, iteration: int | None) -> int:
    return stored(run).directory.finished(iteration)


def some_rollouts(run: Run, iteration: int) -> pd.DataFrame:
    """The first stored roll-outs, however many more there are."""
    return stored(run).directory.iteration(iteration).trajectories(_ROWS).to_pandas()


def draw_paths(ax: Axes, rollouts: pd.DataFrame, columns: list[str], colour: Any) -> None:
    breaks = np.flatnonzero(np.diff(rollouts["rollout"])) + 1
    paths = np.split(rollouts[columns].to_numpy(float), breaks)[:_LINES]
    alpha = float(np.clip(12 / len(paths), 0.1, 1))
    ax.add_collection(LineCollection(paths, colors=colour, linewidths=0.7, alpha=alpha))
    ax.autoscale_view()


def colour_scale(ax: Axes, name: str, low: float, high: float, colours: str) -> ScalarMappable:
    """Also draws its bar, with whole numbers."""
    scale = ScalarMappable(Normalize(low, max(high, low + 1)), colours)
    ax.figure.colorbar(scale, ax=ax, label=name, ticks=MaxNLocator(integer=True))
    return scale


def log_scale_from_zero(ax: Axes, percentages: ArrayLike) -> None:
    """A logarithmic scale, with a linear stretch at the bottom for shares that saw no event."""
    values = np.asarray(percentages, float)
    positive = values[values > 0]
    if not positive.size:
        ax.set_ylim(-0.05, 1)
        return
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.4)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(0 if (values == 0).any() else None, 10 ** np.ceil(np.log10(positive.max())))


def finish(ax: Axes, x: str, y: str, whole_x: bool = False) -> None:
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    if whole_x:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
