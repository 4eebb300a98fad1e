"""The report of a run."""

import math
from collections.abc import Mapping
from typing import Any

from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.warnings import notices, validation_warnings
from lmpc_dist.geometry.tables import names
from lmpc_dist.learning.method import Wording, method_class
from lmpc_dist.learning.risk import UNSEEN_LENGTH
from lmpc_dist.report import run_text
from lmpc_dist.report.content import Page, Section
from lmpc_dist.report.run_pictures import picture_sections
from lmpc_dist.storage.identity import flat_settings
from lmpc_dist.text import number, percent, point


def run_page(run: Run) -> Page:
    directory = stored(run).directory
    directory.finished(None)
    rows, later = directory.rows(), run.validations.to_dict("records")
    warnings = run.warnings + [
        f"A later validation of iteration {row['iteration']}: {warning}"
        for row in later
        for warning in validation_warnings(row)
    ]
    if not directory.complete:
        warnings.append(
            f"The run has not finished its {run.problem.learning.iterations} iterations."
        )
    cells = [run_text.cells(row, run.problem.task.region is not None) for row in rows]
    sections = [
        *picture_sections(run, rows[-1]),
        Section(
            "Iterations",
            "Broken counts the roll-outs that broke a constraint.",
            table=[list(cells[0]), *(list(row.values()) for row in cells)],
        ),
        _start_table(run, rows[-1]),
        _risk_table([row for row in (rows[-1], *later) if row["validation"]], run),
    ]
    verdict = _verdict(run, [row for row in rows if row["solver"] != "data"] or rows)
    if looseness := stored(run).method.goal_remark():
        verdict["Goal set"] = looseness
    if remarks := notices(directory):
        verdict["Learning"] = " ".join(remarks)
    return Page(
        run.problem.name,
        run_text.description(directory),
        verdict,
        warnings,
        sections,
        flat_settings(run.problem),
    )


def _verdict(run: Run, rows: list[dict[str, Any]]) -> dict[str, str]:
    first, last = rows[0], rows[-1]
    origin = "there" if last["starts"] <= 1 else "those starts"
    cost = (
        f"A roll-out from {origin} cost {number(last['cost_mean'])} on average, and at worst "
        f"{number(last['cost_max'])} among {last['rollouts']:,}."
    )
    if math.isnan(last["cost_mean"]):
        cost = f"No roll-out from {origin} reached the goal set, so there is no cost."
    elif run.problem.task.start is not None and len(rows) > 1:
        cost += f" In iteration {first['iteration']} the mean was {number(first['cost_mean'])}."
    wording = method_class(run.problem).wording
    guarantee = f"None: {wording.no_guarantee}."
    if last["certified"]:
        guarantee = (
            f"Certified, with a {wording.certificate} of {last['bellman_residual']:.2g}: if the "
            "model holds and disturbances stay in W, no constraint is broken from a feasible start."
        )
    scaling = stored(run).method.model.scaling
    return {
        **({} if scaling.target.is_origin else {"Target": f"{run_text.target(scaling)}."}),
        "Reach": _reach(run, rows),
        "Cost": cost,
        "Risk": _risk(last, wording),
        "Guarantee": guarantee,
    }


def _reach(run: Run, rows: list[dict[str, Any]]) -> str:
    task, last = run.problem.task, rows[-1]
    began, ended = (run_text.shown_start(row) for row in (rows[0], last))
    if task.region is not None:
        text = f"The region is {run_text.region(run.problem.setting('task.region'))}."
        if run_text.has_coverage(last):
            figure, interval = run_text.estimate(last, "coverage")
            text += f" The last controller covers {figure} of it (95% interval {interval})."
        return f"{text} It learned from {last['starts']} start(s) at or towards its edge."
    if last["starts"] > 1:
        return f"The last iteration had {last['starts']} starts. The costliest was {ended}."
    if task.start is not None:
        return f"Every iteration started at {ended}."
    if len(rows) > 1:
        return f"The start moved from {began} to {ended} in {len(rows)} iterations."
    return f"The last iteration started at {ended}."


def _start_table(run: Run, last: Mapping[str, Any]) -> Section:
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


def _risk(last: Mapping[str, Any], wording: Wording) -> str:
    risk = "No validation was run. `lmpc validate` adds one."
    if last["validation"]:
        risk = _validated_risk(last, wording)
    if last["certified"] and wording.certified_validation:
        risk += f" {wording.certified_validation}"
    if run_text.says_something(last["hull_risk_bound"]):
        risk += f" {run_text.hull_bound(last)}; this says nothing of gamma."
    return risk


def _validated_risk(last: Mapping[str, Any], wording: Wording) -> str:
    rolled_out = last["validation"]
    if run_text.has_coverage(last):
        rolled_out = round(last["coverage"] * rolled_out)
    text = (
        f"{last['validation_violations']:,} of {rolled_out:,} fresh roll-outs broke a "
        f"constraint{_upper_end(last, 'violation_probability')}."
    )
    if last["coverage"] < 1:
        text += f" {run_text.INFEASIBLE_STARTS}"
    if last["validation_unfinished"]:
        text += f" {last['validation_unfinished']:,} ran out of steps, and might yet break one."
    figure, reason = run_text.estimate(last, "exit_probability")
    if not run_text.has_figure(last, "exit_probability"):
        return f"{text} The chance of leaving {wording.region} has no figure: {reason}."
    return (
        f"{text} Of those that took a step in {wording.region}, {figure} left it"
        f"{_upper_end(last, 'exit_probability')}."
    )


def _upper_end(row: Mapping[str, Any], risk: str) -> str:
    high = row[f"{risk}_high"]
    if not run_text.says_something(high):
        return ""
    return f" (the 95% interval of that chance ends at {percent(high)})"


def _risk_table(rows: list[dict[str, Any]], run: Run) -> Section:
    labels = run_text.risk_labels(method_class(run.problem).wording)
    if any(map(run_text.has_coverage, rows)):
        labels = {"coverage": "coverage"} | labels
    table = [["j", "starts", "distribution", "roll-outs", *labels.values()]]
    for row in rows:
        shares = [_share(row, key) for key in labels]
        starts = run_text.validation_starts(row, stored(run).directory)
        distribution = row.get("distribution", run.problem.disturbance.distribution)
        if row.get("beyond_W") is True:
            distribution += ", beyond W"
        count = f"{row['validation']:,}"
        table.append([str(row["iteration"]), starts, distribution, count, *shares])
    text = (
        "With 95% intervals that count whole roll-outs, not steps, as independent. Those of "
        f"epsilon and gamma allow for unseen roll-outs of {UNSEEN_LENGTH} times the mean length."
    )
    return Section("Validation", text, table=table if rows else [])


def _share(row: Mapping[str, Any], key: str) -> str:
    if key == "coverage" and not run_text.has_coverage(row):
        return "-"
    return "{} ({})".format(*run_text.estimate(row, key))
