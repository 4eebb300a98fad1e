"""A problem's signals one by one: their names and units, and their values in trajectories."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names
from lmpc_dist.plant.scaling import Target
from lmpc_dist.plant.signals import Signal, signals
from lmpc_dist.problem.named_signals import named_signals
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.system import System

_KINDS = {"x": "state", "u": "input", "y": "output", "du": "input"}
_COLUMN = re.compile(r"\b(x|u|y|du)(\d+)\b")


class Channel(NamedTuple):
    """One entry of a signal: a state, an input, an output or an input's rate."""

    column: str  # such as x1, u2, y1 or du2
    name: str
    unit: str  # which may be empty
    signal: Signal
    entry: int

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def function(self) -> tuple[float, ...]:
        """Its row on (z, u) and its offset, which a signal of another name may have too."""
        offsets = np.broadcast_to(self.signal.offset, len(self.signal.matrix))
        return *self.signal.matrix[self.entry], offsets[self.entry]

    def at(self, target: Target) -> float:
        return float(self.signal.at(target.state, target.input)[self.entry])

    def values(self, rollouts: pd.DataFrame, target: Target) -> Array:
        """The value in each row, shape (rows,). It is NaN where the row lacks what that takes."""
        kind, number = self.signal.name, self.entry + 1
        if kind == "input_rate":
            inputs, is_first = rollouts[f"u{number}"], rollouts["step"] == 0
            return np.asarray(inputs - inputs.shift().mask(is_first, target.input[self.entry]))
        if kind == "output" and "output1" in rollouts:  # where x and u alone do not give them
            return np.asarray(rollouts[f"output{number}"])
        row = self.signal.steady[self.entry]
        used = np.array(names("x", len(target.state)) + names("u", len(target.input)))[row != 0]
        return np.asarray(
            rollouts.reindex(columns=used).to_numpy() @ row[row != 0] + self.function[-1]
        )


def channels(problem: Problem) -> dict[str, Channel]:
    """By column: x1.., unless they are hidden; u1..; and y1.. and du1.. if there are any."""
    found = {}
    for signal in signals(problem).values():
        if signal.name != "state" or not problem.system.hides_states:
            units = getattr(problem.system, f"{_KINDS[signal.symbol]}_units")
            for entry, column in enumerate(names(signal.symbol, len(signal.matrix))):
                name, unit = named_limit(column, problem.system), units[entry] if units else ""
                unit += "/step" if unit and signal.name == "input_rate" else ""
                found[column] = Channel(column, name, unit, signal, entry)
    return found


def chosen(problem: Problem, given: list[str] | None) -> list[Channel]:
    """Those of a key `signals`. By default they are the outputs, or else the states."""
    known = {(it.signal.name, it.entry): it for it in channels(problem).values()}
    return [known[it.kind, it.entry] for it in named_signals(given, problem.system)]


def named_limit(limit: str, system: System) -> str:
    """A limit's text, with the user's names for its signals."""

    def name(column: re.Match[str]) -> str:
        given = getattr(system, f"{_KINDS[column[1]]}_names")
        text = given[int(column[2]) - 1] if given else column[0].removeprefix("d")
        return f"change of {text}" if column[1] == "du" else text

    return _COLUMN.sub(name, limit)
