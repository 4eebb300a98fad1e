"""Plots of a sweep's table."""

import pandas as pd
from matplotlib.axes import Axes

from lmpc_dist.errors import InputError
from lmpc_dist.report import sweep_text
from lmpc_dist.report.drawing import finish, literal, log_scale_from_zero

FIGURES = {
    "epsilon": ("epsilon (%)", 100),
    "gamma": ("gamma (%)", 100),
    "cost_max": ("worst sampled cost", 1),
    "cost_mean": ("mean cost", 1),
    "reach": ("start's distance from the target", 1),
    "coverage": ("coverage of the region (%)", 100),
    "residuals_outside": ("residuals outside W (%)", 100),
    "seconds": ("time (s)", 1),
}
NAMES = {"rollouts": "roll-outs R", "horizon": "horizon N"}
_MOST_LABELS = 12


def plot_sweep(ax: Axes, table: pd.DataFrame, figure: str, against: str = "rollouts") -> None:
    """A figure of each cell's last iteration against a swept key: dots are seeds, lines means."""
    settings = sweep_text.settings(table)
    if figure not in FIGURES or against not in settings:
        raise InputError(
            f"Expected one of {', '.join(FIGURES)} against one of {', '.join(settings)}, found "
            f"{figure!r} against {against!r}."
        )
    rows, (name, unit) = sweep_text.last_iterations(table), FIGURES[figure]
    rows = rows.assign(shown=rows[figure].astype(float) * unit)
    if not pd.api.types.is_numeric_dtype(rows[against]):
        rows[against] = rows[against].map(lambda value: literal(str(value)))
    others = [
        key for key in [*settings, "stage"] if key != against and rows[key].nunique(False) > 1
    ]
    groups = list(rows.groupby(others, dropna=False)) if others else [((), rows)]
    for values, group in groups:
        means = group.groupby(against)["shown"].mean()
        pairs = zip(others, values, strict=True)
        text = ", ".join(f"{sweep_text.SHORT.get(key, key)} = {value}" for key, value in pairs)
        shown = literal(text) if text and len(groups) <= _MOST_LABELS else None
        [line] = ax.plot(means.index, means, "o-", markersize=5, label=shown)
        ax.scatter(
            group[against], group["shown"], s=9, color=line.get_color(), alpha=0.45, linewidths=0
        )
    if against == "rollouts":
        ax.set_xscale("log")
    if figure in ("epsilon", "gamma", "residuals_outside"):
        log_scale_from_zero(ax, rows["shown"])
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    finish(ax, literal(NAMES.get(against, against)), name, whole_x=against == "horizon")
