"""The report of a sweep, and its plot."""

from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from lmpc_dist.errors import InputError
from lmpc_dist.report import sweep_text
from lmpc_dist.report.drawing import finish, literal, log_scale_from_zero
from lmpc_dist.report.page import Page, Picture, Section
from lmpc_dist.report.sweep_text import value_range
from lmpc_dist.storage import migration
from lmpc_dist.storage.identity import flat_settings, slug
from lmpc_dist.storage.sweep_directory import SweepDirectory, unswept
from lmpc_dist.text import number, percent

_FIGURES = {
    "epsilon": "epsilon (%)",
    "gamma": "gamma (%)",
    "cost_max": "worst sampled cost",
    "cost_mean": "mean cost",
    "reach": "start's distance from the target",
    "coverage": "coverage of the region (%)",
    "residuals_outside": "residuals outside W (%)",
    "variables": "variables of the QP",
    "seconds": "time (s)",
}
_NAMES = {"rollouts": "roll-outs R", "horizon": "horizon N"}
_COUNTS = ("horizon", "learning.max_variables")
_MOST_LABELS = 12


def sweep_page(directory: SweepDirectory) -> Page:
    table, (counts, complete) = sweep_text.shown_table(directory), sweep_text.progress(directory)
    rows, sections = sweep_text.last_iterations(table), []
    verdict, warnings = {"Cells": f"{counts}."}, sweep_text.warnings(directory, table)
    if not complete:
        warnings.append("The sweep has not finished.")
    if len(rows):
        reach, cost = (value_range(rows[name], number) for name in ("reach", "cost_max"))
        if rows["reach"].notna().any():
            verdict["Reach"] = f"The last starts lie {reach} from the target."
        verdict["Cost"] = f"The worst sampled cost is {cost}."
        verdict["Risk"] = _risk(rows)
        swept = [key for key in sweep_text.settings(table) if rows[key].nunique() > 1]
        sections = [_against(key, table, rows) for key in swept or ["rollouts"]]
        text = sweep_text.as_text(table)
        sections.append(Section("Means and spreads", sweep_text.CAPTION, table=text))
    subtitle = f"A sweep of {len(directory.cells):,} cell(s)"
    settings = unswept(flat_settings(directory.problem), directory.keys)
    return Page(directory.problem.name, subtitle, verdict, warnings, sections, settings)


def _risk(rows: pd.DataFrame) -> str:
    if not rows["validation"].any():
        return "No validation was run."
    if rows["epsilon"].isna().all():
        return "Epsilon and gamma have no figure: no step could be checked."
    epsilon, gamma = (value_range(rows[name], percent) for name in ("epsilon", "gamma"))
    return f"Epsilon is {epsilon}, and gamma {gamma}."


def _against(key: str, table: pd.DataFrame, last: pd.DataFrame) -> Section:
    pictures = []
    for figure, name in _FIGURES.items():
        if figure != "cost_mean" and last[figure].notna().any():
            caption = f"{name[0].upper()}{name[1:]}."  # `capitalize` would turn W into w
            draw = partial(plot_sweep, table=table, figure=figure, against=key)
            pictures.append(Picture(f"{figure}-by-{slug(key)}", caption, draw))
    text = "Each cell's last iteration. Dots are seeds, and lines join their means."
    return Section(f"Against {_NAMES.get(key, key)}", text, pictures)


def plot_sweep(ax: Axes, table: pd.DataFrame, figure: str, against: str = "rollouts") -> None:
    """A figure of each cell's last iteration against a swept key: dots are seeds, lines means."""
    settings = sweep_text.settings(table)
    if figure not in _FIGURES or against not in settings:
        raise InputError(
            f"Expected one of {', '.join(_FIGURES)} against one of {', '.join(settings)}, found "
            f"{figure!r} against {against!r}."
        )
    rows, name = sweep_text.last_iterations(migration.sweep_table(table)), _FIGURES[figure]
    rows = rows.assign(shown=sweep_text.in_unit(rows[figure], name))
    if not pd.api.types.is_numeric_dtype(rows[against]):
        rows[against] = rows[against].map(lambda value: literal(str(value)))
    others = [k for k in [*settings, "stage"] if k != against and rows[k].nunique(False) > 1]
    groups = list(rows.groupby(others, dropna=False)) if others else [((), rows)]
    for values, group in groups:
        means = group.groupby(against)["shown"].mean()
        pairs = zip(others, values, strict=True)
        text = ", ".join(f"{sweep_text.SHORT.get(key, key)} = {value}" for key, value in pairs)
        shown = literal(text) if text and len(groups) <= _MOST_LABELS else None
        [line] = ax.plot(means.index, means, "o-", markersize=5, label=shown)
        ax.scatter(group[against], group["shown"], s=9, color=line.get_color(), alpha=0.45, lw=0)
    if against == "rollouts":
        ax.set_xscale("log")
    if figure in ("epsilon", "gamma", "residuals_outside"):
        log_scale_from_zero(ax, rows["shown"])
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    finish(ax, literal(_NAMES.get(against, against)), name, whole_x=against in _COUNTS)
