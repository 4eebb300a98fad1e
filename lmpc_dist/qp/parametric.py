"""The solution of a least-norm program near one active set, as a linear function.

A *side* is one bound of a row: of m rows, side r is row r's upper bound and side m + r its lower.
Each side has a multiplier and a gap, of which one is 0. Its *slack* is the other: the multiplier
if it is in the active set, and else the gap. With the set fixed, v and all slacks are affine in x,
and v is optimal where no slack is negative.

Across a cluster of states only a few sides change. For each such *varying* side, the one that was 0
becomes a further argument t_i. The law is then linear in z = (1, x - centre, t), and it is optimal
where t >= 0, no slack is negative, and each t_i or its own slack is 0.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dtrtrs

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.qp.least_norm import LeastNormProgram


@dataclass(frozen=True, kw_only=True)
class AffineLaw:
    program: LeastNormProgram
    centre: Array
    active: Indices  # sides
    varying: Indices
    orthogonal: Array  # this and the next: the QR factors of the active sides' rows, as columns
    triangular: Array
    solution: Array  # v, from z
    multipliers: Array  # of the active sides, from z

    @classmethod
    def of(cls, program: LeastNormProgram, active: Indices, centre: Array) -> "AffineLaw":
        """The law of an active set, less any sides that nearly depend on the others."""
        M, S, bounds = program.sides(active)
        Q, R, order = qr(M.T, mode="economic", pivoting=True, check_finite=False)
        rank = np.count_nonzero(np.abs(np.diag(R)) > tolerances.INDEPENDENT)
        Q, R, kept = Q[:, :rank], R[:rank, :rank], order[:rank]
        # The shortest v with M v = bounds - S x is Q y.
        y = _divide(R, np.column_stack([bounds - S @ centre, -S])[kept], transposed=True)
        return cls(
            program=program,
            centre=centre,
            active=active[kept],
            varying=active[:0],
            orthogonal=Q,
            triangular=R,
            solution=Q @ y,
            multipliers=-_divide(R, y),
        )

    def with_varying(self, sides: Indices) -> "AffineLaw":
        """The law with an argument for each side: its gap if it is active, else its multiplier."""
        if not len(sides):
            return self
        opens = self.active[:, None] == sides
        pushes = self.program.sides(sides)[0].T * ~opens.any(axis=0)
        y = self.orthogonal.T @ pushes - _divide(
            self.triangular, opens.astype(float), transposed=True
        )
        return replace(
            self,
            varying=np.append(self.varying, sides),
            solution=np.hstack([self.solution, self.orthogonal @ y - pushes]),
            multipliers=np.hstack([self.multipliers, -_divide(self.triangular, y)]),
        )

    def slacks(self, sides: Indices) -> Array:
        """The slacks of these sides as linear functions of z, with a row for each."""
        M, S, bounds = self.program.sides(sides)
        slacks: Array = -(M @ self.solution)
        slacks[:, 0] += bounds - S @ self.centre
        slacks[:, 1 : 1 + S.shape[1]] -= S
        place, position = np.nonzero(sides[:, None] == self.active)
        slacks[place] = self.multipliers[position]
        return slacks

    def possibly_broken(self, lowest: Array, highest: Array) -> tuple[Indices, Array]:
        """The sides that are not varying and may be negative in this box of z, and their slacks."""
        program, of_x = self.program, slice(1, 1 + len(self.centre))
        middle, radius = (highest + lowest) / 2, (highest - lowest) / 2
        heights = program.M @ (self.solution @ middle) + program.S @ (self.centre + middle[of_x])
        # A row of M has unit length, so most sides are cleared without their slacks.
        spread = np.linalg.norm(np.abs(self.solution) @ radius) + np.abs(program.S) @ radius[of_x]
        near = program.side_bounds < np.append(spread + heights, spread - heights)
        near[self.active] = self.multipliers @ middle < np.abs(self.multipliers) @ radius
        near[self.varying] = False
        sides = np.flatnonzero(near)
        slacks = self.slacks(sides)
        may_fail = slacks @ middle - np.abs(slacks) @ radius < -tolerances.QP
        return sides[may_fail], slacks[may_fail]

    def blocking(self) -> Indices:
        """The active sides that are not varying, but on which varying ones depend.

        Being held at their bounds, they can leave a feasible state with no solution.
        """
        pushing = 1 + len(self.centre) + np.flatnonzero(~np.isin(self.varying, self.active))
        pushes = self.solution[:, pushing]
        squares, mixtures = np.linalg.eigh(pushes.T @ pushes)
        idle = mixtures[:, squares < tolerances.INDEPENDENT**2]  # they do not move v
        involved = np.abs(self.multipliers[:, pushing] @ idle) > tolerances.INDEPENDENT
        return np.setdiff1d(self.active[involved.any(axis=1)], self.varying)


def _divide(R: Array, columns: Array, transposed: bool = False) -> Array:
    """R^-1 or R'^-1 times `columns`. scipy's own checks would take longer than LAPACK does."""
    return np.asarray(dtrtrs(R, columns, trans=transposed)[0]) if len(R) else columns
