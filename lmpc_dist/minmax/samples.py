"""What a step's hull and hyperplane need from any number of roll-outs, in a mergeable form.

The fit's objective needs only the mean and the co-moments of (x, cost-to-go). Its constraints, and
the hull of x, need only the upper hull of (x, cost-to-go). The hull of a union is the hull of the
hulls, so blocks are reduced where they are simulated and merged anywhere.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lmpc_dist import dimensions
from lmpc_dist.geometry.arrays import Array, Indices, Mask, are_copies, moments
from lmpc_dist.geometry.convex_function import LowerHull
from lmpc_dist.geometry.sieve import Sieve
from lmpc_dist.geometry.tables import Tables, names, numbered, to_matrix, to_table
from lmpc_dist.loop.rollouts import Rollouts
from lmpc_dist.loop.simulator import Simulator

_WAITING = 1000  # points that are worth a sieve, or a tighter one


@dataclass
class StepSample:
    """The states of one time step, each with its cost-to-go as a last coordinate."""

    count: int = 0
    mean: Array = field(default_factory=lambda: np.zeros(1))
    comoments: Array = field(default_factory=lambda: np.zeros(1))
    _parts: list[tuple[Array, Indices]] = field(default_factory=list)
    _waiting: int = 0  # points added since the last hull
    _sieve: Sieve | None = None

    def add_moments(self, count: int, mean: Array, comoments: Array) -> None:
        """Merge in other moments, by Chan, Golub and LeVeque's update, which does not cancel."""
        shift, share = mean - self.mean, count / (self.count + count)
        self.comoments = self.comoments + comoments + np.outer(shift, shift) * self.count * share
        self.mean, self.count = self.mean + shift * share, self.count + count

    def add_points(self, states: Array, costs: Array, rollouts: Indices) -> None:
        if are_copies(states):
            costliest = [costs.argmax()]
            states, costs, rollouts = states[costliest], costs[costliest], rollouts[costliest]
        may_sieve = states.shape[1] <= dimensions.SIEVE
        if may_sieve and self._sieve is None and len(costs) > 2 * _WAITING:
            first, rest = slice(_WAITING), slice(_WAITING, None)
            self.add_points(states[first], costs[first], rollouts[first])
            states, costs, rollouts = states[rest], costs[rest], rollouts[rest]
        if self._sieve is not None:
            kept = self._sieve.survivors(states, -costs)
            states, costs, rollouts = states[kept], costs[kept], rollouts[kept]
        self._parts.append((np.column_stack([states, costs]), rollouts))
        self._waiting += len(costs)
        if self._waiting >= max(_WAITING, len(self._parts[0][1]) if self._sieve else 0):
            self._compact(with_sieve=True)

    def with_same_hull(self) -> "StepSample":
        """An empty sample that knows this one's hull, and so discards most points unseen."""
        if self._waiting or self._sieve is None:
            self._compact(with_sieve=True)
        return StepSample(_parts=list(self._parts), _sieve=self._sieve)

    def extremes(self) -> tuple[Array, Indices]:
        """The vertices (x, cost-to-go) of the upper hull, and their roll-outs."""
        if self._waiting:
            self._compact(with_sieve=False)
        return self._parts[0]

    def candidates(self) -> tuple[Array, Indices]:
        """The `extremes`, and any other points that a sieve has let through."""
        return self._joined() if self._sieve else self.extremes()

    def _joined(self) -> tuple[Array, Indices]:
        points, rollouts = zip(*self._parts, strict=True)
        return np.concatenate(points), np.concatenate(rollouts)

    def _compact(self, with_sieve: bool) -> None:
        points, rollouts = self._joined()
        n = points.shape[1] - 1
        if n <= dimensions.STEP_HULLS:
            upper = LowerHull.of(points[:, :-1], -points[:, -1])
            points, rollouts = points[upper.vertices], rollouts[upper.vertices]
            if with_sieve and n <= dimensions.SIEVE:
                self._sieve = Sieve.of(points[:, :-1], upper.planes)
        self._parts, self._waiting = [(points, rollouts)], 0


@dataclass(frozen=True)
class Samples:
    """The roll-outs of an iteration, or of a block of it: a sample for each start and time step."""

    n: int  # states
    by_start: list[defaultdict[int, StepSample]]
    pilot: "Samples | None" = None  # other roll-outs of the same iteration

    @classmethod
    def empty(cls, n: int, starts: int, pilot: "Samples | None" = None) -> "Samples":
        return cls(n, [defaultdict(StepSample) for _ in range(starts)], pilot)

    def add_rollouts(self, batch: Rollouts) -> None:
        for start, samples in enumerate(self.by_start):
            chosen = batch.starts == start if len(self.by_start) > 1 else None
            pilots = self.pilot.by_start[start] if self.pilot else {}
            for time, states, costs, numbers in _usable(batch, chosen):
                if time in pilots and time not in samples:
                    samples[time] = pilots[time].with_same_hull()
                samples[time].add_moments(len(costs), *moments(states, costs))
                samples[time].add_points(states, costs, numbers)

    def to_tables(self) -> Tables:
        """What a worker returns, in internal units; nothing if no roll-out finished.

        `moments` has a row for each sample, with the mean1.. and comoment1.. of (x, cost-to-go) and
        the number of its `rows` in `extremes`. Those have rollout, and x1.. ending in cost-to-go.
        """
        keys = [(start, time) for start, samples in enumerate(self.by_start) for time in samples]
        if not keys:
            return {}
        steps = [self.by_start[start][time] for start, time in keys]
        # What a pilot's sieve has left is too little to be worth a hull before it is merged.
        found = [step.candidates() if self.pilot else step.extremes() for step in steps]
        points, rollouts = zip(*found, strict=True)
        sums = {
            **dict(zip(("start", "step"), np.array(keys).T, strict=True)),
            "count": np.array([step.count for step in steps]),
            "rows": np.array(list(map(len, rollouts))),
            **numbered("mean", np.array([step.mean for step in steps])),
            **numbered("comoment", np.array([step.comoments.ravel() for step in steps])),
        }
        extremes = {"rollout": np.concatenate(rollouts), **numbered("x", np.vstack(points))}
        return {"moments": to_table(sums), "extremes": to_table(extremes)}

    def add_tables(self, tables: Tables) -> None:
        if not tables:
            return
        extremes, sums, size, end = tables["extremes"], tables["moments"], self.n + 1, 0
        points, rollouts = to_matrix(extremes, names("x", size)), extremes["rollout"].to_numpy()
        means = to_matrix(sums, names("mean", size))
        comoments = to_matrix(sums, names("comoment", size**2)).reshape(-1, size, size)
        for index, row in enumerate(sums.select(["start", "step", "count", "rows"]).to_pylist()):
            step, rows = self.by_start[row["start"]][row["step"]], slice(end, end + row["rows"])
            step.add_moments(row["count"], means[index], comoments[index])
            step.add_points(points[rows, :-1], points[rows, -1].copy(), rollouts[rows])
            end = rows.stop


def _usable(batch: Rollouts, chosen: Mask | None) -> Iterator[tuple[int, Array, Array, Indices]]:
    """Each time, with the states, costs-to-go and numbers of the `chosen` roll-outs, or of all.

    Only those that reached the goal set count, and only until they did.
    """
    is_selective = batch.violations or batch.unfinished or chosen is not None
    for time, step in enumerate(batch.steps):
        states, costs, numbers = step.states, step.costs_to_go, batch.numbers
        if len(costs) < len(numbers):
            numbers = numbers[step.members]
        if is_selective or batch.arrivals is not None:
            used = ~np.isnan(costs)
            if chosen is not None:
                used &= chosen[step.members]
            if batch.arrivals is not None:
                used &= time <= batch.arrivals[step.members]
            states, costs, numbers = states[used], costs[used], numbers[used]
        if len(costs):
            yield time, states, costs, numbers


@dataclass(frozen=True)
class BlockReducer:
    """Runs on a worker, and turns the batches of one block into tables."""

    simulator: Simulator
    key: int
    pilot_size: int

    def __call__(self, batches: Iterable[Rollouts]) -> Tables:
        return self._reduced(batches, self._pilot if self.pilot_size else None).to_tables()

    @cached_property
    def _pilot(self) -> Samples:
        """The iteration's first roll-outs, which each worker simulates once more for itself.

        Their hulls let every block discard most interior points unseen.
        """
        return self._reduced(self.simulator.batches(self.key, range(self.pilot_size)), None)

    def _reduced(self, batches: Iterable[Rollouts], pilot: Samples | None) -> Samples:
        n, starts = self.simulator.controller.model.n, self.simulator.starts.count
        samples = Samples.empty(n, starts, pilot)
        for batch in batches:
            samples.add_rollouts(batch)
        return samples
