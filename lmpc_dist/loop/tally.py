"""Counts and costs of roll-outs, which add up across blocks."""

from dataclasses import asdict, dataclass, field

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.tables import names, to_table
from lmpc_dist.loop.rollouts import Rollouts

_MOST_FAILED = 100  # whose numbers are remembered


@dataclass(kw_only=True)
class StartTally:
    """Counts and costs with an entry for each start. Costs are of the finished roll-outs."""

    rollouts: Indices
    failed: Indices  # by breaking a constraint or running out of steps
    cost_sum: Array
    cost_max: Array

    @classmethod
    def empty(cls, starts: int) -> "StartTally":
        return cls(
            rollouts=np.zeros(starts, dtype=np.intp),
            failed=np.zeros(starts, dtype=np.intp),
            cost_sum=np.zeros(starts),
            cost_max=np.full(starts, -np.inf),
        )

    def add_rollouts(self, batch: Rollouts) -> None:
        count, failed = len(self.rollouts), np.isnan(batch.costs)
        if count == 1 and not failed.any():  # the usual case, for which grouping is slow
            self.rollouts += len(failed)
            self.cost_sum += batch.costs.sum()
            self.cost_max = np.maximum(self.cost_max, batch.costs.max())
            return
        starts, costs = batch.starts[~failed], batch.costs[~failed]
        self.rollouts += np.bincount(batch.starts, minlength=count)
        self.failed += np.bincount(batch.starts[failed], minlength=count)
        self.cost_sum += np.bincount(starts, costs, minlength=count)
        np.maximum.at(self.cost_max, starts, costs)

    def to_table(self) -> pa.Table:
        return to_table(asdict(self))

    def add_table(self, table: pa.Table) -> None:
        self.rollouts += table["rollouts"].to_numpy()
        self.failed += table["failed"].to_numpy()
        self.cost_sum += table["cost_sum"].to_numpy()
        self.cost_max = np.maximum(self.cost_max, table["cost_max"].to_numpy())


@dataclass
class Tally:
    """Counts and costs of some roll-outs. Costs are of those that reached the goal set."""

    rollouts: int = 0
    steps: int = 0
    violations: int = 0
    unfinished: int = 0
    fallbacks: int = 0
    solver_failures: int = 0
    outside_W: int = 0  # steps
    cost_sum: float = 0.0
    cost_max: float = -np.inf
    costliest: int = 0
    failed: tuple[int, ...] = ()  # the first few that broke a constraint or ran out of steps

    @classmethod
    def of(cls, batch: Rollouts) -> "Tally":
        failed = np.isnan(batch.costs)
        costs = np.where(failed, -np.inf, batch.costs)
        return cls(
            rollouts=len(costs),
            steps=sum(len(step.inputs) for step in batch.steps),
            violations=batch.violations,
            unfinished=batch.unfinished,
            fallbacks=batch.fallbacks,
            solver_failures=batch.solver_failures,
            outside_W=0 if batch.outside_W is None else int(batch.outside_W.sum()),
            cost_sum=float(np.maximum(costs, 0).sum()),
            cost_max=float(costs.max()),
            costliest=int(batch.numbers[costs.argmax()]),
            failed=tuple(batch.numbers[failed][:_MOST_FAILED].tolist()),
        )

    @classmethod
    def from_table(cls, table: pa.Table) -> "Tally":
        row = {name: table[name][0].as_py() for name in table.column_names}
        failed = tuple(row.pop(name) for name in table.column_names if name.startswith("failed"))
        return cls(**row, failed=failed)

    def to_table(self) -> pa.Table:
        """One row, with a column for each field, and failed1, failed2 and so on."""
        row = asdict(self)
        row |= dict(zip(names("failed", len(self.failed)), row.pop("failed"), strict=True))
        return to_table({name: np.array([value]) for name, value in row.items()})

    def add(self, other: "Tally") -> None:
        self.rollouts += other.rollouts
        self.steps += other.steps
        self.violations += other.violations
        self.unfinished += other.unfinished
        self.fallbacks += other.fallbacks
        self.solver_failures += other.solver_failures
        self.outside_W += other.outside_W
        self.cost_sum += other.cost_sum
        self.failed = (self.failed + other.failed)[:_MOST_FAILED]
        if other.cost_max > self.cost_max:
            self.cost_max, self.costliest = other.cost_max, other.costliest

    @property
    def finished(self) -> int:
        return self.rollouts - self.violations - self.unfinished


@dataclass
class LearningTally(Tally):
    """The tally of an iteration's learning roll-outs: in all, and start by start."""

    by_start: StartTally = field(kw_only=True)


def failure_table(learning: Tally, validation: Tally) -> pa.Table:
    """The failed roll-outs' numbers. The column `validation` is 1 for those of that phase."""
    counts = len(learning.failed), len(validation.failed)
    numbers = np.array(learning.failed + validation.failed, dtype=np.int64)
    return to_table({"rollout": numbers, "validation": np.repeat([0, 1], counts)})
