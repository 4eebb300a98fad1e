"""What the header says of the signals, and of what the run did and did not show."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmpc_dist.codegen.c_text import quoted
from lmpc_dist.codegen.precision import DOUBLE, Precision
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage import validations
from lmpc_dist.text import number, percent

_Row = Mapping[str, Any]
_DIGITS = 10


@dataclass(frozen=True, kw_only=True)
class Facts:
    """Users' text in these is already quoted."""

    name: str
    method: str
    iteration: int
    period: str | None
    signals: list[str]  # lines
    claims: list[str]  # paragraphs

    @classmethod
    def of(cls, stored: StoredRun, iteration: int, precision: Precision) -> "Facts":
        problem, target = stored.directory.problem, stored.method.model.scaling.target
        period, unit = problem.system.sampling_time, problem.system.time_unit
        unit = quoted(unit) if unit else "s"
        return cls(
            name=quoted(problem.name),
            method=problem.learning.method,
            iteration=iteration,
            period=None if period is None else f"{number(period, _DIGITS)} {unit}",
            signals=[
                *_signals(problem, "state", "x", target.state),
                *_signals(problem, "input", "u", target.input),
            ],
            claims=list(_claims(stored, iteration, precision)),
        )


def _signals(problem: Problem, kind: str, symbol: str, target: Array) -> Iterator[str]:
    names, units = (getattr(problem.system, f"{kind}_{key}") for key in ("names", "units"))
    limits, rate = getattr(problem.constraints, kind), problem.constraints.input_rate
    for index, value in enumerate(target):
        label = f"{symbol}[{index}]"
        label += f" {quoted(names[index])}" if names else ""
        label += f" in {quoted(units[index])}" if units else ""
        parts = [f"target {number(value, _DIGITS)}", *_limits("limits", limits, index)]
        if kind == "input":
            parts += _limits("change in a step", rate, index)
        yield f"{label}: {', '.join(parts)}"


def _limits(what: str, limits: Set | None, index: int) -> list[str]:
    if limits is None or limits.is_everything:
        return []
    if not limits.is_box:
        return [f"{what} in a polytope"]
    ends = np.array([limits.lower, limits.upper])[:, index]
    if all(map(math.isinf, ends)):
        return []
    return [f"{what} {number(ends[0], _DIGITS)} to {number(ends[1], _DIGITS)}"]


def _claims(stored: StoredRun, iteration: int, precision: Precision) -> Iterator[str]:
    # The controller was built on the iteration before, and has run in its own.
    rows = [row for row in stored.directory.rows() if 0 <= iteration - row["iteration"] <= 1]
    yield _guarantee(rows)
    if rows[-1]["iteration"] != iteration:
        yield "This controller has not run in any iteration, so the run has not validated it."
    else:
        yield from _roll_outs(rows[-1], stored)
    later = validations.read_all(stored.directory.path).to_dict("records")
    if later := [row for row in later if row["iteration"] == iteration]:
        broken, count = (
            sum(row[key] for row in later) for key in ("validation_violations", "validation")
        )
        yield (
            f"In {len(later)} later validation(s), {broken:,} of {count:,} roll-outs broke a "
            "constraint. The run's report says what each of them tried."
        )
    if precision is not DOUBLE:
        yield (
            "The run was in double precision. Nothing above allows for the rounding of single "
            "precision, by which a limit that the controller rides can be slightly exceeded."
        )


def _guarantee(rows: list[dict[str, Any]]) -> str:
    if all(row["certified"] for row in rows):
        return (
            "Certified, by a floating-point check and not a formal proof: from a state with the "
            "status OPTIMAL the problem stays feasible, and no constraint is ever broken. That "
            "assumes that the model is exact, that disturbances stay in W, and that the state is "
            "measured exactly and without delay."
        )
    if not math.isnan(rows[-1]["room_used"]):
        reason = "W is estimated from residuals, and the plant may go beyond it"
    elif rows[-1]["left_W"]:
        reason = "a simulator's residuals have left W"
    elif all(math.isnan(row["bellman_residual"]) for row in rows):
        reason = "a safe set that is learned from samples need not be invariant"
    else:
        reason = "the certificate's check failed"
    return f"NOT certified: {reason}. It can lose feasibility and break a constraint."


def _roll_outs(row: _Row, stored: StoredRun) -> Iterator[str]:
    plant = "the linear model" if stored.directory.problem.task.simulator is None else "a simulator"
    yield (
        f"On {plant}, {row['violations']:,} of its {row['rollouts']:,} learning roll-outs broke a "
        "constraint."
    )
    bound = row["violation_probability_high"]
    if row["certified"] and stored.method.wording.certified_validation:
        yield f"{stored.method.wording.certified_validation} That is not this controller."
    elif not math.isnan(bound):
        yield (
            f"In validation, {row['validation_violations']:,} of {row['validation']:,} fresh "
            "roll-outs broke one. With 95% confidence the chance of that is at most "
            f"{percent(bound)}, for the run's own starts and distribution."
        )
    else:
        yield "Validation gave no figure for its risk."
    if row["coverage"] < 1:
        yield (
            f"It has a safe input at only {percent(row['coverage'])} of the starts that were drawn "
            "from task.region. The risk figure counts the others as broken."
        )
    if fallbacks := row["fallbacks"] + row["validation_fallbacks"]:
        yield (
            f"At {fallbacks:,} of their steps there was no optimal input. The best effort of this "
            "code is not the same as Python's there, so its risk may differ."
        )
