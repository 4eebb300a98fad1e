"""What the roll-outs of one controller measured, in words."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmpc_dist import dimensions
from lmpc_dist.learning.method import Wording
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.evidence import text
from lmpc_dist.text import exactly, number, percent, point

_Row = Mapping[str, Any]
_DRAWN = {
    "uniform": "drawn uniformly from",
    "vertices": "at the vertices of",
    "truncated-normal": "drawn from a normal distribution within",
    "custom": "drawn by a sampler from",
}


@dataclass(frozen=True, kw_only=True)
class Conditions:
    plant: str
    disturbance: str
    starts: str
    span: str

    @classmethod
    def of(cls, row: _Row, problem: Problem) -> "Conditions":
        """Of a validation. `row` is an iteration's or a later one's."""
        return cls(
            plant=_plant(row, problem),
            disturbance=_disturbance(row, problem),
            starts=named_starts(json.loads(text(row, "task") or "null") or problem.setting("task")),
            span=_span(row, problem),
        )

    def __str__(self) -> str:
        return f"on {self.plant}, with {self.disturbance}, from {self.starts}, over {self.span}"


def is_later(row: _Row) -> bool:
    """Whether a validation is not an iteration's own."""
    return "distribution" in row


def named_plant(simulator: str | None) -> str:
    return "the linear model" if simulator is None else f"the simulator ({simulator})"


def named_starts(task: _Row) -> str:
    """For the section [task]."""
    if "region" in task:
        return f"random starts in {named_set(task['region'])}"
    points = np.atleast_2d(task.get("start") or task["direction"])
    if "direction" in task:
        return "its furthest start" if len(points) == 1 else f"its {len(points)} furthest starts"
    if len(points) > 1:
        return f"{len(points)} given starts"
    is_short = points.size <= dimensions.START_SHOWN
    return f"the start {exactly(points[0])}" if is_short else "the given start"


def named_set(given: _Row) -> str:
    if "H" in given:
        return f"a polytope of {len(given['h'])} rows"
    if "vertices" in given:
        return f"a polytope of {len(given['vertices'])} vertices"
    lower, upper = np.array([given["lower"], given["upper"]])
    if len(lower) > dimensions.START_SHOWN:
        return f"a box with sides between {number(lower.min())} and {number(upper.max())}"
    span = (upper - lower).max()
    return f"the box from {point(lower, span)} to {point(upper, span)}"


def _plant(row: _Row, problem: Problem) -> str:
    if is_later(row):
        simulator, parameters = text(row, "simulator"), json.loads(text(row, "parameters") or "{}")
    else:
        own = problem.task.simulator
        simulator, parameters = own.label if own else None, problem.setting("task.parameters")
    plant = named_plant(simulator)
    return f"{plant} for parameters in {named_set(parameters)}" if parameters else plant


def _disturbance(row: _Row, problem: Problem) -> str:
    own = problem.setting("disturbance")
    given = json.loads(row["disturbance"]) if is_later(row) else own
    drawn, named = _DRAWN[given["distribution"]], named_set(given["set"])
    if given["set"] != own["set"]:
        beyond = " that goes beyond W" if row.get("beyond_W") else ""
        return f"w {drawn} another set{beyond}, {named}"
    has_simulator = text(row, "simulator") if is_later(row) else problem.task.simulator
    is_shaped = given["distribution"] == "custom" or "mean" in given or "std" in given
    if own.get("learn") and not has_simulator and not is_shaped:
        return f"w {drawn} W as learned so far"
    return f"w {drawn} {named}"


def _span(row: _Row, problem: Problem) -> str:
    settling = row.get("settle_steps", problem.learning.settle_steps) or 0
    end = f"{settling:,} steps after reaching" if settling else "on reaching"
    coverage = row.get("coverage", math.nan)
    rollouts = row["validation"] * (1 if math.isnan(coverage) else coverage)
    steps = row.get("validation_steps", math.nan) / rollouts if rollouts else math.nan
    if math.isnan(steps):  # older formats did not count them
        return f"roll-outs that end {end} the goal set"
    period, unit = problem.system.sampling_time, problem.system.time_unit or "s"
    time = "" if period is None else f" ({number(steps * period, 3)} {unit})"
    return f"{number(steps, 3)} steps{time} on average, ending {end} the goal set"


def own_risk(row: _Row, problem: Problem, wording: Wording) -> str:
    """Of an iteration's own roll-outs."""
    sentences = ["No validation was run. `lmpc validate` adds one."]
    if row["validation"]:
        sentences = [validated_risk(row, problem, wording)]
    if row["violations"] or row["fallbacks"]:
        simulator = problem.task.simulator
        sentences.append(
            f"On {named_plant(simulator.label if simulator else None)}, {row['violations']:,} of "
            f"{row['rollouts']:,} learning roll-outs broke a limit, and {row['fallbacks']:,} "
            "step(s) took a best effort."
        )
    if _says_something(row["hull_risk_bound"]):
        whose = f" from any of the {row['starts']} starts" if row["starts"] > 1 else ""
        sentences.append(
            f"With 95% confidence, under {percent(row['hull_risk_bound'])} of new roll-outs{whose} "
            "on the run's own plant leave the per-step hulls on their way to the goal set."
        )
    if not math.isnan(row["risk_met"]):
        sentences.append(_target(row, problem))
    return " ".join(sentences)


def validated_risk(row: _Row, problem: Problem, wording: Wording) -> str:
    """Of a validation. `row` is an iteration's or a later one's."""
    coverage = row.get("coverage", math.nan)
    rolled_out = row["validation"] if math.isnan(coverage) else round(coverage * row["validation"])
    source = f"a later validation with seed {row['seed']}" if is_later(row) else "validation"
    sentences = [
        f"In {source}, {row['validation_violations']:,} of {rolled_out:,} roll-outs broke a limit, "
        f"{Conditions.of(row, problem)}.",
        *_chance(row),
    ]
    if row.get("certified") and wording.certified_validation:
        sentences.append(wording.certified_validation)
    return " ".join(sentences)


def _chance(row: _Row) -> Iterator[str]:
    if _says_something(bound := row["violation_probability_high"]):
        yield f"With 95% confidence, the chance of that is at most {percent(bound)}."
    elif not row["validation_violations"]:
        yield "That puts no bound on the chance of it."
    if (coverage := row.get("coverage", math.nan)) < 1:
        yield (
            f"Only {percent(coverage)} of the starts drawn were feasible and rolled out, and the "
            "bound counts the others as broken."
        )
    if unfinished := row["validation_unfinished"]:
        yield f"{unfinished:,} ran out of steps, and the bound counts them as broken."
    if fallbacks := row["validation_fallbacks"]:
        yield f"{fallbacks:,} step(s) took a best effort."
    if row.get("validation_outside_W"):
        yield f"{percent(row['residuals_outside'])} of the residuals lay outside W."


def _target(row: _Row, problem: Problem) -> str:
    risk = f"{problem.learning.risk:g}"
    if row["risk_met"]:
        return f"The risk target is shown: that chance is under {risk}, for that plant and span."
    if row["withdrawn"] and row["violation_probability_high"] <= problem.learning.risk:
        return f"The risk target of {risk} is withdrawn, on the evidence against it."
    return f"The risk target of {risk} is not shown."


def _says_something(bound: float) -> bool:
    """Whether an upper bound on a chance prints as less than 100%."""
    return bound < 1 and percent(bound) != percent(1)
