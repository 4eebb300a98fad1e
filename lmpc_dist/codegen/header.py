"""What the header says of the signals, and the controller's claim."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lmpc_dist.claim.claim import Claim
from lmpc_dist.codegen.c_text import quoted
from lmpc_dist.codegen.precision import SINGLE, Precision
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.text import number

_DIGITS = 10


@dataclass(frozen=True, kw_only=True)
class Facts:
    """Users' text is already quoted, but in the claim itself."""

    name: str
    method: str
    iteration: int
    period: str | None
    signals: list[str]  # lines
    claim: Claim

    @classmethod
    def of(cls, stored: StoredRun, iteration: int, precision: Precision) -> "Facts":
        problem, target = stored.directory.problem, stored.method.model.scaling.target
        period, unit = problem.system.sampling_time, problem.system.time_unit
        unit = quoted(unit) if unit else "s"
        claim = Claim.of(stored, iteration)
        return cls(
            name=quoted(problem.name),
            method=problem.learning.method,
            iteration=iteration,
            period=None if period is None else f"{number(period, _DIGITS)} {unit}",
            signals=[
                *_signals(problem, "state", "x", target.state),
                *_signals(problem, "input", "u", target.input),
            ],
            claim=claim.in_single_precision() if precision is SINGLE else claim,
        )

    @property
    def paragraphs(self) -> list[str]:
        """The claim's, made harmless inside a comment."""
        return [f"{label}: {quoted(text)[1:-1]}" for label, text in self.claim.paragraphs()]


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
