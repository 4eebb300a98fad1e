"""The adapter to DAQP, which finds the point of lower <= rows @ z <= upper nearest to a target."""

from typing import Literal, NamedTuple

import daqp
import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array

_OPTIMAL, _INFEASIBLE = 1, -1  # DAQP's exit flags
_INFINITY = 1e30


class Answer(NamedTuple):
    status: Literal["optimal", "infeasible", "failed"]
    point: Array
    multipliers: Array  # above 0 for a row at its upper bound, and below 0 at its lower


class DaqpSolver:
    """Projects onto fixed rows, starting from the last active set unless that solve ended badly.

    DAQP ignores short rows, so each must have a length of 1, or else be 0 with infinite bounds.
    """

    def __init__(self, rows: Array) -> None:
        self._rows = np.ascontiguousarray(rows)
        self._sense = np.zeros(len(rows), dtype=np.intc)
        self._model: daqp.Model | None = None
        self._is_warm = True

    def forget(self) -> None:
        """Drop the active set, so that the next solve gives just what a new solver would."""
        self._is_warm = False

    def nearest(self, lower: Array, upper: Array, target: Array | None = None) -> Answer:
        """The point within these bounds that is nearest to the target, or else to the origin."""
        size = self._rows.shape[1]
        lower, upper = np.maximum(lower, -_INFINITY), np.minimum(upper, _INFINITY)
        linear = None if target is None else -target
        if self._model is None:
            self._model = daqp.Model()
            self._model.settings = {"primal_tol": tolerances.QP}
            linear = np.zeros(size) if linear is None else linear
            flag, _ = self._model.setup(
                np.eye(size), linear, self._rows, upper, lower, self._sense.copy()
            )
        else:
            sense = None if self._is_warm else self._sense.copy()
            flag = self._model.update(f=linear, bupper=upper, blower=lower, sense=sense)
        self._is_warm = True
        if flag >= 0:
            point, _, flag, details = self._model.solve()
            answer = Answer("optimal", point, details["lam"])
            if flag == _OPTIMAL and self._meets_active_rows(answer, lower, upper):
                return answer
        self._model = None
        status: Literal["infeasible", "failed"] = "infeasible" if flag == _INFEASIBLE else "failed"
        return Answer(status, np.full(size, np.nan), np.zeros(len(upper)))

    def _meets_active_rows(self, answer: Answer, lower: Array, upper: Array) -> bool:
        """Whether the active rows hold. DAQP tests the others itself, but takes these on trust."""
        active = np.flatnonzero(answer.multipliers)
        heights = self._rows[active] @ answer.point
        excess = np.maximum(heights - upper[active], lower[active] - heights)
        size = max(float(np.linalg.norm(answer.point)), 1)
        return bool(np.isfinite(size) and (excess <= tolerances.SOLVER * size).all())
