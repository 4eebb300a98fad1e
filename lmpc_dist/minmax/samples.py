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
from lmpc_dist.geometry.arrays import Array, Indices, Mask, Moments, are_copies, moments
from lmpc_dist.geometry.convex_function import LowerHull
from lmpc_dist.geometry.sieve import Sieve
from lmpc_dist.geometry.tables import NamedArrays, Tables, packed, unpacked
from lmpc_dist.loop.rollouts import Rollouts
from lmpc_dist.loop.simulator import Simulator

_WAITING = 1000  # points that are worth a sieve, or a tighter one


@dataclass
class StepSample:
    """The states of one time step, each with its cost-to-go as a last coordinate."""

    moments: Moments = field(default_factory=lambda: Moments(0, np.zeros(1), np.zeros(1)))
    _parts: list[tuple[Array, Indices]] = field(default_factory=list)
    _waiting: int = 0  # points added since the last hull
    _sieve: Sieve | None = None

    def add(self, more: Moments, states: Array, costs: Array, rollouts: Indices) -> None:
        """Adds roll-outs: the moments of them all, and at least those on their upper hull."""
        self.moments = self.moments.merged(more)
        self.add_points(states, costs, rollouts)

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
                samples[time].add(moments(states, costs), states, costs, numbers)

    def to_tables(self) -> Tables:
        """A worker's result, in internal units: each sample's moments and points, by start.step."""
        arrays: NamedArrays = {}
        for start, samples in enumerate(self.by_start):
            for time, step in samples.items():
                # What a pilot's sieve has left is too little to be worth a hull before the merge.
                points, numbers = step.candidates() if self.pilot else step.extremes()
                arrays[f"{start}.{time}"] = {**vars(step.moments), "x": points, "rollout": numbers}
        return {"samples": packed(arrays)}

    def add_tables(self, tables: Tables) -> None:
        for start, samples in unpacked(tables["samples"]).items():
            for time, step in samples.items():
                more = Moments(int(step["count"]), step["mean"], step["comoments"])
                points, numbers = step["x"], step["rollout"].astype(np.intp)
                sample = self.by_start[int(start)][int(time)]
                sample.add(more, points[:, :-1], points[:, -1].copy(), numbers)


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
