"""What the roll-outs of one controller measured, and under which conditions, in words."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmpc_dist import dimensions
from lmpc_dist.learning.method import Wording
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.evidence import simulator_label
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import exactly, number, percent, point

_DRAWN = {
    "uniform": "drawn uniformly from",
    "vertices": "at the vertices of",
    "truncated-normal": "drawn from a normal distribution within",
    "custom": "drawn by a sampler from",
}


def own_risk(row: Row, problem: Problem, wording: Wording) -> Iterator[str]:
    """The sentences on what an iteration's learning roll-outs and its validation measured."""
    if row["validation"]:
        yield from validated_risk(row, problem, wording)
    else:
        yield "No validation was run. `lmpc validate` adds one."
    if row["violations"] or row["fallbacks"]:
        yield (
            f"On {named_plant(simulator_label(problem))}, {row['violations']:,} of "
            f"{row['rollouts']:,} learning roll-outs broke a limit, and {row['fallbacks']:,} "
            "step(s) took a best effort."
        )
    if _is_informative(row["hull_risk_bound"]):
        whose = f" from any of the {row['starts']} starts" if row["starts"] > 1 else ""
        yield (
            f"With 95% confidence, under {percent(row['hull_risk_bound'])} of new roll-outs{whose} "
            "on the run's own plant leave the per-step hulls on their way to the goal set."
        )
    if row["following"] > 0:
        yield f"{percent(row['following'])} of the iteration's steps followed the stored plan."
    if row.has("risk_met"):
        yield _risk_target(row, problem)


def validated_risk(row: Row, problem: Problem, wording: Wording) -> Iterator[str]:
    """The sentences on what a validation measured, whether an iteration's own or a later one."""
    source = "validation"
    if row.is_later_validation:
        source = f"a later validation with seed {row['seed']}"
    if row.is_through_c:
        source += f" through {named_code(row)}"
    yield (
        f"In {source}, {row['validation_violations']:,} of {_rolled_out(row):,} roll-outs broke a "
        f"limit, {Conditions.of(row, problem)}."
    )
    if _is_informative(bound := row["violation_probability_high"]):
        yield f"With 95% confidence, the chance of that is at most {percent(bound)}."
    elif not row["validation_violations"]:
        yield "That puts no bound on the chance of it."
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
    if row["certified"] and wording.certified_validation and not row.is_through_c:
        yield wording.certified_validation


def _rolled_out(row: Row) -> int:
    """The number of a validation's roll-outs. Infeasible starts of a region have none."""
    share: float = row["coverage"] if row.has("coverage") else 1
    return round(share * int(row["validation"]))


def _risk_target(row: Row, problem: Problem) -> str:
    risk = f"{problem.learning.risk:g}"
    if row["risk_met"]:
        return f"The risk target is shown: that chance is under {risk}, for that plant and span."
    if row["withdrawn"] and row["violation_probability_high"] <= problem.learning.risk:
        return f"The risk target of {risk} is withdrawn, on the evidence against it."
    return f"The risk target of {risk} is not shown."


def _is_informative(bound: float) -> bool:
    """Whether an upper bound on a chance prints as less than 100%."""
    return bound < 1 and percent(bound) != percent(1)


@dataclass(frozen=True, kw_only=True)
class Conditions:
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
        source = named_set(given["set"])
        is_shaped = given["distribution"] == "custom" or "mean" in given or "std" in given
        if given["set"] != own["set"]:
            source = f"another set{' that goes beyond W' if row['beyond_W'] else ''}, {source}"
        elif problem.disturbance.learn and not simulator and not is_shaped:
            source = "W as learned so far"
        if has_noise(problem):
            drawn = "at its corners" if given["distribution"] == "vertices" else "drawn uniformly"
            source += f", and the sensors' noise {drawn}"
        return cls(
            plant=named_plant(simulator) + varied,
            disturbance=f"w {_DRAWN[given['distribution']]} {source}",
            starts=_named_starts(task),
            span=_span(row, problem, settle_steps),
            settle_steps=settle_steps,
        )

    def __str__(self) -> str:
        return f"on {self.plant}, with {self.disturbance}, from {self.starts}, over {self.span}"


def has_noise(problem: Problem) -> bool:
    noise = problem.setting("measurement.noise") or {}
    return any(np.any(part) for part in noise.values())


def named_plant(simulator: str | None) -> str:
    return "the linear model" if simulator is None else f"the simulator ({simulator})"


def named_code(row: Row) -> str:
    """The C that a validation ran through. Its digest tells edited copies apart."""
    return (
        f"the C {row['code']} ({row['precision']} precision, at most {row['max_iterations']:,} "
        "iteration(s) a step)"
    )


def effort_of_code(row: Row) -> str:
    return (
        f"The C took up to {row['worst_iterations']:,} iteration(s) in a step, and followed its "
        f"stored plan at {percent(row['following'])} of the steps."
    )


def named_signals(problem: Problem) -> str:
    """The signals that have set-points."""
    return quoted(problem.setting("reference.signals"))


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def named_time(time: float, problem: Problem) -> str:
    system = problem.system
    is_in_steps = system.sampling_time is None
    return f"step {number(time)}" if is_in_steps else f"{number(time)} {system.time_unit or 's'}"


def named_duration(duration: float, problem: Problem) -> str:
    steps = f"{max(problem.system.steps_in(duration), 1):,} steps"
    has_period = problem.system.sampling_time is not None
    return f"{steps} ({named_time(duration, problem)})" if has_period else steps


def named_set(given: Mapping[str, Any]) -> str:
    if "H" in given:
        return f"a polytope of {len(given['h'])} rows"
    if "vertices" in given:
        return f"a polytope of {len(given['vertices'])} vertices"
    lower, upper = np.array([given["lower"], given["upper"]])
    if len(lower) > dimensions.START_SHOWN:
        return f"a box with sides between {number(lower.min())} and {number(upper.max())}"
    span = (upper - lower).max()
    return f"the box from {point(lower, span)} to {point(upper, span)}"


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


def _span(row: Row, problem: Problem, settle_steps: int) -> str:
    if row.has("duration"):
        span = named_duration(row["duration"], problem)
        if problem.reference is None:
            return span
        drawn_from = named_set(problem.setting("reference.range"))
        return f"{span}, with set-points drawn at random times from {drawn_from}"
    end = f"{settle_steps:,} steps after reaching" if settle_steps else "on reaching"
    if not (row.has("validation_steps") and _rolled_out(row)):
        return f"roll-outs that end {end} the goal set"
    steps = row["validation_steps"] / _rolled_out(row)
    period, unit = problem.system.sampling_time, problem.system.time_unit or "s"
    time = "" if period is None else f" ({number(steps * period, 3)} {unit})"
    return f"{number(steps, 3)} steps{time} on average, ending {end} the goal set"
