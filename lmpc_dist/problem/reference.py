"""The section [reference]: the signals whose set-points change while the controller runs."""

from typing import Any, NamedTuple

import numpy as np

from lmpc_dist import limits
from lmpc_dist.geometry.tables import names
from lmpc_dist.problem.sections import Constraints
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.problem.system import System
from lmpc_dist.problem.values import Finite, KeyedError, Section, Texts, at_most, keyword, suggest


class Tracked(NamedTuple):
    """One signal that has a set-point."""

    name: str
    kind: str  # "state" or "output"
    entry: int


class Reference(Section):
    signals: Texts | None = None
    range: Set | None = None  # that roll-outs draw set-points from
    schedule: Finite | None = None  # rows of a time and set-points

    def resolved(self, system: System, constraints: Constraints | None) -> "Reference":
        tracked = self.tracked(system)
        signals = [signal.name for signal in tracked]
        given = self.range or _within_limits(tracked, constraints)
        try:
            drawn_from = given.resolved("range", len(signals))
        except KeyedError as error:
            raise KeyedError(error.key, f"{error}. {_one_each(signals)}") from None
        schedule = None if self.schedule is None else _schedule(self.schedule, signals, system)
        return Reference(signals=signals, range=drawn_from, schedule=schedule)

    def tracked(self, system: System) -> list[Tracked]:
        """The signals that are named. By default they are the outputs, or else the states."""
        states = _known("state", "x", system.sizes[0], system.state_names)
        outputs = _known("output", "y", system.outputs, system.output_names)
        if self.signals is None:
            return _default(outputs, system.outputs) or _default(states, system.sizes[0])
        if not self.signals:
            raise KeyedError("signals", "expected the name of a state or an output, found none")
        found = [_find(name, outputs + states) for name in self.signals]
        for position, signal in enumerate(found):
            if any(other[1:] == signal[1:] for other in found[:position]):
                raise KeyedError("signals", f"{signal.name!r} is named twice. Leave one out")
        return found


def _known(kind: str, letter: str, count: int, given: list[str] | None) -> list[Tracked]:
    """Each signal of a kind by its own name, and then each by its number."""
    forms = given or [], names(letter, count)
    return [Tracked(name, kind, entry) for form in forms for entry, name in enumerate(form)]


def _default(known: list[Tracked], count: int) -> list[Tracked]:
    """All signals of a kind, by their own names if those tell them apart."""
    is_distinct = len({signal.name for signal in known[:count]}) == count
    return known[:count] if is_distinct else known[count:]


def _find(name: str, known: list[Tracked]) -> Tracked:
    """The signal of that name. An exact match wins, and an output wins over a state."""
    exact = [signal for signal in known if signal.name == name]
    matches = exact or [signal for signal in known if keyword(signal.name) == keyword(name)]
    if not matches:
        valid = dict.fromkeys(signal.name for signal in known)
        raise KeyedError(
            "signals", f"no state or output is called {name!r}. {suggest(name, valid)}"
        )
    if len({signal.entry for signal in matches if signal.kind == matches[0].kind}) > 1:
        raise KeyedError(
            "signals", f"several signals are called {name!r}. Give its number, such as x1 or y1"
        )
    return matches[0]


def _within_limits(tracked: list[Tracked], constraints: Constraints | None) -> Set:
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
            f"{rows.shape[1]} number(s). {_one_each(signals)}",
        )
    if rows[0, 0] < 0 or (np.diff(rows[:, 0]) <= 0).any():
        raise KeyedError("schedule", "expected times that rise from 0 or later. Put the time first")
    at_most("schedule", "steps", system.steps_in(rows[-1, 0]), limits.STEPS, "Use earlier times")
    return list(rows.tolist())


def _one_each(signals: list[str]) -> str:
    return f"Give one for each of {', '.join(map(repr, signals))}"
