"""Linear programs with dense rows and many optima, on which the simplex method is slow and fragile.

    max a . z   subject to   lower <= rows @ z <= upper

is solved by proximal steps: z moves to the point of the set that is nearest to z + t a, for a long
t. Each step is a QP for DAQP. Every iterate is feasible, and they are optimal after finitely many.
"""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.daqp_solver import Answer, DaqpSolver

# t, as a multiple of the length of z. Longer steps are fewer, but lose digits to cancellation.
_STEP_LENGTHS = (1000, 30, 1)
_MOST_STEPS = 200
_FAR = 1e7  # a point this far out stands for any further one


class ExtremePoints:
    """Maximises linear objectives over one set. Each solve starts from the last active set."""

    def __init__(self, rows: Array, lower: Array, upper: Array) -> None:
        lengths = np.linalg.norm(rows, axis=1)
        void = lengths <= tolerances.ZERO
        excess = np.maximum(lower[void], -upper[void])
        self._empty = bool((excess > tolerances.INSIDE).any())
        self._lower, self._upper = (bound[~void] / lengths[~void] for bound in (lower, upper))
        self._solver = DaqpSolver(rows[~void] / lengths[~void, None])

    def maximiser(self, objective: Array, accuracy: float) -> Array | None:
        """A point that is optimal to about `accuracy` of the objective, or None for an empty set.

        On a nearly level face the steps creep, and end at their limit. The objective is then
        within |z|^2 / (2 * the sum of all t) of its maximum: a few millionths of an optimal |z|.
        """
        if self._empty:
            return None
        direction = objective / np.linalg.norm(objective)
        point = np.zeros(len(direction))
        for step in range(_MOST_STEPS):
            answer, length = self._step(point, direction)
            if answer.status == "infeasible" and step == 0:
                return None
            if answer.status != "optimal":
                raise SolverError(
                    "DAQP could not find an extreme point of a set. Look for limits or matrix "
                    "entries that differ by many orders of magnitude."
                )
            # By the step's optimality, this bounds the gain left within |z| of the new point.
            gain_left, point = np.linalg.norm(answer.point - point) / length, answer.point
            height = abs(float(direction @ point))
            if gain_left <= accuracy * max(height, accuracy) or height > _FAR:
                break
        return point

    def _step(self, point: Array, direction: Array) -> tuple[Answer, float]:
        """The longest proximal step that DAQP manages, and its entry of `_STEP_LENGTHS`."""
        size = max(float(np.linalg.norm(point)), 1)
        for length in _STEP_LENGTHS:
            target = point + length * size * direction
            answer = self._solver.nearest(self._lower, self._upper, target)
            if answer.status == "optimal":
                break
        return answer, length
