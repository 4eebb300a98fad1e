"""The tube controller's QP. With u = K x + c, Phi = A + B K, and all limits as F x + G u <= h:

    min   sum_k c_k' Psi c_k
    subject to   z_0 = x,   z_{k+1} = Phi z_k + B c_k,
                 (F + G K) z_k + G c_k <= h - m_k   for every k >= 0.

The corrections c_k come from a `Basis`, and end at some step T. The m_k are the `Margins`. The rows
from T on say just that z_T lies in the goal set O less the error of T steps, so O's own rows,
tightened, stand for them all.

In the basis's variables v the cost is a multiple of |v|^2, so this is a `LeastNormProgram`.
"""

from dataclasses import dataclass

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.qp.least_norm import LeastNormProgram
from lmpc_dist.tube.basis import Basis
from lmpc_dist.tube.margins import Margins, Rows
from lmpc_dist.tube.model import QuadraticModel


@dataclass(frozen=True, kw_only=True)
class TubeProgram:
    """The QP above. Its rows are the limits of steps 0 to T - 1, and then those of O."""

    tightened: LeastNormProgram
    terminal: Mask  # the rows of O
    rows_per_step: int

    @classmethod
    def of(cls, model: QuadraticModel, rows: Rows, basis: Basis, margins: Margins) -> "TubeProgram":
        M, S = np.split(_predictions(model, rows, basis), [basis.variables], axis=1)
        step, goal = rows.step, rows.goal
        lower = np.append(step.lower + margins.step[0], goal.lower + margins.goal[0])
        upper = np.append(step.upper - margins.step[1], goal.upper - margins.goal[1])
        return cls(
            tightened=LeastNormProgram.of(M, S, lower, upper),
            terminal=np.arange(len(M)) >= basis.steps * len(step.rows),
            rows_per_step=len(step.rows),
        )

    def a_step_sooner(self, sides: Indices) -> Indices:
        """The sides that state the same limits a step sooner, where v can still move them."""
        rows = sides % len(self.terminal)
        is_later = ~self.terminal[rows] & (rows >= self.rows_per_step)
        sooner: Indices = sides[is_later] - self.rows_per_step
        return sooner[np.isfinite(self.tightened.side_bounds[sooner])]

    def without_goal(self) -> LeastNormProgram:
        """The program of the first T steps' limits alone."""
        anything = np.where(self.terminal, np.inf, 0)
        return self.tightened.widened(anything, anything)


def _predictions(model: QuadraticModel, rows: Rows, basis: Basis) -> Array:
    """Each row's value with no disturbance, as a linear function of (v, x)."""
    size = basis.variables
    state, parts = np.eye(model.n, size + model.n, size), []
    for correction in basis.sequences:
        inputs = model.K @ state
        inputs[:, :size] += correction
        parts.append(rows.step.rows @ np.vstack([state, inputs]))
        state = model.A @ state + model.B @ inputs
    return np.vstack([*parts, rows.goal.rows @ state])
