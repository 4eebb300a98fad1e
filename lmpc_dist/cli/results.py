"""A run's results as text: a row for each iteration, its risk, and whatever went wrong."""

import math
from collections.abc import Mapping
from typing import Any

from lmpc_dist.cli import terminal
from lmpc_dist.cli.terminal import number, percent
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.run import Run

_RISKS = {
    "epsilon": "epsilon: a step leaves the safe set",
    "gamma": "gamma: Q falls by less than a step costs",
    "exit_probability": "a roll-out leaves the safe set",
    "violation_probability": "a roll-out breaks a constraint",
}


def headline(directory: RunDirectory) -> str:
    learning = directory.problem.learning
    chosen = " (chosen automatically)" if learning.solver == "auto" else ""
    return (
        f"{directory.problem.name}: {learning.method} learning, R = {learning.rollouts:,}, "
        f"N = {learning.horizon}, {directory.study.design.solver} solver{chosen}"
    )


class SummaryRows:
    """Prints rows one at a time, under a header that comes with the first."""

    def __init__(self) -> None:
        self._widths: list[int] = []

    def show(self, row: Mapping[str, Any]) -> None:
        start = [value for key, value in row.items() if key.startswith("start_x")]
        cells = {
            "j": str(row["iteration"]),
            "start": "recorded" if row["solver"] == "data" else terminal.point(start),
            "cost mean": number(row["cost_mean"]),
            "max": number(row["cost_max"]),
            "bound": number(row["cost_bound"]),
            "epsilon": percent(row["epsilon"]),
            "gamma": percent(row["gamma"]),
            "broken": f"{row['violations'] + row['validation_violations']:,}",
            "time": terminal.duration(row["seconds"]),
        }
        if not self._widths:
            self._widths = [2, max(len(cells["start"]), 3 * len(start) + 5), 9, 6, 6, 8, 7, 6, 7]
            terminal.say(terminal.aligned(list(cells), self._widths), "bold")
        terminal.say(terminal.aligned(list(cells.values()), self._widths))


def show_risk(row: Mapping[str, Any]) -> None:
    terminal.say(
        f"Iteration {row['iteration']}, from {row['validation']:,} validation roll-outs, "
        "with 95% intervals:"
    )
    for key, label in _RISKS.items():
        interval = f"{percent(row[f'{key}_low'])} to {percent(row[f'{key}_high'])}"
        terminal.say(f"  {label:41}{percent(row[key]):>9}  ({interval})")


def show_verdict(run: Run) -> None:
    for last in run.summary.tail(1).to_dict("records"):
        terminal.say()
        if last["validation"]:
            show_risk(last)
        if not math.isnan(last["hull_risk_bound"]):
            terminal.say(
                "With 95% confidence, under "
                f"{percent(last['hull_risk_bound'])} of new roll-outs leave the per-step hulls."
            )
        if last["certified"]:
            terminal.say(f"Certified: the Bellman residual is {last['bellman_residual']:.2g}.")
    for warning in run.warnings:
        terminal.warn(warning)
