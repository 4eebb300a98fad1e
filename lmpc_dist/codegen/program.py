"""A least-norm QP as a table for templates/least_norm.c.jinja, and what a solve takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.qp.least_norm import LeastNormProgram

_LEAST_BLOCK = 8  # rows
_LEAST_SCALE = 0.1  # of a soft row
_SYMMETRIC = 1e-12  # bounds that are this nearly opposite, as a share, are stored once


@dataclass(frozen=True, kw_only=True)
class CProgram:
    name: str
    table: Array
    variables: int
    slacks: int = 0  # the last variables, which widen both of a row's bounds
    parameters: int
    is_symmetric: bool
    may_widen: bool
    urgent: int  # the first rows, which are met before any other is looked at
    allowed: float  # the most by which an optimum may break a row

    @classmethod
    def of(
        cls,
        name: str,
        qp: LeastNormProgram,
        tiers: Sequence[Indices] = (),
        allowed: float = np.inf,
        spare: Array | None = None,
    ) -> "CProgram":
        """The rows that v moves, in `tiers` whose neighbours are alike. The first is met first.

        A retry may widen each row by a share of its `spare`.
        """
        tiers = [tier[~qp.fixed[tier]] for tier in tiers or [np.arange(len(qp.M))]]
        order = np.concatenate(tiers)
        lower, upper = qp.lower[order], qp.upper[order]
        is_symmetric = bool(np.allclose(-lower, upper, _SYMMETRIC, 0))
        bounds = [np.minimum(upper, -lower)] if is_symmetric else [upper, lower]
        # C has no empty arrays, so there is always a variable and a row.
        M = qp.M[order] if qp.variables else np.zeros((0, 1))
        table = np.column_stack(
            [M, qp.S[order], *bounds, *([] if spare is None else [spare[order]])]
        )
        return cls(
            name=name,
            table=table if len(table) else np.zeros((1, table.shape[1])),
            variables=M.shape[1],
            parameters=qp.S.shape[1],
            is_symmetric=is_symmetric,
            may_widen=spare is not None,
            urgent=len(tiers[0]) if len(tiers[0]) < len(order) else 0,
            allowed=allowed,
        )

    @classmethod
    def with_slacks(cls, name: str, qp: LeastNormProgram) -> "CProgram":
        """A program whose first and last variables are slacks, in the order of `slacks_last`.

        Its soft rows each bound one side of a signal. The two of a signal are stored as one.
        """
        M, lower = slacks_last(qp.M), qp.lower.copy()
        signals, is_hard = np.hstack([M[:, :-2], qp.S]), ~M[:, -2:].any(axis=1)
        unpaired: dict[tuple[float, ...], int] = {}
        soft = []
        for row in np.flatnonzero(~is_hard).tolist():
            opposite = unpaired.pop((*-signals[row], *M[row, -2:]), None)
            if opposite is None:
                unpaired[(*signals[row], *M[row, -2:])] = row
                soft.append(row)
            else:
                lower[opposite] = -qp.upper[row]
        # Two choices save iterations: hard rows are met first, and then the soft row that needs
        # the largest slack. So soft rows are scaled to have about the same entry for it.
        entries = np.abs(M[:, -2:]).sum(axis=1)
        scales = np.ones(len(M))
        scales[~is_hard] = (entries[~is_hard].min(initial=1) / entries[~is_hard]).clip(
            min=_LEAST_SCALE
        )
        M, S = M * scales[:, None], qp.S * scales[:, None]
        scaled = replace(qp, M=M, S=S, lower=lower * scales, upper=qp.upper * scales)
        tiers = np.flatnonzero(is_hard), np.array(soft, dtype=np.intp)
        return replace(cls.of(name, scaled, tiers), slacks=2)

    @property
    def budget(self) -> int:
        """Iterations for a solve. No state that was tried on the bundled plants needs half."""
        return 30 + 15 * self.variables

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


def slacks_last(matrix: Array) -> Array:
    """The matrix with its first column moved to the end, beside the other slack's."""
    return np.roll(matrix, -1, axis=1)
