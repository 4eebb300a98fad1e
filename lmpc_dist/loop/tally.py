"""Counts and costs of roll-outs, which add up across batches and blocks."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.tables import NamedArrays, packed, to_table, unpacked
from lmpc_dist.loop.rollouts import Rollouts

_MOST_FAILED = 100  # whose numbers are remembered


@dataclass
class Totals:
    """Figures that add up field by field. A field is a number, an array, or further totals."""

    # The fields that are not summed, each with the function that merges two of its values.
    merges: ClassVar[dict[str, Callable[[Any, Any], Any]]] = {}

    def add(self, other: "Totals") -> None:
        self._add_fields(asdict(other))

    def to_table(self) -> pa.Table:
        """The form in which a worker returns them."""
        return packed(asdict(self))

    def add_table(self, table: pa.Table) -> None:
        self._add_fields(unpacked(table))

    def _add_fields(self, other: NamedArrays) -> None:
        for name, theirs in other.items():
            mine = getattr(self, name)
            if isinstance(mine, Totals):
                mine._add_fields(theirs)
            else:
                theirs = np.asarray(theirs, np.asarray(mine).dtype)  # a table holds only floats
                total = np.asarray(self.merges.get(name, np.add)(mine, theirs))
                setattr(self, name, total if total.ndim else total.item())


@dataclass(kw_only=True)
class StartTally(Totals):
    """Counts and costs with an entry for each start. Costs are of the finished roll-outs."""

    merges: ClassVar = {"cost_max": np.maximum}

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


@dataclass
class Tally(Totals):
    """Counts and costs of some roll-outs. Costs are of those that reached the goal set."""

    merges: ClassVar = {
        "cost_max": np.maximum,
        "worst_iterations": np.maximum,
        "costliest": lambda mine, theirs: mine,  # which `_add_fields` has chosen by its cost
        "failed": lambda mine, theirs: np.append(mine, theirs)[:_MOST_FAILED],
    }

    rollouts: int = 0
    steps: int = 0
    violations: int = 0
    unfinished: int = 0
    fallbacks: int = 0
    solver_failures: int = 0
    following: int = 0  # this and the next: steps
    outside_W: int = 0
    worst_iterations: int = 0  # in one step, if the loop counts them
    cost_sum: float = 0.0
    cost_max: float = -np.inf
    costliest: int = 0  # a roll-out's number
    # The numbers of the first few that broke a constraint or ran out of steps.
    failed: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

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
            following=batch.following,
            worst_iterations=batch.worst_iterations,
            outside_W=0 if batch.outside_W is None else int(batch.outside_W.sum()),
            cost_sum=float(np.maximum(costs, 0).sum()),
            cost_max=float(costs.max()),
            costliest=int(batch.numbers[costs.argmax()]),
            failed=batch.numbers[failed][:_MOST_FAILED],
        )

    @property
    def finished(self) -> int:
        return self.rollouts - self.violations - self.unfinished

    def _add_fields(self, other: NamedArrays) -> None:
        if other["cost_max"] > self.cost_max:
            self.costliest = int(other["costliest"])
        super()._add_fields(other)


@dataclass
class LearningTally(Tally):
    """The tally of an iteration's learning roll-outs: in all, and start by start."""

    by_start: StartTally = field(kw_only=True)


def failure_table(learning: Tally, validation: Tally) -> pa.Table:
    """The failed roll-outs' numbers. The column `validation` is 1 for those of that phase."""
    counts = len(learning.failed), len(validation.failed)
    numbers = np.append(learning.failed, validation.failed)
    return to_table({"rollout": numbers, "validation": np.repeat([0, 1], counts)})
