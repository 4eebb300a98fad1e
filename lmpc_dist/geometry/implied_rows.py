"""Proofs that a few two-sided rows, each pulled in, imply many others.

The most that a row a . y can be under the kept rows is the least of

    upper . p - lower . q   subject to   rows' (p - q) = a,   p >= 0,   q >= 0.

An optimal basis of that LP writes a as a combination of as many kept rows as y has entries, and so
bounds it. It writes every other row in that way too, and the bound is good for a's neighbours. So
one LP proves many rows. The bounds come from the basis alone, and trust no figure of the solver's.
"""

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.linear_program import LinearProgram

_UNSEEN = 1e-9  # a direction that moves the rows this little, beside the others, is left out
# The rows hold each coordinate within 1, so a box of this size changes no answer. It stands in for
# rows that are not kept yet.
_BOX = 2.0
_NEAR = 1000  # rows of a family on either side, on which a proof is tried


class ImpliedRows:
    """The rows -bounds[0] <= rows @ y <= bounds[1], of which some are `kept` with `pulled` bounds.

    All bounds are finite, and a kept row counts as implied. Rows of one of the `families` are
    likely to share a proof, the more so the nearer they stand. Proofs rest on `usable` rows alone,
    which keeps the LPs small.
    """

    def __init__(
        self, rows: Array, bounds: Array, pulled: Array, families: Indices, usable: Mask
    ) -> None:
        sizes = np.abs(bounds).max(axis=0)
        self._rows = _well_scaled(rows / sizes[:, None])
        self._bounds, self._pulled, self._families = bounds / sizes, pulled / sizes, families
        self._usable = usable
        self.kept = np.zeros(len(rows), dtype=bool)
        self._excess = np.full((2, len(rows)), np.inf)  # the least that is proven, for each side
        self._members = {
            family: np.flatnonzero(families == family) for family in np.unique(families)
        }
        size = self._rows.shape[1]
        self._program = LinearProgram()
        self._program.add_rows(np.zeros((size, 0)), np.zeros(size), np.zeros(size))
        self._columns, self._column_bounds = np.zeros((0, size)), np.zeros((2, 0))
        self._add_columns(np.eye(size), np.full((2, size), _BOX))

    def keep(self, chosen: Indices) -> None:
        self.kept[chosen] = True
        self._excess[:, chosen] = 0
        used = chosen[self._usable[chosen]]
        self._add_columns(self._rows[used], self._pulled[:, used])

    def most_broken_near(self, row: int) -> int | None:
        """The most broken row near this one, where this is furthest out. None if it is implied."""
        for side in (1, 0):
            if self._excess[side, row] > 0:
                point = (2 * side - 1) * self._prove(row, side)
                if self._excess[side, row] > 0:
                    family = self._unproven_near(row)
                    heights = self._rows[family] @ point - self._bounds[side, family]
                    return int(family[heights.argmax()])
        return None

    def excess(self) -> float:
        """A bound on how far any row can pass its bound, as a share. At most 0 if none can."""
        for row in range(len(self._rows)):
            for side in (1, 0):
                if self._excess[side, row] > 0:
                    self._prove(row, side)
        return float(self._excess.max(initial=-np.inf))

    def _prove(self, row: int, side: int) -> Array:
        """Bounds the row's family by the basis that is best for one side of the row."""
        self._program.fix_rows((2 * side - 1) * self._rows[row])
        self._program.solve()  # any basis gives a true bound, so a failure only costs rows
        basic = self._program.basic_columns // 2
        family = self._unproven_near(row)
        rows, basis, (lower, upper) = (
            self._rows[family],
            self._columns[basic],
            self._column_bounds[:, basic],
        )
        weights = rows @ np.linalg.pinv(basis)
        missed = _BOX * np.abs(rows - weights @ basis).sum(axis=1)
        rising, falling = weights.clip(min=0), -weights.clip(max=0)
        heights = np.array([rising @ lower + falling @ upper, rising @ upper + falling @ lower])
        excess = heights + missed - self._bounds[:, family]
        self._excess[:, family] = np.minimum(self._excess[:, family], excess)
        return self._program.row_duals

    def _unproven_near(self, row: int) -> Indices:
        family = self._members[self._families[row]]
        place = int(np.searchsorted(family, row))
        near = family[max(place - _NEAR, 0) : place + _NEAR]
        return near[(self._excess[:, near] > 0).any(axis=0)]

    def _add_columns(self, rows: Array, bounds: Array) -> None:
        """Adds q and p for each row, side by side."""
        self._columns = np.vstack([self._columns, rows])
        self._column_bounds = np.hstack([self._column_bounds, bounds])
        self._program.add_columns(bounds.T.ravel(), np.asarray(np.kron(rows, [[-1], [1]])))


def _well_scaled(rows: Array) -> Array:
    """The rows in orthogonal coordinates, each within 1 wherever all the rows are."""
    left, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    left = left[:, sizes > _UNSEEN * sizes.max(initial=0)]
    return np.asarray(left * np.abs(left).sum(axis=0))
