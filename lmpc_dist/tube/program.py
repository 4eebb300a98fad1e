"""The tube controller's QP. With u = K x + c, Phi = A + B K, and all limits as F x + G u <= h:

    min   sum_k c_k' Psi c_k
    subject to   z_0 = x,   z_{k+1} = Phi z_k + B c_k,
                 (F + G K) z_k + G c_k <= h - m_k   for every k >= 0.

The corrections c_k come from a `Basis`, and the m_k are the `Margins`. Of the infinitely many rows
the QP holds a `Selection`, which implies the others. If the corrections end at some step, the rows
from there on say just that z lies in the goal set O less the error so far, so O's own rows,
tightened, stand for them all.

In the basis's variables v the cost is a multiple of |v|^2, so this is a `LeastNormProgram`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.qp.least_norm import LeastNormProgram
from lmpc_dist.tube.basis import Basis
from lmpc_dist.tube.margins import Margins, Rows
from lmpc_dist.tube.model import QuadraticModel

EXACT_STEPS = 2  # of thinned rows, so that the plant can ride its limits
STEADY = 2**40  # a step by which only a constant is left of any plan
_MOSTLY_ZEROS = 300  # entries of (v, z), beyond which most of them are free steps


def plan_system(model: QuadraticModel, basis: Basis) -> tuple[Array, Array]:
    """A plan as a system with no input: the matrices that map (v, z) to its next, and to (z, u)."""
    pair = np.block([[np.zeros((model.n, basis.variables)), np.eye(model.n)], [basis.C, model.K]])
    shifts = np.pad(basis.T, ((0, 0), (0, model.n)))
    return np.vstack([shifts, np.hstack([model.A, model.B]) @ pair]), pair


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The rows that a QP holds. Each states one limit at one step, and they are in that order."""

    steps: Indices
    limits: Indices  # positions among the `Rows` of a step
    is_thinned: bool = False

    @classmethod
    def all_at(cls, steps: Indices, rows: Rows, is_thinned: bool = False) -> "Selection":
        count = len(rows.step.rows)
        limits = np.tile(np.arange(count), len(steps))
        return cls(steps=steps.repeat(count), limits=limits, is_thinned=is_thinned)

    def where(self, chosen: Mask) -> "Selection":
        return replace(self, steps=self.steps[chosen], limits=self.limits[chosen])


@dataclass(frozen=True)
class TubeProgram:
    """The QP above. Its rows are those of the selection, and then any of O."""

    model: QuadraticModel
    rows: Rows
    basis: Basis
    margins: Margins
    selection: Selection

    @cached_property
    def qp(self) -> LeastNormProgram:
        (matrix, bounds), goal, size = self.selected_rows(), self.rows.goal, self.basis.variables
        bounds -= self.pull_in(matrix[:, :size])
        if len(goal.rows):
            last_state = self._pairs(np.arange(self.basis.steps + 1))[-1, : self.model.n]
            matrix = np.vstack([matrix, goal.rows @ last_state])
            bounds = np.hstack([bounds, [-goal.lower, goal.upper] - self.margins.goal])
        return LeastNormProgram.of(matrix[:, :size], matrix[:, size:], -bounds[0], bounds[1])

    def selected_rows(self) -> tuple[Array, Array]:
        """The selection's rows on (v, x), and their `Rows.bounds` less the margins."""
        steps, limits, margins = self.selection.steps, self.selection.limits, self.margins.step
        distinct, positions = np.unique(steps, return_inverse=True)
        matrix = (self.rows.step.rows @ self._pairs(distinct))[positions, limits]
        matrix[np.linalg.norm(matrix, axis=1) <= tolerances.ZERO] = 0
        at_steps = margins[:, steps.clip(max=margins.shape[1] - 1), limits]
        return matrix, self.rows.bounds[:, limits] - at_steps

    def pull_in(self, M: Array) -> Array:
        """What the QP takes off those bounds. It spares a row of M that v does not move."""
        selection = self.selection
        is_pulled = selection.steps >= (EXACT_STEPS if selection.is_thinned else STEADY)
        if not is_pulled.any():
            return np.zeros((2, len(M)))
        is_pulled &= np.linalg.norm(M, axis=1) > tolerances.ZERO
        by_limit = self.rows.pull_in(self.margins.step.max(axis=1))
        return np.asarray(by_limit[:, selection.limits] * is_pulled)

    def _pairs(self, steps: Indices) -> Array:
        """(z_k, u_k) as functions of (v, x) at these rising steps, shape (steps, n + d, any)."""
        motion, pair = plan_system(self.model, self.basis)
        strides = np.diff(steps, prepend=0).tolist()
        leaps = {stride: np.linalg.matrix_power(motion, stride) for stride in set(strides)}
        if 1 in leaps and len(motion) > _MOSTLY_ZEROS:
            leaps[1] = csr_array(motion)
        found = np.empty((len(steps), *pair.shape))
        for index, stride in enumerate(strides):
            found[index] = pair = pair @ leaps[stride]
        return found

    @cached_property
    def sooner_sides(self) -> Indices:
        """For each side of a row, the one that states its limit a step sooner and that v moves.

        It is -1 where the QP holds none.
        """
        steps, limits, count = self.selection.steps, self.selection.limits, len(self.qp.M)
        order, rows = np.lexsort((steps, limits)), np.full(count, -1)
        follows = (np.diff(limits[order]) == 0) & (np.diff(steps[order]) == 1)
        rows[order[1:][follows]] = order[:-1][follows]
        sides = np.where(np.tile(rows, 2) < 0, -1, np.append(rows, rows + count))
        return np.where(np.isfinite(self.qp.side_bounds[sides]), sides, -1)
