"""The report of a run."""

import math
from typing import Any

from lmpc_dist.api.compare import comparison_verdicts
from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.warnings import notices, run_warnings, validation_warnings
from lmpc_dist.claim.risks import named_set
from lmpc_dist.learning.method import method_class
from lmpc_dist.registry import RECORDED
from lmpc_dist.report import plant_text, run_tables, run_text
from lmpc_dist.report.content import Page, Section
from lmpc_dist.report.run_pictures import picture_sections
from lmpc_dist.storage import evidence
from lmpc_dist.storage.identity import flat_settings
from lmpc_dist.text import number


def run_page(run: Run) -> Page:
    directory = stored(run).directory
    directory.finished(None)
    rows, later = directory.rows(), evidence.distinct_validations(directory.path)
    warnings = run_warnings(run.summary, method_class(run.problem).wording) + [
        f"A later validation of iteration {row['iteration']}: {warning}"
        for row in later
        for warning in validation_warnings(row)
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
            f"{plant_text.logs(rows[-1])} The reach and the cost are those "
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
        run.claim(),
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
    scaling = stored(run).method.model.scaling
    return {
        **({} if scaling.target.is_origin else {"Target": f"{run_text.target(scaling)}."}),
        "Reach": _reach(run, rows),
        "Cost": cost,
    }


def _reach(run: Run, rows: list[dict[str, Any]]) -> str:
    task, last = run.problem.task, rows[-1]
    began, ended = (run_text.shown_start(row) for row in (rows[0], last))
    if task.region is not None:
        region = named_set(run.problem.setting("task.region"))
        return f"It learned from {last['starts']} start(s) at or towards the edge of {region}."
    if last["starts"] > 1:
        return f"The last iteration had {last['starts']} starts. The costliest was {ended}."
    if task.start is not None:
        return f"Every iteration started at {ended}."
    if len(rows) > 1:
        return f"The start moved from {began} to {ended} in {len(rows)} iterations."
    return f"The last iteration started at {ended}."
