"""The report of a sweep."""

from functools import partial

from lmpc_dist.report import sweep_text
from lmpc_dist.report.content import Page, Picture, Section
from lmpc_dist.report.sweep_plots import FIGURES, NAMES, plot_sweep
from lmpc_dist.report.sweep_text import value_range
from lmpc_dist.storage.identity import flat_settings, slug
from lmpc_dist.storage.sweep_directory import SweepDirectory, unswept
from lmpc_dist.text import number, percent


def sweep_page(directory: SweepDirectory) -> Page:
    table, (counts, complete) = directory.table(), sweep_text.progress(directory)
    rows, sections = sweep_text.last_iterations(table), []
    verdict, warnings = {"Cells": f"{counts}."}, sweep_text.warnings(directory, table)
    if not complete:
        warnings.append("The sweep has not finished.")
    if len(rows):
        ranges = {name: value_range(rows[name], number) for name in ("reach", "cost_max")}
        ranges |= {name: value_range(rows[name], percent) for name in ("epsilon", "gamma")}
        verdict |= {
            "Reach": f"The last starts lie {ranges['reach']} from the target.",
            "Cost": f"The worst sampled cost from there is {ranges['cost_max']}.",
            "Risk": f"Epsilon is {ranges['epsilon']}, and gamma {ranges['gamma']}.",
        }
        if not rows["validation"].any():
            verdict["Risk"] = "No validation was run."
        elif rows["epsilon"].isna().all():
            verdict["Risk"] = "Epsilon and gamma have no figure: no step could be checked."
        figures = [name for name in FIGURES if name != "cost_mean" and rows[name].notna().any()]
        swept = [key for key in sweep_text.settings(table) if rows[key].nunique() > 1]
        for key in swept or ["rollouts"]:
            pictures = [
                Picture(
                    f"{figure}-by-{slug(key)}",
                    _as_sentence(FIGURES[figure][0]),
                    partial(plot_sweep, table=table, figure=figure, against=key),
                )
                for figure in figures
            ]
            text = "Each cell's last iteration. Dots are seeds, and lines join their means."
            sections.append(Section(f"Against {NAMES.get(key, key)}", text, pictures))
        sections.append(
            Section("Means and spreads", sweep_text.CAPTION, table=sweep_text.as_text(table))
        )
    subtitle = f"A sweep of {len(directory.cells):,} cell(s)"
    settings = unswept(flat_settings(directory.problem), directory.keys)
    return Page(directory.problem.name, subtitle, verdict, warnings, sections, settings)


def _as_sentence(name: str) -> str:
    """`capitalize` would turn W into w."""
    return f"{name[0].upper()}{name[1:]}."
