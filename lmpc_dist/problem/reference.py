"""The section [reference]: the signals whose set-points change while the controller runs."""

from typing import Any

import numpy as np
from pydantic import StrictBool

from lmpc_dist import limits
from lmpc_dist.problem.named_signals import NamedSignal, named_signals, one_each
from lmpc_dist.problem.sections import Constraints
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.problem.system import System
from lmpc_dist.problem.values import Finite, KeyedError, Section, Texts, at_most


class Reference(Section):
    signals: Texts | None = None
    range: Set | None = None  # that roll-outs draw set-points from
    schedule: Finite | None = None  # rows of a time and set-points
    offset_free: StrictBool | None = None  # by default, wherever the signals are measured

    def resolved(self, system: System, constraints: Constraints | None) -> "Reference":
        tracked = named_signals(self.signals, system)
        signals = [signal.name for signal in tracked]
        given = self.range or _within_limits(tracked, constraints)
        try:
            drawn_from = given.resolved("range", len(signals))
        except KeyedError as error:
            raise KeyedError(error.key, f"{error}. {one_each(signals)}") from None
        schedule = None if self.schedule is None else _schedule(self.schedule, signals, system)
        return Reference(
            signals=signals, range=drawn_from, schedule=schedule, offset_free=self.offset_free
        )


def _within_limits(tracked: list[NamedSignal], constraints: Constraints | None) -> Set:
    """The default range: each signal's own limits, which must be a finite box."""
    ends = []
    for signal in tracked:
        allowed = getattr(constraints, signal.kind, None)
        if allowed is not None and allowed.is_box:
            ends.append([allowed.lower[signal.entry], allowed.upper[signal.entry]])
        if allowed is None or not allowed.is_box or np.isinf(ends[-1]).any():
            raise KeyedError(
                "range",
                f"is missing, and {signal.name!r} has no lower and upper limit to stand in. Give "
                "the set that set-points usually lie in",
            )
    lower, upper = np.transpose(ends)
    return Set(lower=lower, upper=upper)


def _schedule(given: Any, signals: list[str], system: System) -> list[list[float]]:
    rows = np.atleast_2d(given)
    if rows.shape[1] != 1 + len(signals):
        raise KeyedError(
            "schedule",
            f"expected rows of a time and {len(signals)} set-point(s), found rows of "
            f"{rows.shape[1]} number(s). {one_each(signals)}",
        )
    if rows[0, 0] < 0 or (np.diff(rows[:, 0]) <= 0).any():
        raise KeyedError("schedule", "expected times that rise from 0 or later. Put the time first")
    at_most("schedule", "steps", system.steps_in(rows[-1, 0]), limits.STEPS, "Use earlier times")
    return list(rows.tolist())
