"""The limits on states, inputs, outputs and rates, and whether the disturbance leaves room."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.sets import Box, ConvexSet, Halfspaces
from lmpc_dist.plant import sets
from lmpc_dist.plant.gain import GainError
from lmpc_dist.plant.scaling import Scaling, power_of_two
from lmpc_dist.plant.signals import Signal, centred_limits, free_inputs
from lmpc_dist.problem.named_signals import named_signals
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.text import percent, rounded_down

_RATE_KEY = "constraints.input_rate"
Cause: TypeAlias = Literal["W", "sensors", "sampled", "estimated"]  # of a margin
_WITH_SPARE = 0.8  # of the size that would just fit. A trial's margins are less than a run's


class NoRoomError(GainError):
    """The disturbance alone would break a limit. Another gain may leave room."""

    def __init__(self, message: str, share: float = 0, depends_on_target: bool = False) -> None:
        super().__init__(message)
        self.share = share  # of W, for which there is room
        self.depends_on_target = depends_on_target  # whether another target may leave room too


class OutsideLimitsError(InputError):
    """The target is itself on or beyond a limit."""


class Limit(NamedTuple):
    """One limit at the samples: `row` @ (z, u) <= `bound`, in internal units."""

    row: Array
    bound: float
    key: str  # of the problem
    text: str  # in the user's coordinates
    value: float  # the bound as measured from the user's 0, not from the target
    weights: Array  # of that key's signals, in the user's units, which give the row


class SoftLimit(NamedTuple):
    """The limits of one signal, which may be broken at a `share` of the steps."""

    name: str
    share: float
    rows: Indices  # among those at the samples


@dataclass(frozen=True, kw_only=True)
class InnerRows:
    """Limits inside a step: `rows` @ (z, u) + `pushes` @ w <= `bounds`, for that step's w."""

    rows: Array
    pushes: Array
    bounds: Array
    limits: Indices  # the row at the samples that each one serves

    @classmethod
    def from_table(cls, table: Array, n: int) -> "InnerRows":
        """The rows of a `table`, which has the four fields side by side. z has n entries."""
        rows, pushes, ends = np.split(table, [-n - 2, -2], axis=1)
        return cls(rows=rows, pushes=pushes, bounds=ends[:, 0], limits=ends[:, 1].astype(np.intp))

    @property
    def table(self) -> Array:
        return np.column_stack([self.rows, self.pushes, self.bounds, self.limits])


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """All the limits: z in `state`, u in `input`, (z, u) in `mixed`, and the `inner` rows.

    Rows are numbered in that order. A limit on an output is part of `state`, unless D acts on it.
    """

    state: ConvexSet
    input: ConvexSet
    mixed: Halfspaces
    rate: ConvexSet | None  # limits on u - last u. Its rows are the last of `mixed`
    limits: list[Limit]  # one for each row at the samples
    free: Mask  # the inputs that their limits do not pin to one value
    inner: InnerRows
    soft: tuple[SoftLimit, ...] = ()
    between_samples: bool = False  # whether a continuous model keeps them there too, to 0.1%

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling) -> "Constraints":
        n, d, target = len(scaling.state), len(scaling.input), scaling.target
        allowed, limits = {}, {}
        for signal, origin, given in centred_limits(problem, target.state, target.input):
            allowed[signal.name], limits[signal.name] = _scaled(signal, origin, given, scaling)
        outputs = limits.get("output", [])
        on_state = limits["state"] + [limit for limit in outputs if not limit.row[n:].any()]
        mixed = [limit for limit in outputs if limit.row[n:].any()] + limits.get("input_rate", [])
        state = allowed["state"]
        if isinstance(state, Box):  # what is remembered has no limit of its own
            unlimited = np.full(n - scaling.n, np.inf)
            state = Box(np.append(state.lower, -unlimited), np.append(state.upper, unlimited))
        if state.dimension < n or len(on_state) > len(limits["state"]):
            state = _stacked(on_state, n)
        at_samples = on_state + limits["input"] + mixed
        return cls(
            state=state,
            input=allowed["input"],
            mixed=_stacked(mixed, n + d),
            rate=allowed.get("input_rate"),
            limits=at_samples,
            soft=tuple(_soft_limits(problem, at_samples)),
            free=free_inputs(problem),
            inner=InnerRows.from_table(np.zeros((0, 2 * n + d + 2)), n),
        )

    @cached_property
    def extents(self) -> tuple[float, float]:
        """The largest coordinate of any state, and of any input. Either may be infinite."""
        return float(np.abs(self.state.bounds).max()), float(np.abs(self.input.bounds).max())

    def within(self, reach: float) -> "Constraints":
        """The limits with artificial bounds at `reach`, for solvers that need bounded sets."""
        return replace(self, state=_within(self.state, reach), input=_within(self.input, reach))

    @property
    def at_samples(self) -> tuple[Array, Array]:
        """The `limits` as H (z, u) <= h."""
        return _stacked(self.limits, self.mixed.dimension).rows

    def under_gain(self, K: Array) -> tuple[Array, Array]:
        """All the limits as H z <= h, when u = K z. The inner rows' `pushes` are left out."""
        (state_rows, state_bounds), (input_rows, input_bounds) = self.state.rows, self.input.rows
        # K moves no pinned input, so a row on those alone needs no room.
        is_pin = np.abs(input_rows[:, self.free]).sum(axis=1) <= tolerances.ZERO
        input_bounds = np.where(is_pin, 1, input_bounds)
        on_both = np.vstack([self.mixed.H, self.inner.rows]) @ np.vstack([np.eye(K.shape[1]), K])
        return (
            np.vstack([state_rows, input_rows @ K, on_both]),
            np.concatenate([state_bounds, input_bounds, self.mixed.h, self.inner.bounds]),
        )

    @property
    def rows(self) -> Array:
        """The rows on (z, u) of which `under_gain` has the bounds."""
        return np.vstack([self.at_samples[0], self.inner.rows])

    @property
    def is_hard(self) -> Mask:
        """Which of the `rows` must never be broken."""
        is_hard = np.ones(len(self.limits) + len(self.inner.bounds), dtype=bool)
        for limit in self.soft:
            is_hard[limit.rows] = False
        return is_hard

    @cached_property
    def hard(self) -> tuple[ConvexSet, Halfspaces]:
        """`state` and `mixed`, without the rows that may be broken for a share of the time."""
        if not self.soft:
            return self.state, self.mixed
        (H, h), (G, g), is_hard = self.state.rows, self.mixed.rows, self.is_hard[: len(self.limits)]
        of_state, of_mixed = is_hard[: len(h)], is_hard[len(is_hard) - len(g) :]
        return Halfspaces(H[of_state], h[of_state]), Halfspaces(G[of_mixed], g[of_mixed])

    def breaks_soft(self, states: Array, inputs: Array) -> Mask:
        """Where each of the `soft` limits is broken, shape (soft, m)."""
        pairs = np.hstack([states, inputs])
        return ~np.array([it.contains(pairs, tolerances.VIOLATION) for it in self._soft_sets])

    @cached_property
    def _soft_sets(self) -> list[Halfspaces]:
        H, h = self.at_samples
        return [Halfspaces(H[limit.rows], h[limit.rows]) for limit in self.soft]

    def with_pushes(self, margins: Array, W: ConvexSet) -> Array:
        """Margins of the `rows`, with what a step's own w adds to those between the samples."""
        return np.asarray(margins + np.pad(W.support(self.inner.pushes), (len(self.limits), 0)))

    def breaks_mixed(self, states: Array, inputs: Array) -> Mask:
        """Which steps break a hard limit on a rate, or on an output that the input acts on."""
        mixed = self.hard[1]
        if not len(mixed.h):
            return np.zeros(len(states), dtype=bool)
        return ~mixed.contains(np.hstack([states, inputs]), tolerances.VIOLATION)

    def breaks_rate(self, states: Array, inputs: Array) -> Mask:
        if self.rate is None:
            return np.zeros(len(states), dtype=bool)
        return ~self.rate.contains(inputs - states[:, -inputs.shape[1] :], tolerances.VIOLATION)

    def saturated(self, states: Array, inputs: Array) -> Array:
        """The inputs that the actuators apply: within U, and the rate limit if possible."""
        if self.rate is not None:
            last = states[:, -inputs.shape[1] :]
            inputs = last + self.rate.pull_inside(inputs - last)
        return self.input.pull_inside(inputs)

    def describe(self, row: int) -> tuple[str, str]:
        """The problem key that a row comes from, and the row as text in the user's coordinates."""
        if row < len(self.limits):
            return self.limits[row].key, self.limits[row].text
        key, text = self.describe(self.inner.limits[row - len(self.limits)])
        return key, f"{text} between samples"

    def broken_by(self, state: Array) -> tuple[str, str]:
        """The key and the text of the limit that a state outside X breaks most."""
        H, h = self.state.rows
        return self.describe(int((H @ state - h).argmax()))

    def require_room(
        self, K: Array, needed: Array, solid: bool, scaling: Scaling, cause: Cause = "W"
    ) -> None:
        """Refuses a W whose margins, `needed`, use up a limit.

        `solid` says that the goal set must have an interior, which takes a little more room.
        """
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
        if cause in ("sampled", "estimated"):
            remedy = (
                "Shrink the disturbance and any sensors' errors to "
                f"{rounded_down(_WITH_SPARE * share, 2):g} of their size"
            )
            if cause == "estimated":  # so they do not shrink in step with the disturbance
                remedy = (
                    "They hold the model's own errors, so a smaller disturbance may not be enough. "
                    "Keep the plant where it is linear (as by constraints.input_rate)"
                )
            raise NoRoomError(
                f"{key}: the margins from roll-outs need {percent(1 / share)} of the room that the "
                f"limit {limit} gives. {remedy}, widen the limit, or choose other weights.",
                share,
            )
        if cause == "sensors":
            raise NoRoomError(
                f"{key}: near the target, disturbance.set and the sensors' errors together need "
                f"{percent(1 / share)} of the room that the limit {limit} gives. Shrink both to "
                f"under {rounded_down(share, 3):g} of their size, widen the limit, or choose other "
                "weights. `lmpc check` shows what each takes.",
                share,
            )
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
        raise NoRoomError(
            f"{key}: {name} breaks the limit {limit} for this disturbance.set. {shrink}, widen "
            "the limit, or choose another gain in [goal].",
            share,
            depends_on_target=row < len(h) - len(self.inner.bounds),
        )


def _scaled(
    signal: Signal, origin: Array, given: Set, scaling: Scaling
) -> tuple[ConvexSet, list[Limit]]:
    """The set that a signal less `origin` must lie in, in units of its own, and its unit rows."""
    matrix = signal.matrix * np.append(scaling.state, scaling.input)
    units = power_of_two(np.abs(matrix).max(axis=1))
    allowed, limits = sets.with_rows(signal.key, given, units), []
    H, h = allowed.rows[0] / units, allowed.rows[1]
    rows, values = H @ matrix, h + H @ origin
    for i, length in enumerate(np.linalg.norm(rows, axis=1)):
        text = inequality(H[i], values[i], signal.symbol)
        if length > tolerances.FLAT:
            row, bound = rows[i] / length, h[i] / length
            limits.append(Limit(row, bound, signal.key, text, values[i], H[i] / length))
        elif h[i] < -tolerances.INSIDE:  # an output that nothing moves must hold as it is
            raise InputError(
                f"{signal.key}: no state or input meets the limit {text}. Check system.C, or "
                "widen the limit."
            )
    return allowed, limits


def _soft_limits(problem: Problem, limits: list[Limit]) -> Iterator[SoftLimit]:
    shares = problem.constraints.share_of_time or {}
    for signal in named_signals(list(shares), problem.system) if shares else ():
        key = f"constraints.{signal.kind}"
        rows = [
            row
            for row, limit in enumerate(limits)
            if limit.key == key and np.flatnonzero(limit.weights).tolist() == [signal.entry]
        ]
        if not rows:
            raise InputError(
                f"constraints.share_of_time: {signal.name!r} has no limit of its own in {key}. "
                "Give it one there, or name a signal that has."
            )
        yield SoftLimit(signal.name, shares[signal.name], np.array(rows))


def _stacked(limits: list[Limit], size: int) -> Halfspaces:
    """The limits as a set in the first `size` entries of (z, u)."""
    rows = np.reshape([limit.row[:size] for limit in limits], (-1, size))
    return Halfspaces(rows, np.array([limit.bound for limit in limits]))


def _within(limits: ConvexSet, reach: float) -> ConvexSet:
    if isinstance(limits, Box):
        return Box(limits.lower.clip(min=-reach), limits.upper.clip(max=reach))
    return Halfspaces(*limits.rows).within(reach)


def inequality(row: Array, bound: float, symbol: str) -> str:
    """A row as text, such as "x1 >= -2" or "x1 +0.5 x2 <= 3"."""
    size = np.abs(row).max()
    used = np.flatnonzero(np.abs(row) > tolerances.ZERO * size)
    if len(used) == 1 and row[used[0]] < 0:
        return f"{symbol}{used[0] + 1} >= {-bound / size + 0:.6g}"
    terms = [f"{row[axis] / size:+.4g} {symbol}{axis + 1}" for axis in used]
    text = " ".join(terms).replace("+1 ", "+").replace("-1 ", "-").removeprefix("+")
    return f"{text} <= {bound / size + 0:.6g}"
