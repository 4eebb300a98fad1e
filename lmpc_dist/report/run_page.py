"""The report of a run."""

import math
from collections.abc import Mapping
from typing import Any

from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.verdicts import comparison_verdicts
from lmpc_dist.api.warnings import notices, validation_warnings
from lmpc_dist.learning.method import Wording, method_class
from lmpc_dist.registry import RECORDED
from lmpc_dist.report import plant_text, run_tables, run_text
from lmpc_dist.report.content import Page, Section
from lmpc_dist.report.run_pictures import picture_sections
from lmpc_dist.storage.identity import flat_settings
from lmpc_dist.text import number, percent


def run_page(run: Run) -> Page:
    directory = stored(run).directory
    directory.finished(None)
    rows, later = directory.rows(), run.validations.to_dict("records")
    warnings = run.warnings + [
        f"A later validation of iteration {row['iteration']}: {warning}"
        for row in later
        for warning in validation_warnings(row, bool(run.problem.disturbance.learn))
    ]
    if not directory.complete:
        warnings.append(
            f"The run has not finished its {run.problem.learning.iterations} iterations."
        )
    cells = [run_text.cells(row, run.problem) for row in rows]
    simulated = [row for row in rows if row["solver"] != RECORDED] or rows
    compared = run.comparisons.to_dict("records")
    compared = [row for row in compared if row["iteration"] == compared[-1]["iteration"]]
    sections = [
        run_tables.comparison_table(compared),
        *picture_sections(run, rows[-1]),
        Section(
            "Iterations",
            "Broken counts the roll-outs that broke a constraint.",
            table=[list(cells[0]), *(list(row.values()) for row in cells)],
        ),
        run_tables.start_table(run, rows[-1]),
        run_tables.risk_table([row for row in (simulated[-1], *later) if row["validation"]], run),
        run_tables.holding_table([simulated[-1], *later], run),
    ]
    verdict = _verdict(run, simulated)
    if rows[-1]["solver"] == RECORDED:
        verdict["Logs"] = (
            f"{plant_text.logs(rows[-1])} {plant_text.NOT_VALIDATED} The figures above are those "
            f"of iteration {simulated[-1]['iteration']}."
        )
    if not math.isnan(rows[-1]["room_used"]):
        verdict["W"] = plant_text.learned_set(run, rows[-1])
    if compared:
        sentences = comparison_verdicts(compared)
        if compared[0]["iteration"] != stored(run).controller_number(None):
            sentences.insert(0, f"This is for iteration {compared[0]['iteration']}, not the last.")
        verdict["Comparison"] = " ".join(sentences)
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
    doubt = plant_text.why_no_guarantee(run.summary.iloc[-1])
    guarantee = f"None: {doubt or wording.no_guarantee}."
    if last["certified"] and not doubt:
        guarantee = (
            f"Certified, with a {wording.certificate} of {last['bellman_residual']:.2g}: if the "
            "model holds and disturbances stay in W, no constraint is broken from a feasible start."
        )
    scaling = stored(run).method.model.scaling
    return {
        **({} if scaling.target.is_origin else {"Target": f"{run_text.target(scaling)}."}),
        "Reach": _reach(run, rows),
        "Cost": cost,
        "Risk": _risk(run, last, wording),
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


def _risk(run: Run, last: Mapping[str, Any], wording: Wording) -> str:
    risk = "No validation was run. `lmpc validate` adds one."
    if last["validation"]:
        risk = _validated_risk(last, wording)
    if not math.isnan(last["residuals_outside"]):
        figure, interval = run_text.estimate(last, "residuals_outside")
        risk += f" {figure} of their residuals lay outside W (95% interval {interval})."
    if last["certified"] and wording.certified_validation:
        risk += f" {wording.certified_validation}"
    if run_text.says_something(last["hull_risk_bound"]):
        risk += f" {run_text.hull_bound(last)}; this says nothing of gamma."
    if target := plant_text.risk_target(last, run.problem.learning.risk):
        risk += f" {target}"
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
