"""The tables of a run's report."""

import math
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

from lmpc_dist.api.results import Run
from lmpc_dist.claim.risks import Conditions
from lmpc_dist.geometry.tables import names
from lmpc_dist.learning.method import method_class
from lmpc_dist.learning.risk import UNSEEN_LENGTH
from lmpc_dist.report import comparison_text, drawing, run_text
from lmpc_dist.report.content import Section
from lmpc_dist.text import number, point


def start_table(run: Run, last: Mapping[str, Any]) -> Section:
    """Empty for a single start, which the table of iterations shows."""
    header = ["start", "state", "roll-outs", "failed", "cost mean", "max"]
    table = [[*header, method_class(run.problem).wording.bound]]
    for row in run.starts().to_pandas().to_dict("records"):
        state = point((row[name] for name in names("x", len(run.target))), last["reach"])
        counts = (f"{row[name]:,}" for name in ("rollouts", "failed"))
        costs = (number(row[name]) for name in ("cost_mean", "cost_max", "cost_bound"))
        table.append([str(row["start"]), state, *counts, *costs])
    text = f"Those of iteration {last['iteration']}. The table above shows the costliest."
    return Section("Starts", text, table=table if last["starts"] > 1 else [])


def risk_table(rows: list[dict[str, Any]], run: Run) -> Section:
    labels = run_text.risk_labels(method_class(run.problem).wording, rows)
    if "coverage" in labels:
        labels["coverage"] = "coverage"
    table = [["iteration", "plant", "disturbance", "starts", "span", "roll-outs", *labels.values()]]
    for row in rows:
        conditions, count = astuple(Conditions.of(row, run.problem)), f"{row['validation']:,}"
        shares = [_share(row, key) for key in labels]
        table.append([str(row["iteration"]), *conditions, count, *shares])
    text = (
        "Chances are of a whole roll-out, and have exact intervals. A share of steps has only a "
        f"rough range, which allows for unseen roll-outs of {UNSEEN_LENGTH} times the mean length."
    )
    by_figure = list(map(list, zip(*table, strict=True)))
    return Section("Validation", text, table=by_figure if rows else [])


def holding_table(rows: list[dict[str, Any]], run: Run) -> Section:
    columns = names("x", run.problem.system.sizes[0])
    table = [["j", "plant", "steps", "", *(drawing.plain_label(run, column) for column in columns)]]
    for row in filter(run_text.shows_settling, rows):
        steps = number(row.get("settle_steps", run.problem.learning.settle_steps or 0))
        conditions = Conditions.of(row, run.problem)
        plant = f"{conditions.plant}, with {conditions.disturbance}"
        for name, key in (("mean", "offset"), ("worst", "worst_offset")):
            if not math.isnan(row.get(f"{key}_x1", math.nan)):
                figures = (number(row[f"{key}_{column}"], 3) for column in columns)
                table.append([str(row["iteration"]), plant, steps, name, *figures])
    text = "The state less the target in validation, so many steps after reaching the goal set."
    return Section("Holding the target", text, table=table if len(table) > 1 else [])


def comparison_table(rows: list[dict[str, Any]]) -> Section:
    if not rows:
        return Section("Comparison")
    return Section("Comparison", comparison_text.caption(rows), table=comparison_text.table(rows))


def _share(row: Mapping[str, Any], key: str) -> str:
    if key in run_text.OPTIONAL and math.isnan(row.get(key, math.nan)):
        return "-"
    return "{} ({})".format(*run_text.estimate(row, key))
