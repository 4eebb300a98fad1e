"""Results as text: a row for each iteration, the risk, a sweep's table, and what went wrong."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lmpc_dist.cli import terminal
from lmpc_dist.storage import spread, summary
from lmpc_dist.storage.run import Run
from lmpc_dist.text import percent


class SummaryRows:
    """Prints rows one at a time, under a header that comes with the first."""

    def __init__(self) -> None:
        self._widths: list[int] = []

    def show(self, row: Mapping[str, Any]) -> None:
        cells = summary.cells(row)
        if not self._widths:
            start = max(len(cells["start"]) + 2, 3 * len(summary.start(row)) + 6)
            self._widths = [2, start, 9, 6, 6, 8, 7, 6, 7]
            terminal.say(terminal.aligned(list(cells), self._widths), "bold")
        terminal.say(terminal.aligned(list(cells.values()), self._widths))


def show_risk(row: Mapping[str, Any]) -> None:
    terminal.say(
        f"Iteration {row['iteration']}, from {row['validation']:,} validation roll-outs, "
        "with 95% intervals:"
    )
    for key, label in summary.RISKS.items():
        terminal.say(f"  {label:41}{percent(row[key]):>9}  ({summary.interval(row, key)})")


def show_verdict(run: Run) -> None:
    for last in run.summary.tail(1).to_dict("records"):
        terminal.say()
        if last["validation"]:
            show_risk(last)
        if last["hull_risk_bound"] < 1:
            terminal.say(
                "With 95% confidence, under "
                f"{percent(last['hull_risk_bound'])} of new roll-outs leave the per-step hulls."
            )
        if last["certified"]:
            terminal.say(f"Certified: the Bellman residual is {last['bellman_residual']:.2g}.")
        if last["certified"] and last["validation"]:
            terminal.say(summary.CERTIFIED_VALIDATION)
    for warning in run.warnings:
        terminal.warn(warning)


def show_sweep(table: pd.DataFrame) -> None:
    if (table["iteration"] > 0).any():
        terminal.say(spread.CAPTION)
        terminal.table(spread.as_text(table))
    for warning in spread.warnings(table):
        terminal.warn(warning)
