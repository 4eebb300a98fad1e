"""How well the target is held by roll-outs that go on after they have reached the goal set."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names, to_table
from lmpc_dist.learning import risk
from lmpc_dist.model.scaling import Scaling
from lmpc_dist.simulation.rollouts import Rollouts


@dataclass
class Settling:
    """It adds up across blocks."""

    arrived: int = 0
    strayed: int = 0  # those that left the goal set again, or broke a limit after reaching it
    finished: int = 0
    final_sum: Array | float = 0.0  # of the last states of those
    final_worst: Array | float = 0.0  # the furthest that each entry of one lay from the target

    def add_rollouts(self, batch: Rollouts) -> None:
        if batch.arrivals is None or batch.strayed is None:
            return
        arrived, finals = np.isfinite(batch.arrivals), batch.final_states
        self.arrived += int(arrived.sum())
        self.strayed += int((batch.strayed | (arrived & np.isnan(batch.costs))).sum())
        self.finished += len(finals)
        self.final_sum = self.final_sum + finals.sum(axis=0)
        self.final_worst = np.maximum(self.final_worst, np.abs(finals).max(axis=0, initial=0))

    def to_table(self) -> pa.Table:
        """A row for each state. The counts are the same in all of them."""
        columns = np.broadcast_arrays(*map(np.atleast_1d, vars(self).values()))
        return to_table(dict(zip(vars(self), columns, strict=True)))

    def add_table(self, table: pa.Table) -> None:
        self.arrived += table["arrived"][0].as_py()
        self.strayed += table["strayed"][0].as_py()
        self.finished += table["finished"][0].as_py()
        self.final_sum = self.final_sum + table["final_sum"].to_numpy()
        self.final_worst = np.maximum(self.final_worst, table["final_worst"].to_numpy())

    def figures(self, scaling: Scaling) -> dict[str, float]:
        """Columns of the summary, in the user's units. They are NaN if nothing settled."""
        n, units = scaling.n, scaling.state if self.finished else scaling.state * np.nan
        means, worst = self.final_sum * units / max(self.finished, 1), self.final_worst * units
        return {
            **risk.clopper_pearson(self.strayed, self.arrived).columns("goal_exit_probability"),
            **dict(zip(names("offset_x", n), means[:n].tolist(), strict=True)),
            **dict(zip(names("worst_offset_x", n), worst[:n].tolist(), strict=True)),
        }
