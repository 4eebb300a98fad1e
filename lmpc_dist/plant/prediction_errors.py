"""How far a limited signal can end from what a plan foretold. No plan has any say in that.

Where the state is measured, the error after k steps is W + Phi W + ... + Phi^(k-1) W, for
Phi = A + B K. With sensors there are two errors: e, the state less its estimate, and d, what the
estimate has strayed from the plan. The next sample has the noise v, and

    e+ = (I - L C) (A e + w) - L v,      d+ = Phi d + L (C (A e + w) + v).

The row F z + G u is then off by F e + (F + G K) d. A plan begins with d = 0, and with any e that
earlier w and v can have left. Both errors come from the same w and v and partly cancel, so they are
bounded together.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import TooManyStepsError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.maximal_invariant import dying_steps, final_margins, margins, powers
from lmpc_dist.geometry.sets import Box, ConvexSet
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.modes import mode_time
from lmpc_dist.plant.sensors import Estimator, factors

_CHUNK = 100_000  # products that are formed at once, so that they stay in the cache
_TAIL = 1e-10  # of a margin, which may be bounded roughly


@dataclass(frozen=True)
class PredictionErrors:
    """The errors of a measured state under u = K z + c.

    Rows are on (z, u), and each bounds one side of a signal.
    """

    dynamics: Dynamics
    K: Array
    W: ConvexSet

    @property
    def closed_loop(self) -> Array:
        return np.asarray(self.dynamics.A + self.dynamics.B @ self.K)

    def under_gain(self, rows: Array) -> Array:
        return np.asarray(rows @ np.vstack([np.eye(self.K.shape[1]), self.K]))

    def margins(self, rows: Array, steps: int) -> Array:
        """The most that each row can be off after 0 to `steps` steps, shape (steps + 1, rows)."""
        return margins(self.closed_loop, self.W, self.under_gain(rows), steps)

    def largest(self, rows: Array) -> Array:
        """The margins that hold for ever, shape (rows,)."""
        return final_margins(self.closed_loop, self.W, self.under_gain(rows))

    def from_rest(self, rows: Array) -> Array:
        """The room that the first plan needs, for a plant that rests at the target."""
        return self.largest(rows)

    def at_rest(self, rows: Array) -> tuple[Array, Array]:
        """The `largest`, and the room in which a rest finds new plans under steady w and v."""
        largest = self.largest(rows)
        return largest, largest

    @cached_property
    def innovation_bounds(self) -> tuple[Array, Array]:
        """H and h. A sample is as the model expects if H (y - C (A z + B u)) <= h."""
        return self.W.outer_rows


class Source(NamedTuple):
    """A cause of errors, which takes a new point of its set at each step. Its centre is known."""

    on_errors: Array  # (2 n, q): what it adds to (e, d)
    on_innovation: Array  # (p, q)
    set: ConvexSet

    @classmethod
    def of_plant(cls, estimator: Estimator, matrix: Array, points: ConvexSet) -> "Source":
        seen = estimator.sensors.C @ matrix
        return cls(np.vstack([matrix - estimator.L @ seen, estimator.L @ seen]), seen, points)

    @classmethod
    def of_reading(cls, estimator: Estimator, matrix: Array, points: ConvexSet) -> "Source":
        return cls(np.vstack([-estimator.L @ matrix, estimator.L @ matrix]), matrix, points)

    @classmethod
    def of_estimate(cls, estimator: Estimator, points: ConvexSet) -> "Source":
        identity = np.eye(len(estimator.L))
        return cls(np.vstack([-identity, identity]), np.zeros(estimator.L.T.shape), points)

    @classmethod
    def of_input(cls, B: Array, estimator: Estimator, points: ConvexSet) -> "Source":
        """An input that is not quite the plan's, though the estimator knows it."""
        return cls(np.vstack([0 * B, B]), np.zeros((estimator.L.shape[1], B.shape[1])), points)

    def support(self, directions: Array) -> Array:
        """How far from its centre the set reaches along each direction, which is the last axis."""
        if isinstance(self.set, Box):
            return np.asarray(np.abs(directions) @ (self.set.upper - self.set.lower) / 2)
        flat = directions.reshape(-1, directions.shape[-1])
        return np.reshape(self.set.support(flat) - flat @ self.set.centre, directions.shape[:-1])

    def summed_support(self, directions: Array, matrices: Array) -> Array:
        """The sum of `support` along each direction (m, n) times each of `matrices` (n, any, q)."""
        heights = directions @ matrices.reshape(len(matrices), -1)
        if not isinstance(self.set, Box):
            return np.asarray(self.support(heights.reshape(-1, *matrices.shape[1:])).sum(axis=1))
        widths = np.tile(self.set.upper - self.set.lower, matrices.shape[1])
        return np.asarray(np.abs(heights, out=heights) @ widths / 2)


@dataclass(frozen=True)
class JointErrors(PredictionErrors):
    """The errors behind sensors. The estimator expects W's centre, but plans leave it out."""

    estimator: Estimator
    sources: tuple[Source, ...]  # the disturbance, and then the errors of the readings

    @classmethod
    def of(cls, dynamics: Dynamics, K: Array, W: ConvexSet, estimator: Estimator) -> "JointErrors":
        noises = (Source.of_reading(estimator, *factors(it)) for it in estimator.sensors.errors)
        return cls(dynamics, K, W, estimator, (Source.of_plant(estimator, *factors(W)), *noises))

    def only(self, *sources: Source) -> "JointErrors":
        return replace(self, sources=sources, W=Box(*np.zeros((2, self.W.dimension))))

    @cached_property
    def motion(self) -> Array:
        """J, by which (e, d) moves on."""
        A, n = self.dynamics.A, self.W.dimension
        lasting = self.estimator.forgetting @ A
        return np.block([[lasting, np.zeros((n, n))], [A - lasting, self.closed_loop]])

    @cached_property
    def steps(self) -> int:
        """The steps after which the margins no longer change."""
        return dying_steps(self.closed_loop, tolerances.DIED_AWAY)

    def margins(self, rows: Array, steps: int) -> Array:
        n = self.W.dimension
        _require_few("the gain's response", steps, 2 * n * len(rows))
        # Each row as a function of (e, d) at the plan's start, and of what is added to them later.
        carried = powers(np.hstack([rows[:, :n], self.under_gain(rows)]), self.motion, steps + 1)
        added = carried[..., n:] @ self.W.centre
        for source in self._live:
            added += source.support(carried @ source.on_errors)
        return np.asarray(added.cumsum(axis=0) - added + self._earlier(carried[..., :n]))

    def largest(self, rows: Array) -> Array:
        return np.asarray(self.margins(rows, self.steps).max(axis=0))

    def from_rest(self, rows: Array) -> Array:
        """Noise moves the first estimate. A plan can take that out of the input, but no sooner."""
        n = self.W.dimension
        offset = np.where(rows[:, n:].any(axis=1, keepdims=True), 0, -rows[:, :n])
        return self._with_offsets(
            self.margins(rows, self.steps), offset, self.sources[1:], slice(n)
        )

    def at_rest(self, rows: Array) -> tuple[Array, Array]:
        found, strayed = self.margins(rows, self.steps), slice(self.W.dimension, None)
        wanted = self._with_offsets(found, self.under_gain(rows), self.sources, strayed)
        return found.max(axis=0), wanted

    @cached_property
    def innovation_bounds(self) -> tuple[Array, Array]:
        C = self.estimator.sensors.C
        H = np.vstack([np.eye(len(C)), -np.eye(len(C))])
        now = sum(source.support(H @ source.on_innovation) for source in self.sources)
        return H, self._earlier(H @ C @ self.dynamics.A) + now + H @ C @ self.W.centre

    @property
    def _live(self) -> list[Source]:
        return [source for source in self.sources if np.ptp(source.set.bounds, axis=0).any()]

    def _with_offsets(
        self, by_step: Array, effects: Array, steady: tuple[Source, ...], part: slice
    ) -> Array:
        """The largest of these margins, if the first estimate is off, with `effects` on the rows.

        It is off by that `part` of the (e, d) which those sources leave, each held at any point.
        """
        needed, identity = by_step.copy(), np.eye(len(self.motion))
        moved = powers(effects, self.closed_loop, self.steps + 1)
        for source in steady:
            errors = np.linalg.solve(identity - self.motion, source.on_errors)
            needed += source.support(moved @ errors[part])
        return np.asarray(needed.max(axis=0))

    def _earlier(self, directions: Array) -> Array:
        """The support of all that earlier steps can have left in e, along the last axis."""
        flat = directions.reshape(-1, directions.shape[-1])
        total, sizes = np.zeros(len(flat)), np.abs(flat).max(axis=1)
        order = np.argsort(-sizes, kind="stable")
        for source, remains in zip(self._live, self._remains, strict=True):
            # A direction that has nearly died away needs few ages, and a bound for all the others.
            lengths = np.abs(remains).sum(axis=0) @ np.ptp(source.set.bounds, axis=0)
            tails, first = np.append(lengths[::-1].cumsum()[::-1], 0), 0
            while first < len(flat):
                ages = max(int(np.argmax(sizes[order[first]] * tails <= _TAIL)), 1)
                chosen = order[first : first + max(_CHUNK // (ages * remains.shape[2]), 1)]
                total[chosen] += source.summed_support(flat[chosen], remains[:, :ages])
                total[chosen] += sizes[chosen] * tails[ages]
                first += len(chosen)
        return total.reshape(directions.shape[:-1])

    @cached_property
    def _remains(self) -> list[Array]:
        """What each live source leaves in e after 0, 1, 2 ... steps, shape (n, ages, q)."""
        n = self.W.dimension
        lasting = self.motion[:n, :n]
        # Then the sum of all later terms has died away too.
        ages = dying_steps(lasting, tolerances.DIED_AWAY / mode_time(lasting))
        _require_few("the estimate's error", ages, n * sum(it.set.dimension for it in self._live))
        found = (powers(source.on_errors[:n].T, lasting.T, ages) for source in self._live)
        return [np.ascontiguousarray(it.transpose(2, 0, 1)) for it in found]


def _require_few(what: str, steps: int, entries: int) -> None:
    if steps > limits.STEPS or steps * entries > limits.QP_ENTRIES:
        raise TooManyStepsError(
            f"system.sampling_time: {what} takes {steps:,} steps to die away, which are too many "
            "to work out the margins for. Use a longer sampling time."
        )
