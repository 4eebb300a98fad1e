"""What the plots share: colours, labels, fonts, axes and a manageable sample of roll-outs."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from lmpc_dist.api.results import Run, stored
from lmpc_dist.claim.signals import channels
from lmpc_dist.storage.evidence import BROKEN, PASSED

BLUE, ORANGE, RED, INK, GREY = "#1f6fb2", "#e08214", "#c0392b", "#22272e", "#8a94a0"
COLOURS = (BLUE, ORANGE, "#2e7d4f", "#7b4fa3")
RISKS = {PASSED: "passed a margin", BROKEN: "broke a limit"}  # of sampled margins, by column
_ROWS = 100_000
_LINES = 300
_PLACEHOLDERS = "Last Resort"  # matplotlib's own font that draws a box for every character


def literal(text: str) -> str:
    """Users' text, which is never a formula. Characters that no font has are written as codes."""
    missing = _missing(text, rcParams["font.family"])
    return "".join(ascii(c)[1:-1] if c in missing else c for c in text).replace("$", r"\$")


def label(run: Run, column: str) -> str:
    """The label of a column in a plot. The column stands in for a name that no font can draw."""
    text = channels(run.problem)[column].label
    return column if _missing(text, rcParams["font.family"]) else literal(text)


def fonts_for(text: str) -> list[str]:
    """The fonts in force, and after them any installed ones that add characters of the text."""
    families, installed = list(rcParams["font.family"]), font_manager.fontManager.ttflist
    missing = _missing(text, families)
    regular = {font.name for font in installed if (font.weight, font.style) == (400, "normal")}
    for family in sorted(regular):
        if missing and not family.startswith(_PLACEHOLDERS) and missing & _characters(family):
            families.append(family)
            missing -= _characters(family)
    return families


def _missing(text: str, families: Iterable[str]) -> set[str]:
    return set(text).difference("\n", *map(_characters, families))


@cache
def _characters(family: str) -> set[str]:
    path = font_manager.findfont(font_manager.FontProperties(family=[family]))
    return set(map(chr, font_manager.get_font(path).get_charmap()))


def some_rollouts(run: Run, iteration: int | None) -> pd.DataFrame:
    """The first stored roll-outs of an iteration, however many more there are."""
    directory = stored(run).directory
    return directory.iteration(directory.finished(iteration)).trajectories(_ROWS).to_pandas()


def draw_paths(ax: Axes, rollouts: pd.DataFrame, columns: list[str], colour: Any) -> None:
    breaks = np.flatnonzero(np.diff(rollouts["rollout"])) + 1
    paths = np.split(rollouts[columns].to_numpy(float), breaks)[:_LINES]
    alpha = float(np.clip(12 / len(paths), 0.1, 1))
    ax.add_collection(LineCollection(paths, colors=colour, linewidths=0.7, alpha=alpha))
    ax.autoscale_view()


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


def finish(ax: Axes, x: str, y: str, whole_x: bool = False, columns: int = 3) -> None:
    """Add the axes' labels, the grid and the legend."""
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    if whole_x:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if ax.get_legend_handles_labels()[0]:
        spacing = {"columnspacing": 1, "handlelength": 1.4, "ncols": columns}
        ax.legend(
            frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), **spacing
        )
