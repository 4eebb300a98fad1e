"""A quadratic program with the state x as its parameter:

min |v|^2   subject to   lower <= M v + S x <= upper.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.daqp_solver import DaqpSolver
from lmpc_dist.geometry.extreme_points import ExtremePoints
from lmpc_dist.geometry.linear_program import LinearProgram
from lmpc_dist.geometry.sets import ConvexSet, Halfspaces, LinearImage

_VECTOR = 32  # rows that a compiled sweep takes at once


@dataclass(frozen=True, kw_only=True)
class Bands:
    """Two-sided rows, lower <= rows @ y <= upper, which pair up a set's opposite half-spaces."""

    rows: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, limits: ConvexSet) -> "Bands":
        H, h = limits.rows
        below, above = band_sides(H)
        return cls(rows=H[above], lower=np.where(below < 0, -np.inf, -h[below]), upper=h[above])


def band_sides(H: Array) -> Indices:
    """The rows of H that bound each band from below and from above, or -1. Shape (2, bands)."""
    position: dict[bytes, int] = {}
    sides: list[list[int]] = []
    for index, key in enumerate(np.round(H / tolerances.ZERO).astype(np.int64)):
        opposite = position.pop((-key).tobytes(), None)
        if opposite is None:
            position[key.tobytes()] = len(sides)
            sides.append([-1, index])
        else:
            sides[opposite][0] = index
    return np.array(sides, dtype=np.intp).reshape(-1, 2).T


class Tables(NamedTuple):
    """A program as the compiled solver reads it. Idle rows fill its last vector."""

    M: Array
    M_columns: Array
    S_columns: Array
    limits: Array  # (widenings, 2, rows): the upper bounds, and minus the lower ones


@dataclass(frozen=True, kw_only=True)
class LeastNormProgram:
    """The program above. Rows that v moves have unit length in M, as DAQP needs them.

    The others, such as the limits on x itself, are `fixed`: they are 0 in M and only test x.
    """

    M: Array
    S: Array
    lower: Array
    upper: Array
    lengths: Array  # that each row was divided by
    fixed: Mask

    @classmethod
    def of(cls, M: Array, S: Array, lower: Array, upper: Array) -> "LeastNormProgram":
        lengths = np.linalg.norm(M, axis=1)
        fixed = lengths <= tolerances.ZERO
        lengths[fixed] = 1
        unit_rows = np.ascontiguousarray(M / lengths[:, None])
        unit_rows[fixed] = 0
        return cls(
            M=unit_rows,
            S=np.ascontiguousarray(S / lengths[:, None]),
            lower=lower / lengths,
            upper=upper / lengths,
            lengths=lengths,
            fixed=fixed,
        )

    @property
    def variables(self) -> int:
        return int(self.M.shape[1])

    @cached_property
    def side_bounds(self) -> Array:
        """Each row's upper bound and then minus each lower one. Fixed rows have infinite ones."""
        return np.where(np.tile(self.fixed, 2), np.inf, np.append(self.upper, -self.lower))

    @cached_property
    def tables(self) -> Tables:
        (rows, size), widenings = self.M.shape, np.array([0, *tolerances.QP_WIDENINGS])
        padded = rows + -rows % _VECTOR
        columns = np.zeros((size + self.S.shape[1], padded))
        columns[:size, :rows], columns[size:, :rows] = self.M.T, self.S.T
        # Fixed rows are always as wide as `admits` has them.
        widths = np.where(
            self.fixed, widenings[-1] - tolerances.QP, widenings[:, None] / self.lengths
        )
        limits = np.full((len(widenings), 2, padded), np.inf)
        limits[:, 0, :rows], limits[:, 1, :rows] = widths + self.upper, widths - self.lower
        return Tables(self.M.copy(), columns[:size], columns[size:], limits)

    def only(self, rows: Indices) -> "LeastNormProgram":
        """The program of these rows alone."""
        return LeastNormProgram(**{it.name: getattr(self, it.name)[rows] for it in fields(self)})

    def widened(self, below: Array | float, above: Array | float) -> "LeastNormProgram":
        """The program with its bounds moved apart, by amounts in the rows' unscaled units."""
        lower, upper = self.lower - below / self.lengths, self.upper + above / self.lengths
        return replace(self, lower=lower, upper=upper)

    def bounds(self, state: Array, widening: float = 0) -> tuple[Array, Array]:
        """The lower and upper bounds on M v at one state."""
        shift, slack = self.S @ state, widening / self.lengths
        lower, upper = self.lower - shift - slack, self.upper - shift + slack
        lower[self.fixed], upper[self.fixed] = -np.inf, np.inf
        return lower, upper

    def admits(self, states: Array) -> Mask:
        """Which states meet the fixed rows."""
        return self.fixed_rows.contains(states, tolerances.QP_WIDENINGS[-1])

    @cached_property
    def fixed_rows(self) -> Halfspaces:
        S, bounds = self.S[self.fixed], np.append(self.upper[self.fixed], -self.lower[self.fixed])
        return Halfspaces(np.vstack([S, -S])[bounds < np.inf], bounds[bounds < np.inf])

    def feasible_states(self) -> LinearImage:
        """The projection onto x of the feasible (v, x)."""
        rows = np.hstack([self.M, self.S]) * self.lengths[:, None]
        bounds = np.append(self.upper * self.lengths, -self.lower * self.lengths)
        n = self.S.shape[1]
        pairs = Halfspaces.of(np.vstack([rows, -rows]), bounds)
        return LinearImage(np.eye(n, self.variables + n, self.variables), pairs)

    def furthest(
        self, direction: Array, origin: Array | None = None, most: float = np.inf
    ) -> float | None:
        """The largest t up to `most` for which origin + t * direction is feasible, if any is."""
        shift = 0 if origin is None else self.S @ origin
        along = np.eye(1, self.variables + 1, self.variables)
        rows = np.column_stack([self.M, self.S @ direction]) * self.lengths[:, None]
        lower, upper = ((bound - shift) * self.lengths for bound in (self.lower, self.upper))
        points = ExtremePoints(
            np.vstack([rows, along]), np.append(lower, -np.inf), np.append(upper, most)
        )
        point = points.maximiser(along[0], tolerances.FURTHEST)
        return None if point is None else float(point[-1])


def solve(program: LeastNormProgram, solver: DaqpSolver, state: Array) -> Array:
    """DAQP's v at one state: inf if infeasible, and NaN if it failed. `solver` holds M."""
    if not program.admits(state[None])[0]:
        return np.full(program.variables, np.inf)
    for widening in (0, *tolerances.QP_WIDENINGS):
        answer = solver.nearest(*program.bounds(state, widening))
        if answer.status == "optimal":
            return answer.point
    infeasible = answer.status == "infeasible" or _must_break_a_row(program, state)
    return np.full(program.variables, np.inf if infeasible else np.nan)


def _must_break_a_row(program: LeastNormProgram, state: Array) -> bool:
    """Whether an LP finds the state infeasible. DAQP can cycle there, and then cannot tell."""
    lower, upper = program.bounds(state)
    rows = program.M * program.lengths[:, None]
    rows, bounds = np.vstack([rows, -rows]), np.append(upper, -lower) * np.tile(program.lengths, 2)
    limiting, excess = np.isfinite(bounds), np.eye(program.variables + 1)[-1]
    linear = LinearProgram(excess, np.where(excess, 0, -np.inf))
    linear.add_rows(np.column_stack([rows, -np.ones(len(rows))])[limiting], bounds[limiting])
    return linear.solve() == "optimal" and bool(linear.point[-1] > tolerances.VIOLATION)
