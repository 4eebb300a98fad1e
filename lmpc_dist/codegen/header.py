"""What the header says of the signals, and the controller's claim."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lmpc_dist.codegen.c_text import quoted
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.scaling import Target
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.text import number

_DIGITS = 10


@dataclass(frozen=True, kw_only=True)
class Facts:
    """The words of the header's comment, with users' text made harmless there."""

    name: str
    method: str
    iteration: int
    period: str | None
    signals: list[str]  # lines
    paragraphs: list[str]  # of the claim

    @classmethod
    def of(
        cls, problem: Problem, target: Target, iteration: int, claim: Iterable[tuple[str, str]]
    ) -> "Facts":
        """`claim` has a label and a text for each of its paragraphs."""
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
            paragraphs=[f"{label}: {quoted(text)[1:-1]}" for label, text in claim],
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
