"""The report of a sweep, and its plot."""

from functools import partial
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from lmpc_dist.errors import InputError
from lmpc_dist.report import drawing, sweep_text
from lmpc_dist.report.drawing import BLUE, GREY, INK, ORANGE, RISKS, finish, literal
from lmpc_dist.report.page import Page, Picture, Section
from lmpc_dist.report.sweep_text import FIGURES
from lmpc_dist.storage import migration
from lmpc_dist.storage.identity import flat_settings, slug
from lmpc_dist.storage.sweep_directory import RISK, SweepDirectory, unswept

_NAMES = {"rollouts": "roll-outs R", "horizon": "horizon N", RISK: "risk target"}
_COUNTS = ("horizon", "learning.max_variables")
_MOST_LABELS = 12
_FEW_DECADES = 100  # as the ratio of an axis's ends


def sweep_page(directory: SweepDirectory) -> Page:
    table, (counts, complete) = sweep_text.shown_table(directory), sweep_text.progress(directory)
    rows, sections = sweep_text.last_iterations(table), []
    warnings = sweep_text.warnings(directory, table) + ["The sweep has not finished."] * (
        not complete
    )
    if len(rows):
        swept = [key for key in sweep_text.settings(table) if rows[key].nunique() > 1]
        if sweep_text.rollouts_follow_risk(rows):
            swept = [key for key in swept if key != "rollouts"]
        sections = [
            Section(
                "Means and spreads", sweep_text.caption(table), table=sweep_text.as_text(table)
            ),
            *(_against(key, table, rows) for key in swept or ["rollouts"]),
        ]
    subtitle, verdict = f"A sweep of {len(directory.cells):,} cell(s)", {"Cells": f"{counts}."}
    settings = unswept(flat_settings(directory.problem), directory.keys)
    return Page(directory.problem.name, subtitle, verdict, warnings, sections, settings)


def _against(key: str, table: pd.DataFrame, last: pd.DataFrame) -> Section:
    pictures, is_sampled = [], sweep_text.has_sampled_margins(last)
    if is_sampled and last[["risk_bound", *RISKS]].notna().any(axis=None):
        caption = "Promised and measured risk, with 95% intervals."
        draw = partial(plot_sweep_risk, table=table, against=key)
        pictures.append(Picture(f"risk-by-{slug(key)}", caption, draw))
    for figure in (it for it in sweep_text.figures(last) if it != "risk_bound"):
        draw = partial(plot_sweep, table=table, figure=figure, against=key)
        pictures.append(Picture(f"{figure}-by-{slug(key)}", FIGURES[figure][1], draw))
    text = "Each cell's last iteration. Dots are seeds, and lines join their means."
    return Section(f"Against {_NAMES.get(key, key)}", text, pictures)


def plot_sweep(ax: Axes, table: pd.DataFrame, figure: str, against: str = "rollouts") -> None:
    """A figure of each cell's last iteration against a swept key: dots are seeds, lines means."""
    if figure not in FIGURES:
        raise InputError(f"figure: expected one of {', '.join(FIGURES)}, found {figure!r}.")
    (rows, groups), name = _grouped(table, against), FIGURES[figure][1]
    for text, cells in groups:
        group = cells.dropna(subset=figure)
        shown = sweep_text.in_unit(group, figure)
        means = shown.groupby(group[against]).mean()
        label = literal(text) if text and len(groups) <= _MOST_LABELS else None
        [line] = ax.plot(means.index, means, "o-", markersize=5, label=label)
        ax.scatter(group[against], shown, s=9, color=line.get_color(), alpha=0.45, lw=0)
    if figure in sweep_text.SHARES_OF_STEPS:
        drawing.log_scale_from_zero(ax, sweep_text.in_unit(rows, figure))
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    if figure == "room_used":
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    _finish(ax, against, name)


def plot_sweep_risk(ax: Axes, table: pd.DataFrame, against: str = "rollouts") -> None:
    """The risk that sampled margins promise against a swept key, and what validation measured.

    Each cell has its interval. Where no roll-out had the event, a triangle is at its upper end.
    """
    if not sweep_text.has_sampled_margins(table):
        raise InputError(
            'table: no cell has sampled margins. Sweep with learning.margins = "sampled".'
        )
    rows, groups = _grouped(table, against)
    for place, (_, group) in enumerate(groups):
        bounds = 100 * group.groupby(against)["risk_bound"].mean().dropna()
        if len(bounds):
            label = None if place else "promised bound"
            ax.plot(bounds.index, bounds, "s--", color=INK, markersize=4, lw=1, label=label)
    for (key, name), colour, shift in zip(RISKS.items(), (BLUE, ORANGE), (-3, 3), strict=True):
        _draw_measured(ax, rows, key, against, {"color": colour, "markersize": 4}, shift)
        ax.plot([], [], "o", color=colour, markersize=4, label=name)
    if (rows[list(RISKS)] == 0).any(axis=None):
        ax.plot([], [], "v", color=GREY, markersize=4, fillstyle="none", label="none seen: at most")
    ax.set_yscale("log")
    _label_plainly(ax.yaxis)
    _finish(ax, against, "share of roll-outs (%)")


def _draw_measured(
    ax: Axes, rows: pd.DataFrame, key: str, against: str, style: dict[str, Any], shift: float
) -> None:
    """Each cell's share and interval, `shift` points to the side so that two kinds do not meet."""
    rows = rows.dropna(subset=[key, against])
    value, low, high = (100 * rows[f"{key}{end}"] for end in ("", "_low", "_high"))
    places, seen = rows[against], value > 0
    errors = [(value - low)[seen], (high - value)[seen]]
    drawn = ax.errorbar(places[seen], value[seen], errors, fmt="o", elinewidth=0.8, **style)
    triangles = ax.plot(places[~seen], high[~seen], "v", fillstyle="none", **style)
    aside = ScaledTranslation(shift / 72, 0, ax.figure.dpi_scale_trans)
    for artist in (*drawn.get_children(), *triangles):
        artist.set_transform(ax.transData + aside)


def _grouped(
    table: pd.DataFrame, against: str
) -> tuple[pd.DataFrame, list[tuple[str, pd.DataFrame]]]:
    """The last iterations, and their groups that differ in another key, each with its label."""
    if against not in (settings := sweep_text.settings(table)):
        raise InputError(f"against: expected one of {', '.join(settings)}, found {against!r}.")
    rows = sweep_text.last_iterations(migration.sweep_table(table))
    keys = [key for key in (*settings, "stage") if key != against]
    if sweep_text.rollouts_follow_risk(rows):  # then the two are one axis
        keys = [key for key in keys if key != (RISK if against == "rollouts" else "rollouts")]
    if not pd.api.types.is_numeric_dtype(rows[against]):
        rows[against] = rows[against].map(lambda value: literal(str(value)))
    others, groups = [key for key in keys if rows[key].nunique(False) > 1], []
    for values, group in rows.groupby(others, dropna=False) if others else [((), rows)]:
        pairs = zip(others, values, strict=True)
        text = ", ".join(f"{sweep_text.SHORT.get(key, key)} = {value}" for key, value in pairs)
        groups.append((text, group))
    return rows, groups


def _finish(ax: Axes, against: str, name: str) -> None:
    if against in ("rollouts", RISK):
        ax.set_xscale("log")
        _label_plainly(ax.xaxis)
    finish(ax, literal(_NAMES.get(against, against)), name, whole_x=against in _COUNTS)


def _label_plainly(axis: Axis) -> None:
    """Plain numbers on a logarithmic axis: its decades, and 2 and 5 too if it has few."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < _FEW_DECADES * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
