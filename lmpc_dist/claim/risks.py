"""What the roll-outs of one controller measured, in words."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from lmpc_dist.claim.conditions import Conditions, is_later, named_plant
from lmpc_dist.learning.method import Wording
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import percent

_Row = Mapping[str, Any]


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
