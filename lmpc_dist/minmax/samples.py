"""What a step's hull and hyperplane need from any number of roll-outs, in a mergeable form.

The fit's objective needs only the mean and the co-moments of (x, cost-to-go). Its constraints, and
the hull of x, need only the upper hull of (x, cost-to-go). The hull of a union is the hull of the
hulls, so blocks are reduced where they are simulated and merged anywhere.
"""

from collections import defaultdict
from collections.abc import Iterable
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
    _waiting: int = 0
    _sieve: Sieve | None = None

    def add_moments(self, count: int, mean: Array, comoments: Array) -> None:
        """The pairwise update of Chan, Golub and LeVeque, which does not cancel."""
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

    def head_start(self) -> "StepSample":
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


@dataclass
class Sample:
    """One start's roll-outs in an iteration, or in a block of it, for a plant of n states."""

    n: int
    steps: dict[int, StepSample] = field(default_factory=lambda: defaultdict(StepSample))
    pilot: "Sample | None" = None  # other roll-outs of the same iteration

    def add_rollouts(self, batch: Rollouts, chosen: Mask | None = None) -> None:
        """Of the `chosen` roll-outs, those that reached the goal set count, until they did."""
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
                if self.pilot and time in self.pilot.steps and time not in self.steps:
                    self.steps[time] = self.pilot.steps[time].head_start()
                self.steps[time].add_moments(len(costs), *moments(states, costs))
                self.steps[time].add_points(states, costs, numbers)

    def to_tables(self) -> Tables:
        """What a worker returns, in internal units; nothing if no roll-out finished.

        `extremes` has step, rollout, x1.. and cost_to_go. `moments` has a row for each step, with
        step, count, and the mean1.. and comoment1.. of (x, cost_to_go).
        """
        if not self.steps:
            return {}
        times, steps = np.array(list(self.steps)), list(self.steps.values())
        # What a pilot's sieve has left is too little to be worth a hull before it is merged.
        is_thinned = self.pilot is not None and bool(self.pilot.steps)
        found = [step.candidates() if is_thinned else step.extremes() for step in steps]
        parts, rollouts = zip(*found, strict=True)
        points = np.vstack(parts)
        extremes = {
            "step": np.repeat(times, [len(part) for part in rollouts]),
            "rollout": np.concatenate(rollouts),
            **numbered("x", points[:, :-1]),
            "cost_to_go": points[:, -1],
        }
        sums = {
            "step": times,
            "count": np.array([step.count for step in steps]),
            **numbered("mean", np.array([step.mean for step in steps])),
            **numbered("comoment", np.array([step.comoments.ravel() for step in steps])),
        }
        return {"extremes": to_table(extremes), "moments": to_table(sums)}

    def add_tables(self, tables: Tables) -> None:
        if not tables:
            return
        extremes, sums, size = tables["extremes"], tables["moments"], self.n + 1
        states = to_matrix(extremes, names("x", self.n))
        times, rollouts, costs = (
            extremes[name].to_numpy() for name in ("step", "rollout", "cost_to_go")
        )
        counts, means = sums["count"].to_pylist(), to_matrix(sums, names("mean", size))
        comoments = to_matrix(sums, names("comoment", size**2)).reshape(-1, size, size)
        for row, time in enumerate(sums["step"].to_pylist()):
            step, here = self.steps[time], times == time
            step.add_moments(counts[row], means[row], comoments[row])
            step.add_points(states[here], costs[here], rollouts[here])


@dataclass(frozen=True)
class Samples:
    """A sample for each start, since each has hulls and hyperplanes of its own."""

    by_start: list[Sample]

    @classmethod
    def empty(cls, n: int, starts: int) -> "Samples":
        return cls([Sample(n) for _ in range(starts)])

    def following(self) -> "Samples":
        """Empty ones, with these as their pilots."""
        return Samples([Sample(pilot.n, pilot=pilot) for pilot in self.by_start])

    def add_rollouts(self, batch: Rollouts) -> None:
        for start, sample in enumerate(self.by_start):
            sample.add_rollouts(batch, batch.starts == start if len(self.by_start) > 1 else None)

    def to_tables(self) -> Tables:
        """Each sample's, with its start's number before their names."""
        return {
            f"{start}/{name}": table
            for start, sample in enumerate(self.by_start)
            for name, table in sample.to_tables().items()
        }

    def add_tables(self, tables: Tables) -> None:
        parts: dict[int, Tables] = defaultdict(dict)
        for key, table in tables.items():
            start, name = key.split("/")
            parts[int(start)][name] = table
        for number, part in parts.items():
            self.by_start[number].add_tables(part)


@dataclass(frozen=True)
class BlockReducer:
    """Runs on a worker, and turns the batches of one block into tables."""

    simulator: Simulator
    key: int
    pilot_size: int

    @cached_property
    def _pilot(self) -> Samples:
        """The iteration's first roll-outs, which each worker simulates once more for itself.

        Their hulls let every block discard most interior points unseen.
        """
        samples = Samples.empty(self.simulator.controller.model.n, self.simulator.starts.count)
        for batch in self.simulator.batches(self.key, range(self.pilot_size)):
            samples.add_rollouts(batch)
        return samples

    def __call__(self, batches: Iterable[Rollouts]) -> Tables:
        samples = self._pilot.following()
        for batch in batches:
            samples.add_rollouts(batch)
        return samples.to_tables()
