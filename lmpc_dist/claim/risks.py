"""What the roll-outs of one controller measured, and under which conditions, in words."""

import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from lmpc_dist import dimensions
from lmpc_dist.claim import words
from lmpc_dist.claim.words import OF_TIME, Statement, a_limit, named_set, with_interval
from lmpc_dist.learning.method import method_class
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.evidence import (
    PASSED,
    is_under_own_conditions,
    shares_of_time,
    simulator_label,
)
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import exactly, number, percent


def risk(row: Row, problem: Problem) -> Statement:
    """What a later validation measured, or an iteration's own roll-outs and validation."""
    gist, details = "No validation was run. `lmpc validate` adds one.", []
    if row["validation"]:
        given = Conditions.of(row, problem)
        gist = (
            f"In {words.named_validation(row)}, {row['validation_violations']:,} of "
            f"{rolled_out(row):,} roll-outs broke {a_limit(problem)}, on {given.plant}, over "
            f"{given.span}.{_bound(row)}"
        )
        details = [f"They ran with {given.disturbance}, from {given.starts}."]
        details += _of_validation(row, problem)
    if row.is_later_validation:
        return Statement(gist, *details)
    target = f" {_risk_target(row, problem)}" if row.has("risk_met") else ""
    return Statement(gist + target, *details, *_of_learning(row, problem))


def _bound(row: Row) -> str:
    if _is_informative(bound := row["violation_probability_high"]):
        return f" With 95% confidence, the chance of that is at most {percent(bound)}."
    return "" if row["validation_violations"] else " That puts no bound on the chance of it."


def _of_learning(row: Row, problem: Problem) -> Iterator[str]:
    if row["violations"] or row["fallbacks"]:
        yield (
            f"On {words.named_plant(simulator_label(problem), problem)}, {row['violations']:,} of "
            f"{row['closed_loop_rollouts']:,} learning roll-outs broke {a_limit(problem)}, and "
            f"{row['fallbacks']:,} step(s) took a best effort."
        )
    if _is_informative(row["hull_risk_bound"]):
        whose = f" from any of the {row['starts']} starts" if row["starts"] > 1 else ""
        yield (
            f"With 95% confidence, under {percent(row['hull_risk_bound'])} of new roll-outs{whose} "
            "on the run's own plant leave the per-step hulls on their way to the goal set."
        )
    if row["following"] > 0:
        yield f"{percent(row['following'])} of the iteration's steps followed the stored plan."


def _of_validation(row: Row, problem: Problem) -> Iterator[str]:
    if row.has(PASSED):
        yield (
            f"{round(row[PASSED] * rolled_out(row)):,} passed a margin, which is "
            f"{with_interval(row, PASSED)}. {largest_error(row)}"
        )
    if row.has("risk_bound") and not is_under_own_conditions(row):
        yield "The bound does not speak of these conditions."
    if row.is_later_validation:
        for share in shares_of_time(problem):
            yield f"'{share.signal}' was outside for {with_interval(row, share.column, OF_TIME)}."
    if row["coverage"] < 1:
        yield (
            f"Only {percent(row['coverage'])} of the starts drawn were feasible and rolled out, "
            "and the bound counts the others as broken."
        )
    if unfinished := row["validation_unfinished"]:
        yield f"{unfinished:,} ran out of steps, and the bound counts them as broken."
    if fallbacks := row["validation_fallbacks"]:
        yield f"{fallbacks:,} step(s) took a best effort."
    if row.is_through_c:
        yield effort_of_code(row)
    elif row.is_later_validation and row.get("following", 0) > 0:
        yield f"{percent(row['following'])} of the steps followed the stored plan."
    if row["validation_outside_W"]:
        yield f"{percent(row['residuals_outside'])} of the residuals lay outside W."
    if row["certified"] and not row.is_through_c:
        yield method_class(problem).wording.certified_validation


def largest_error(row: Row) -> str:
    return f"The largest error of a prediction was {percent(row['worst_window'])} of its margin."


def effort_of_code(row: Row) -> str:
    return (
        f"The C took up to {row['worst_iterations']:,} iteration(s) in a step, and followed its "
        f"stored plan at {percent(row['following'])} of the steps."
    )


def rolled_out(row: Row) -> int:
    """The number of a validation's roll-outs. Infeasible starts of a region have none."""
    share: float = row["coverage"] if row.has("coverage") else 1
    return round(share * int(row["validation"]))


def _risk_target(row: Row, problem: Problem) -> str:
    risk = f"{problem.learning.risk:g}"
    if row.has("risk_bound"):
        verb = "met by the bound" if row["risk_met"] else "not met"
        return f"The risk target of {risk} is {verb}."
    if row["risk_met"]:
        return f"The risk target is shown: that chance is under {risk}, for that plant and span."
    if row["withdrawn"] and row["violation_probability_high"] <= problem.learning.risk:
        return f"The risk target of {risk} is withdrawn, on the evidence against it."
    return f"The risk target of {risk} is not shown."


def _is_informative(bound: float) -> bool:
    """Whether an upper bound on a chance prints as less than 100%."""
    return bound < 1 and percent(bound) != percent(1)


class Conditions(NamedTuple):
    """The conditions of a validation, outside which its figures say nothing."""

    plant: str
    disturbance: str
    starts: str
    span: str
    settle_steps: int

    @classmethod
    def of(cls, row: Row, problem: Problem) -> "Conditions":
        """An iteration's own validation has the problem's. A later one stores its own."""
        own, task = problem.setting("disturbance"), problem.setting("task")
        simulator, parameters = simulator_label(problem), task.get("parameters")
        given, settle_steps = own, problem.learning.settle_steps or 0
        if row.is_later_validation:
            simulator, parameters = row["simulator"], json.loads(row["parameters"] or "null")
            given, settle_steps = json.loads(row["disturbance"]), row["settle_steps"]
            task = json.loads(row["task"] or "null") or task
        varied = f" for parameters in {named_set(parameters)}" if parameters else ""
        source = named_set(given["set"]) if "set" in given else None
        is_shaped = given["distribution"] == "custom" or "mean" in given or "std" in given
        learns_W = problem.disturbance.learn and not problem.samples_margins
        if source and given["set"] != own.get("set"):
            source = f"another set{' that goes beyond W' if row['beyond_W'] else ''}, {source}"
        elif learns_W and not simulator and not is_shaped:
            source = "W as learned so far"
        disturbance = words.named_draws(given, problem, source)
        if "set" not in given and row.get("beyond_W"):
            disturbance += ", which has no bound and so goes beyond W"
        if words.has_noise(problem):
            drawn = "at its corners" if given["distribution"] == "vertices" else "drawn uniformly"
            is_normal = problem.setting("measurement.std") is not None
            disturbance += f", and the sensors' noise {'normal' if is_normal else drawn}"
        return cls(
            plant=words.named_plant(simulator, problem) + varied,
            disturbance=disturbance,
            starts=_named_starts(task) + _set_points(problem),
            span=_span(row, problem, settle_steps),
            settle_steps=settle_steps,
        )

    def __str__(self) -> str:
        return f"on {self.plant}, with {self.disturbance}, from {self.starts}, over {self.span}"


def _named_starts(task: Mapping[str, Any]) -> str:
    if "region" in task:
        return f"random starts in {named_set(task['region'])}"
    if "start" not in task and "direction" not in task:
        return "rest at the target"
    points = np.atleast_2d(task.get("start") or task["direction"])
    if "direction" in task:
        return "its furthest start" if len(points) == 1 else f"its {len(points)} furthest starts"
    if len(points) > 1:
        return f"{len(points)} given starts"
    is_short = points.size <= dimensions.START_SHOWN
    return f"the start {exactly(points[0])}" if is_short else "the given start"


def _set_points(problem: Problem) -> str:
    if problem.reference is None:
        return ""
    if only := words.only_set_point(problem):
        return f", at the set-point {only}"
    drawn_from = named_set(problem.setting("reference.range"))
    return f", with set-points drawn at random times from {drawn_from}"


def _span(row: Row, problem: Problem, settle_steps: int) -> str:
    if row.has("duration"):
        return words.named_duration(row["duration"], problem)
    end = f"{settle_steps:,} steps after reaching" if settle_steps else "on reaching"
    if not (row.has("validation_steps") and rolled_out(row)):
        return f"roll-outs that end {end} the goal set"
    steps, period = row["validation_steps"] / rolled_out(row), problem.system.sampling_time
    time = "" if period is None else f" ({number(steps * period, 3)} {words.time_unit(problem)})"
    return f"{number(steps, 3)} steps{time} on average, ending {end} the goal set"
