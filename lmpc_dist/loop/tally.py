"""Counts, costs and extremes of roll-outs, which add up across batches and blocks."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.arrays import Array, Indices, add_product, columns, positions, take
from lmpc_dist.geometry.tables import NamedArrays, names, packed, to_table, unpacked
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
        "clearances": np.fmin,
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
    clearances: Array | float = np.nan  # as `_clearances` gives them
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
            clearances=_clearances(batch) if batch.limits else np.nan,
        )

    @property
    def finished(self) -> int:
        return self.rollouts - self.violations - self.unfinished

    def clearance_figures(self, prefix: str = "clearance") -> dict[str, float]:
        """A stored entry for each limit, if any roll-out ran."""
        values = np.ravel(self.clearances).tolist() if np.ndim(self.clearances) else []
        return dict(zip(names(prefix, len(values)), values, strict=True))

    def _add_fields(self, other: NamedArrays) -> None:
        if other["cost_max"] > self.cost_max:
            self.costliest = int(other["costliest"])
        super()._add_fields(other)


def _clearances(batch: Rollouts) -> Array:
    """The least room that any sample left to each limit, shape (limits,).

    It is in the user's units of the limited signal, and negative beyond the limit.
    """
    rows, n = np.array([limit.row for limit in batch.limits]), batch.steps[0].states.shape[1]
    on_states, on_inputs = rows[:, :n].any(axis=1), rows[:, n:].any(axis=1)
    peaks, mixed = np.empty(len(rows)), on_states & on_inputs
    peaks[~on_inputs] = _peaks(rows[~on_inputs, :n], (step.states for step in batch.steps))
    peaks[~on_states] = _peaks(rows[~on_states, n:], (step.inputs for step in batch.steps))
    pairs = (
        np.vstack([take(it.states, positions(it.moving)).T, it.inputs.T]).T for it in batch.steps
    )
    peaks[mixed] = _peaks(rows[mixed], pairs)
    bounds, sizes = np.array([(it.bound, np.abs(it.weights).max()) for it in batch.limits]).T
    return np.asarray((bounds - peaks) / sizes)


def _peaks(rows: Array, batches: Iterable[Array]) -> Array:
    """The largest row @ point over batches of points, for each row, or NaN if there is none."""
    peaks, (low, high) = np.empty(len(rows)), np.full((2, rows.shape[1]), np.nan)
    coupled = np.count_nonzero(rows, axis=1) > 1  # the others need only each entry's range
    dense, zeros, highest = rows[coupled], np.zeros(coupled.sum()), np.full(coupled.sum(), np.nan)
    for points in filter(len, batches if len(rows) else ()):
        if len(dense) < len(rows):
            entries = columns(points)
            low, high = np.fmin(low, entries.min(axis=1)), np.fmax(high, entries.max(axis=1))
        if len(dense):
            highest = np.fmax(highest, add_product(zeros, dense, points).max(axis=0))
    which, entry = np.nonzero(rows * ~coupled[:, None])
    peaks[which] = np.fmax(*(rows[which, entry] * end[entry] for end in (low, high)))
    peaks[coupled] = highest
    return peaks


@dataclass
class LearningTally(Tally):
    """The tally of an iteration's learning roll-outs: in all, and start by start."""

    by_start: StartTally = field(kw_only=True)


def failure_table(learning: Tally, validation: Tally) -> pa.Table:
    """The failed roll-outs' numbers. The column `validation` is 1 for those of that phase."""
    counts = len(learning.failed), len(validation.failed)
    numbers = np.append(learning.failed, validation.failed)
    return to_table({"rollout": numbers, "validation": np.repeat([0, 1], counts)})
