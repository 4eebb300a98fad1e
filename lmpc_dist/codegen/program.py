"""A least-norm QP as the table that templates/least_norm.c.jinja reads, and what solving it takes."""

import math
from dataclasses import dataclass

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.qp.least_norm import LeastNormProgram

_LEAST_BLOCK = 8  # rows
_SYMMETRIC = 1e-12  # bounds that are this nearly opposite, as a share, are stored once


@dataclass(frozen=True, kw_only=True)
class CProgram:
    name: str
    table: Array
    variables: int
    parameters: int
    is_symmetric: bool
    may_widen: bool
    budget: int  # of iterations, by default
    allowed: float  # the most by which an optimum may break a row

    @classmethod
    def of(
        cls,
        name: str,
        qp: LeastNormProgram,
        budget: int,
        order: Indices | None = None,
        allowed: float = np.inf,
        spare: Array | None = None,
    ) -> "CProgram":
        """The rows that v moves, in an `order` that makes neighbours alike.

        A retry may widen each row by a share of its `spare`.
        """
        order = np.arange(len(qp.M)) if order is None else order
        order = order[~qp.fixed[order]]
        lower, upper = qp.lower[order], qp.upper[order]
        is_symmetric = bool(np.allclose(-lower, upper, _SYMMETRIC, 0))
        bounds = [np.minimum(upper, -lower)] if is_symmetric else [upper, lower]
        # C has no empty arrays, so there is always a variable and a row.
        M = qp.M[order] if qp.variables else np.zeros((0, 1))
        table = np.column_stack([M, qp.S[order], *bounds, *([] if spare is None else [spare[order]])])
        return cls(
            name=name,
            table=table if len(table) else np.zeros((1, table.shape[1])),
            variables=M.shape[1],
            parameters=qp.S.shape[1],
            is_symmetric=is_symmetric,
            may_widen=spare is not None,
            budget=budget,
            allowed=allowed,
        )

    @property
    def rows(self) -> int:
        return len(self.table)

    @property
    def block(self) -> int:
        """The rows of a block. Each block takes a number in RAM, and a test in every scan."""
        return max(_LEAST_BLOCK, math.isqrt(self.rows // 4))

    @property
    def blocks(self) -> int:
        return math.ceil(self.rows / self.block)

    def operations(self, padded: int) -> tuple[int, int]:
        """The most floating-point operations of a solve's start, and of each of its iterations.

        They are counts of the C's loops, for vectors of `padded` entries. Each side that is dropped
        was added first or was active at the start, so each of those pays for one drop.
        """
        n, width = self.variables, self.variables + self.parameters
        scan = self.rows * (2 * width + 16) + 3 * self.blocks + 6 * width + 50
        meet = n * (n + 8)
        move = (2 * n + 3) * padded + 10
        activate = 8 * n * (padded + 1) + 6 * padded + 2 * width + 30
        ratios = n * (n + 10) + 10
        drop = n * (3 * n + 7 * padded + 20) + 2 * padded + 10
        each_side = activate + ratios + drop + ratios + meet
        last_look = meet + move + scan
        return n * each_side + ratios + meet + last_look, each_side + last_look
