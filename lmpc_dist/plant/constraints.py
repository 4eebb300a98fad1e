"""The limits on states, inputs, outputs and rates, and whether the disturbance leaves room."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.maximal_invariant import final_margins
from lmpc_dist.geometry.sets import Box, ConvexSet, Halfspaces
from lmpc_dist.plant import sets
from lmpc_dist.plant.gain import GainError
from lmpc_dist.plant.scaling import Scaling, power_of_two
from lmpc_dist.plant.signals import Signal, pinned_inputs, signals
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import rounded_down

_RATE_KEY = "constraints.input_rate"


class NoRoomError(GainError):
    """The disturbance alone would break a limit. Another gain may leave room."""

    def __init__(self, message: str, share: float = 0) -> None:
        super().__init__(message)
        self.share = share  # of W, for which there is room


class NoRoomAtTargetError(NoRoomError):
    """The same at the samples of a state, an input or an output, where another target may do."""


class OutsideLimitsError(InputError):
    """The target is itself on or beyond a limit."""


@dataclass(frozen=True, kw_only=True)
class Limit:
    """The rows that one key gives: `rows` @ (z, u) <= `bounds`, in internal units."""

    key: str
    symbol: str
    rows: Array
    bounds: Array
    written: Array  # the same as (H, h) side by side, on the signal and in the user's coordinates

    @classmethod
    def of(cls, signal: Signal, scaling: Scaling) -> "tuple[Limit, ConvexSet]":
        """With the set that the signal must lie in, in units of its own."""
        assert signal.limits is not None, "only a limited signal has rows"
        matrix = signal.matrix * np.append(scaling.state, scaling.input)
        units = power_of_two(np.abs(matrix).max(axis=1))
        origin = signal.at(scaling.target.state, scaling.target.input)
        allowed = sets.with_rows(signal.key, signal.limits.seen_from(origin), units)
        H, h = allowed.rows
        rows, written = H / units @ matrix, np.column_stack([H / units, h + H / units @ origin])
        limit = cls(key=signal.key, symbol=signal.symbol, rows=rows, bounds=h, written=written)
        return limit, allowed

    def take(self, kept: Mask) -> "Limit":
        return replace(
            self, rows=self.rows[kept], bounds=self.bounds[kept], written=self.written[kept]
        )

    def with_unit_rows(self) -> "Limit":
        """Without those on an output that nothing moves, which must hold as they are."""
        lengths = np.linalg.norm(self.rows, axis=1)
        moved = lengths > tolerances.FLAT
        if (broken := ~moved & (self.bounds < -tolerances.INSIDE)).any():
            raise InputError(
                f"{self.key}: no state or input meets the limit {self.text(int(broken.argmax()))}. "
                "Check system.C, or widen the limit."
            )
        kept, lengths = self.take(moved), lengths[moved]
        return replace(kept, rows=kept.rows / lengths[:, None], bounds=kept.bounds / lengths)

    def text(self, row: int) -> str:
        return inequality(self.written[row, :-1], self.written[row, -1], self.symbol)


@dataclass(frozen=True, kw_only=True)
class InnerRows:
    """Limits inside a step: `rows` @ (z, u) + `pushes` @ w <= `bounds`, for that step's w."""

    rows: Array
    pushes: Array
    bounds: Array
    limits: Indices  # the row at the samples that each one serves

    @classmethod
    def from_table(cls, table: Array, n: int) -> "InnerRows":
        """From the four fields side by side, where z has n entries."""
        rows, pushes, ends = np.split(table, [-n - 2, -2], axis=1)
        return cls(rows=rows, pushes=pushes, bounds=ends[:, 0], limits=ends[:, 1].astype(np.intp))

    @property
    def table(self) -> Array:
        return np.column_stack([self.rows, self.pushes, self.bounds, self.limits])


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """z in `state`, u in `input`, (z, u) in `mixed`, and `inner`. Rows are numbered in that order.

    A limit on an output is part of `state`, unless the input acts on that output directly.
    """

    state: ConvexSet
    input: ConvexSet
    mixed: Halfspaces
    rate: ConvexSet | None  # of u less the last u. Its rows are the last of `mixed`
    limits: tuple[Limit, ...]  # where the rows come from
    free: Mask  # the inputs that their limits do not pin to one value
    inner: InnerRows
    between_samples: bool = False  # whether a continuous model keeps them there too, to 0.1%

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling) -> "Constraints":
        n, d = len(scaling.state), len(scaling.input)
        limit, allowed = {}, {}
        for name, signal in signals(problem).items():
            if signal.limits is not None:
                limit[name], allowed[name] = Limit.of(signal, scaling)
        on_state, on_both = [limit["state"]], []
        if "output" in limit:
            output = limit["output"].with_unit_rows()
            is_direct = np.any(output.rows[:, n:], axis=1)
            on_state.append(output.take(~is_direct))
            on_both.append(output.take(is_direct))
        if "input_rate" in limit:
            on_both.append(limit["input_rate"].with_unit_rows())
        return cls(
            state=_state_set(allowed["state"], on_state, n),
            input=allowed["input"],
            mixed=_stacked(on_both, n + d),
            rate=allowed.get("input_rate"),
            limits=(*on_state, limit["input"], *on_both),
            free=np.isnan(pinned_inputs(problem)),
            inner=InnerRows.from_table(np.zeros((0, 2 * n + d + 2)), n),
        )

    @cached_property
    def extents(self) -> tuple[float, float]:
        """The largest coordinate of any state, and of any input. Either may be infinite."""
        return float(np.abs(self.state.bounds).max()), float(np.abs(self.input.bounds).max())

    def within(self, reach: float) -> "Constraints":
        """Cut off where a coordinate exceeds `reach`, for solvers that need bounded sets."""
        return replace(self, state=_within(self.state, reach), input=_within(self.input, reach))

    @property
    def at_samples(self) -> tuple[Array, Array]:
        """All but the inner rows, as H (z, u) <= h."""
        (state_rows, state_bounds), (input_rows, input_bounds) = self.state.rows, self.input.rows
        return (
            np.vstack([block_diag(state_rows, input_rows), self.mixed.H]),
            np.concatenate([state_bounds, input_bounds, self.mixed.h]),
        )

    def under_gain(self, K: Array) -> tuple[Array, Array]:
        """All the limits as H z <= h, when u = K z. `inner_margins` are yet to be taken off h."""
        (state_rows, state_bounds), (input_rows, input_bounds) = self.state.rows, self.input.rows
        # K moves no pinned input, so a row on those alone needs no room.
        is_pin = np.abs(input_rows[:, self.free]).sum(axis=1) <= tolerances.ZERO
        input_bounds = np.where(is_pin, 1, input_bounds)
        on_both = np.vstack([self.mixed.H, self.inner.rows]) @ np.vstack([np.eye(K.shape[1]), K])
        return (
            np.vstack([state_rows, input_rows @ K, on_both]),
            np.concatenate([state_bounds, input_bounds, self.mixed.h, self.inner.bounds]),
        )

    def inner_margins(self, W: ConvexSet) -> Array:
        """The most that a step's own w adds to each row. It is 0 at the samples."""
        return np.append(np.zeros(len(self.at_samples[1])), W.support(self.inner.pushes))

    def needed(self, K: Array, closed_loop: Array, W: ConvexSet) -> Array:
        """How much of each row's bound the disturbance alone uses up under u = K z."""
        return final_margins(closed_loop, W, self.under_gain(K)[0]) + self.inner_margins(W)

    def breaks_mixed(self, states: Array, inputs: Array) -> Mask:
        """Which steps break a limit on a rate, or on an output that the input acts on."""
        if not len(self.mixed.h):
            return np.zeros(len(states), dtype=bool)
        return ~self.mixed.contains(np.hstack([states, inputs]), tolerances.VIOLATION)

    def saturated(self, states: Array, inputs: Array) -> Array:
        """What the actuators can do: within the rate limit if that is possible, and within U."""
        if self.rate is not None:
            last = states[:, -inputs.shape[1] :]
            inputs = last + self.rate.pull_inside(inputs - last)
        return self.input.pull_inside(inputs)

    def describe(self, row: int) -> tuple[str, str]:
        """The problem key that a row comes from, and the row as text in the user's coordinates."""
        rows = [(limit, index) for limit in self.limits for index in range(len(limit.bounds))]
        if row >= len(rows):
            key, text = self.describe(self.inner.limits[row - len(rows)])
            return key, f"{text} between samples"
        limit, index = rows[row]
        return limit.key, limit.text(index)

    def broken_by(self, state: Array) -> tuple[str, str]:
        """The same for the row that a state outside X breaks most."""
        H, h = self.state.rows
        return self.describe(int((H @ state - h).argmax()))

    def require_room(self, K: Array, needed: Array, solid: bool, scaling: Scaling) -> None:
        """A `solid` goal set takes some room beyond what is `needed`, and a point takes none."""
        h = self.under_gain(K)[1]
        room = (
            tolerances.ROOM * np.abs(needed) + tolerances.NEGLIGIBLE if solid else -tolerances.FLAT
        )
        broken: Mask = needed + room > h
        if not broken.any():
            return
        shares = np.where(broken, h / np.maximum(needed, tolerances.FLAT), np.inf)
        share = shares.min()
        row = int((shares <= share + tolerances.FLAT).argmax())  # so that rounding breaks no tie
        key, limit = self.describe(row)
        if h[row] <= tolerances.NEGLIGIBLE:
            if key == _RATE_KEY:
                raise InputError(
                    f"{key}: the limit {limit} does not let the input move both ways. Give a "
                    "set that has 0 strictly inside it."
                )
            raise OutsideLimitsError(f"{key}: the target is not strictly inside the limit {limit}.")
        shrink = f"Shrink W by {1 - share:.1%}, to under {rounded_down(share, 3):g} of its size"
        if scaling.target.disturbance.any():
            shrink += " about its centre"
        if key == _RATE_KEY:
            raise NoRoomError(
                f"{key}: near the target, u = K x breaks the limit {limit} for this "
                f"disturbance.set. {shrink}, widen the limit, or try a gentler gain, as by raising "
                "cost.input_rate_weight.",
                share,
            )
        name = "The goal's input set K O" if key == "constraints.input" else "The goal set O"
        raise (NoRoomAtTargetError if row < len(h) - len(self.inner.bounds) else NoRoomError)(
            f"{key}: {name} breaks the limit {limit} for this disturbance.set. {shrink}, widen "
            "the limit, or choose another gain in [goal].",
            share,
        )


def _state_set(given: ConvexSet, limits: list[Limit], n: int) -> ConvexSet:
    """X, in the form that constraints.state was given in where that can hold it."""
    if any(len(limit.bounds) for limit in limits[1:]):
        return _stacked(limits, n)
    if given.dimension == n:
        return given
    if not isinstance(given, Box):
        return _stacked(limits, n)
    free = np.full(n - given.dimension, np.inf)
    return Box(np.append(given.lower, -free), np.append(given.upper, free))


def _stacked(limits: list[Limit], size: int) -> Halfspaces:
    """On the first `size` entries of (z, u)."""
    rows = np.vstack([np.zeros((0, size)), *(limit.rows[:, :size] for limit in limits)])
    return Halfspaces(rows, np.concatenate([np.zeros(0), *(limit.bounds for limit in limits)]))


def _within(limits: ConvexSet, reach: float) -> ConvexSet:
    if isinstance(limits, Box):
        return Box(limits.lower.clip(min=-reach), limits.upper.clip(max=reach))
    return Halfspaces(*limits.rows).within(reach)


def inequality(row: Array, bound: float, symbol: str) -> str:
    size = np.abs(row).max()
    used = np.flatnonzero(np.abs(row) > tolerances.ZERO * size)
    if len(used) == 1 and row[used[0]] < 0:
        return f"{symbol}{used[0] + 1} >= {-bound / size + 0:.6g}"
    terms = [f"{row[axis] / size:+.4g} {symbol}{axis + 1}" for axis in used]
    text = " ".join(terms).replace("+1 ", "+").replace("-1 ", "-").removeprefix("+")
    return f"{text} <= {bound / size + 0:.6g}"
