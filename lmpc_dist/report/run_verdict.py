"""The summary at the top of a run's report."""

from collections.abc import Iterator
from typing import Any

from lmpc_dist.api.bases import searches
from lmpc_dist.api.compare import comparison_verdicts
from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.warnings import notices
from lmpc_dist.claim.risks import named_duration, named_set
from lmpc_dist.report import run_text, set_point_text
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import number, percent


def topics(
    run: Run, simulated: list[Row], last: Row, compared: list[dict[str, Any]]
) -> Iterator[tuple[str, str]]:
    """The topics of the page's summary, each with its sentences."""
    method = stored(run).method
    if target := run_text.target(method.model):
        yield "Target", f"{target}."
    if (set_points := stored(run).model().set_points) is not None:
        yield "Set-points", " ".join(set_point_text.sentences(run.problem, set_points))
    if run.problem.task.start_keys:
        yield "Reach", _reach(run, simulated)
    yield "Cost", _cost(run, simulated)
    if searches(run.problem) and simulated[-1].has("variables"):
        variables, rows = (simulated[-1][name] for name in ("variables", "rows"))
        yield "Size", f"Its QP has {variables:,.0f} variable(s) and {rows:,.0f} rows."
    if last.is_logged:
        whose = f"The figures above are those of iteration {simulated[-1]['iteration']}."
        yield "Logs", f"{run_text.logs(last)} {whose}"
    if last.has_sampled_margins and not last.is_logged:
        whose = "The margins" if run.problem.task.simulator is None else "The next margins"
        yield "Margins", f"{whose} take up to {percent(last['room_used'])} of a limit."
    if last.has_learned_W:
        yield "W", run_text.learned_set(run, last)
    if compared:
        sentences = comparison_verdicts(compared)
        if compared[0]["iteration"] != stored(run).controller_number(None):
            sentences.insert(0, f"This is for iteration {compared[0]['iteration']}, not the last.")
        yield "Comparison", " ".join(sentences)
    if remark := method.goal_remark():
        yield "Goal set", remark
    if remarks := notices(stored(run).directory):
        yield "Learning", " ".join(remarks)


def _reach(run: Run, rows: list[Row]) -> str:
    task, last = run.problem.task, rows[-1]
    began, ended = (run_text.shown_start(row) for row in (rows[0], last))
    if task.region is not None:
        region = named_set(run.problem.setting("task.region"))
        return f"It learned from {last['starts']} start(s) at or towards the edge of {region}."
    if last["starts"] > 1:
        return f"Roll-outs had {last['starts']} starts. The costliest was {ended}."
    if task.start is not None:
        return f"Roll-outs started at {ended}."
    if len(rows) > 1:
        return f"The start moved from {began} to {ended} in {len(rows)} iterations."
    return f"Roll-outs started at {ended}, as far along task.direction as it reaches."


def _cost(run: Run, rows: list[Row]) -> str:
    task, first, last = run.problem.task, rows[0], rows[-1]
    origin = "from there" if last["starts"] <= 1 else "from those starts"
    origin = origin if task.start_keys else "from rest at the target"
    ending = "reached the goal set"
    if task.duration is not None and not last.is_logged:
        origin, ending = (
            f"of {named_duration(task.duration, run.problem)} {origin}",
            "kept the limits",
        )
    if not last.has("cost_mean"):
        return f"No roll-out {origin} {ending}, so there is no cost."
    text = (
        f"A roll-out {origin} cost {number(last['cost_mean'])} on average, and at worst "
        f"{number(last['cost_max'])} among {last['closed_loop_rollouts']:,}."
    )
    if task.start is not None and len(rows) > 1:
        text += f" In iteration {first['iteration']} the mean was {number(first['cost_mean'])}."
    return text
