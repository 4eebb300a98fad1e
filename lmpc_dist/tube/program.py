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

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.qp.least_norm import LeastNormProgram
from lmpc_dist.tube.basis import Basis
from lmpc_dist.tube.margins import Margins, Rows
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.predictions import STEADY, Predictions

EXACT_STEPS = 2  # of thinned rows, so that the plant can ride its limits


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
        steps, limits = self.steps[chosen], self.limits[chosen]
        return Selection(steps=steps, limits=limits, is_thinned=self.is_thinned)

    def matrix(self, predictions: Predictions, rows: Rows) -> Array:
        """Each row's value with no disturbance, as a linear function of (v, x)."""
        steps, positions = np.unique(self.steps, return_inverse=True)
        matrix: Array = (rows.step.rows @ predictions.pairs(steps))[positions, self.limits]
        matrix[np.linalg.norm(matrix, axis=1) <= tolerances.ZERO] = 0
        return matrix

    def true_bounds(self, rows: Rows, margins: Margins) -> Array:
        """Minus each lower bound, and each upper one, with their margins. Shape (2, rows)."""
        return np.asarray(rows.bounds[:, self.limits] - margins.at(self.steps, self.limits))

    def pull_in(self, rows: Rows, margins: Margins, M: Array) -> Array:
        """What the QP takes off the `true_bounds`. It spares a row of M that v does not move."""
        is_pulled = self.steps >= (EXACT_STEPS if self.is_thinned else STEADY)
        if not is_pulled.any():
            return np.zeros((2, len(M)))
        is_pulled &= np.linalg.norm(M, axis=1) > tolerances.ZERO
        return np.asarray(rows.pull_in(margins.step.max(axis=1))[:, self.limits] * is_pulled)


@dataclass(frozen=True, kw_only=True)
class TubeProgram:
    """The QP above. Its rows are those of the selection, and then any of O."""

    tightened: LeastNormProgram
    selection: Selection

    @classmethod
    def of(
        cls, model: QuadraticModel, rows: Rows, basis: Basis, margins: Margins, selection: Selection
    ) -> "TubeProgram":
        predictions, size = Predictions.of(model, basis), basis.variables
        matrix = selection.matrix(predictions, rows)
        bounds = selection.true_bounds(rows, margins)
        bounds -= selection.pull_in(rows, margins, matrix[:, :size])
        if len(rows.goal.rows):
            last_state = predictions.pairs(np.arange(basis.steps + 1))[-1, : model.n]
            matrix = np.vstack([matrix, rows.goal.rows @ last_state])
            bounds = np.hstack([bounds, [-rows.goal.lower, rows.goal.upper] - margins.goal])
        M, S = np.split(matrix, [size], axis=1)
        return cls(tightened=LeastNormProgram.of(M, S, -bounds[0], bounds[1]), selection=selection)

    @cached_property
    def terminal(self) -> Mask:
        """Which rows are those of O."""
        return np.arange(len(self.tightened.M)) >= len(self.selection.steps)

    def a_step_sooner(self, sides: Indices) -> Indices:
        """The sides that state the same limits a step sooner, where v can still move them."""
        sooner = self._sooner_sides[sides]
        return np.asarray(sooner[sooner >= 0])

    @cached_property
    def _sooner_sides(self) -> Indices:
        """The answer of `a_step_sooner` for each side, or -1."""
        steps, limits, count = self.selection.steps, self.selection.limits, len(self.terminal)
        order, rows = np.lexsort((steps, limits)), np.full(count, -1)
        follows = (np.diff(limits[order]) == 0) & (np.diff(steps[order]) == 1)
        rows[order[1:][follows]] = order[:-1][follows]
        sides = np.where(np.tile(rows, 2) < 0, -1, np.append(rows, rows + count))
        return np.where(np.isfinite(self.tightened.side_bounds[sides]), sides, -1)

    def without_goal(self) -> LeastNormProgram:
        """The program of the selection's rows alone."""
        anything = np.where(self.terminal, np.inf, 0)
        return self.tightened.widened(anything, anything)
