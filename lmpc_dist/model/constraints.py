"""The limits on states and inputs, and whether the disturbance leaves room within them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.sets import Box, ConvexSet, Halfspaces
from lmpc_dist.model import sets
from lmpc_dist.model.scaling import Scaling
from lmpc_dist.problem import sections
from lmpc_dist.text import rounded_down


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """x in `state` and u in `input`. Rows are numbered through the state's and then the input's."""

    state: ConvexSet
    input: ConvexSet

    @classmethod
    def of(cls, given: sections.Constraints, scaling: Scaling) -> "Constraints":
        return cls(
            state=sets.with_rows("constraints.state", given.state, scaling.state),
            input=sets.with_rows("constraints.input", given.input, scaling.input),
        )

    @cached_property
    def extents(self) -> tuple[float, float]:
        """The largest coordinate of any state, and of any input. Either may be infinite."""
        return float(np.abs(self.state.bounds).max()), float(np.abs(self.input.bounds).max())

    def within(self, reach: float) -> "Constraints":
        """Cut off where a coordinate exceeds `reach`, for solvers that need bounded sets."""
        return Constraints(state=_within(self.state, reach), input=_within(self.input, reach))

    def under_gain(self, K: Array) -> tuple[Array, Array]:
        """All the limits as H x <= h, when u = K x."""
        (state_rows, state_bounds), (input_rows, input_bounds) = self.state.rows, self.input.rows
        return np.vstack([state_rows, input_rows @ K]), np.append(state_bounds, input_bounds)

    def describe(self, row: int, scaling: Scaling) -> tuple[str, str]:
        """The problem key that a row comes from, and the row as text in the user's units."""
        H, h = self.state.rows
        if row < len(h):
            return "constraints.state", _inequality(H[row] / scaling.state, h[row], "x")
        row -= len(h)
        H, h = self.input.rows
        return "constraints.input", _inequality(H[row] / scaling.input, h[row], "u")

    def require_room(self, K: Array, needed: Array, solid: bool, scaling: Scaling) -> None:
        """`needed` is how much of each row's bound the disturbance alone uses up under u = K x.

        A `solid` goal set needs some room beyond that, and one that is a point needs none.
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
        remedy = f"Shrink W by {1 - share:.1%}, to under {rounded_down(share, 3):g} of its size,"
        if h[row] <= 0:
            remedy = "The origin is not strictly inside this limit. Shift the coordinates,"
        key, limit = self.describe(row, scaling)
        name = "The goal set O" if row < len(self.state.rows[1]) else "The goal's input set K O"
        raise InputError(
            f"{key}: {name} breaks the limit {limit} for this disturbance.set. {remedy} widen "
            "the limit, or choose another gain in [goal]."
        )


def _within(limits: ConvexSet, reach: float) -> ConvexSet:
    if isinstance(limits, Box):
        return Box(limits.lower.clip(min=-reach), limits.upper.clip(max=reach))
    return Halfspaces(*limits.rows).within(reach)


def _inequality(row: Array, bound: float, letter: str) -> str:
    size = np.abs(row).max()
    used = np.flatnonzero(np.abs(row) > tolerances.ZERO * size)
    terms = [f"{row[axis] / size:+.4g} {letter}{axis + 1}" for axis in used]
    text = " ".join(terms).replace("+1 ", "+").replace("-1 ", "-").removeprefix("+")
    return f"{text} <= {bound / size + 0:.6g}"
