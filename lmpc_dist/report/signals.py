"""The signals that a report can plot over time, from stored roll-outs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lmpc_dist.api.results import Run
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names
from lmpc_dist.plant import sets
from lmpc_dist.plant.signals import Signal, signals


@dataclass(frozen=True)
class Channel:
    """One entry of a signal."""

    signal: Signal
    index: int

    @property
    def limits(self) -> list[float]:
        """The finite ones. A limit that couples several entries counts by its extremes."""
        if self.signal.limits is None:
            return []
        ends = sets.bounds(self.signal.key, self.signal.limits)
        return [end[self.index] for end in ends if np.isfinite(end[self.index])]

    def repeats_a_state(self, n: int) -> bool:
        """Whether it is an output with no limit, and nothing but one of the states."""
        row = self.signal.matrix[self.index]
        is_state = np.count_nonzero(row) == 1 and row[:n].sum() == 1
        return self.signal.name == "output" and bool(is_state) and not self.limits

    def at_target(self, run: Run) -> float:
        return float(self.signal.at(run.target, run.target_input)[self.index])

    def values(self, run: Run, rollouts: pd.DataFrame) -> Array:
        """NaN in a roll-out's last row, if it needs the input there."""
        (n, d), row = run.problem.system.sizes, self.signal.matrix[self.index]
        states, inputs = rollouts[names("x", n)].to_numpy(), rollouts[names("u", d)].to_numpy()
        is_first = (rollouts["step"] == 0).to_numpy()[:, None]
        last_inputs = np.where(is_first, run.target_input, np.roll(inputs, 1, axis=0))
        columns = np.hstack([states, last_inputs[:, : len(row) - n - d], inputs])
        used = row != 0
        values: Array = columns[:, used] @ row[used]
        return values


def channels(run: Run) -> dict[str, Channel]:
    """By column: x1.., u1.., and y1.. and du1.. if the problem has outputs and rates."""
    return {
        column: Channel(signal, index)
        for signal in signals(run.problem).values()
        for index, column in enumerate(names(signal.symbol, len(signal.matrix)))
    }
