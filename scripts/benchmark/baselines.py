"""What the package is measured against: the full tree in HiGHS, and no optimisation at all."""

import cvxpy as cp
import highspy
import numba
import numpy as np
from scipy import sparse

from lmpc_dist.loop.random import _GOLDEN, _mix
from lmpc_dist.minmax.solvers.reference import ReferenceSolver


def full_tree_in_highs(model, Q, horizon):
    """A function from a state to its optimal value. Each solve starts from the last one's basis."""
    problem, state, _ = (reference := ReferenceSolver(model, Q, horizon))._parametrised
    reference._widening.value = 0

    def data(x):
        state.value = x
        return problem.get_problem_data(cp.ECOS)[0]

    base = data(np.zeros(model.n))
    shifts = np.array([data(axis)["b"] - base["b"] for axis in np.eye(model.n)])
    rows = np.flatnonzero(shifts.any(axis=0))  # the equalities that fix the root
    # Rows with one entry and no slack are the multipliers' signs, which HiGHS takes as bounds.
    G = sparse.csr_matrix(base["G"])
    signs = (np.diff(G.indptr) == 1) & (base["h"] == 0) & (G.sum(axis=1).A1 < 0)
    lower = np.full(len(base["c"]), -np.inf)
    lower[G[signs].indices] = 0
    matrix = sparse.vstack([base["A"], G[~signs]], format="csr")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(len(lower), lower, np.full(len(lower), np.inf))
    highs.changeColsCost(len(lower), np.arange(len(lower)), base["c"])
    highs.addRows(
        matrix.shape[0],
        np.append(base["b"], np.full((~signs).sum(), -np.inf)),
        np.append(base["b"], base["h"][~signs]),
        matrix.nnz,
        matrix.indptr[:-1],
        matrix.indices,
        matrix.data,
    )

    def value(x):
        for row in rows:
            side = base["b"][row] + x @ shifts[:, row]
            highs.changeRowBounds(int(row), side, side)
        highs.run()
        return highs.getObjectiveValue()

    return value


@numba.njit
def saturated_rollouts(A, B, K, limit, start, half_widths, key, rollouts, steps):
    """Two states and one input, in registers, with the package's own random draws."""
    total = 0.0
    for rollout in range(rollouts):
        x, y, stream = start[0], start[1], _mix(key + np.uint64(rollout) * _GOLDEN)
        for step in range(steps):
            u = min(max(K[0, 0] * x + K[0, 1] * y, -limit), limit)
            first = _mix(stream + np.uint64(2 * step + 1) * _GOLDEN) >> np.uint64(12)
            second = _mix(stream + np.uint64(2 * step + 2) * _GOLDEN) >> np.uint64(12)
            w = half_widths[0] * ((np.int64(first) + 0.5) * 2.0**-51 - 1)
            v = half_widths[1] * ((np.int64(second) + 0.5) * 2.0**-51 - 1)
            x, y = (
                A[0, 0] * x + A[0, 1] * y + B[0, 0] * u + w,
                A[1, 0] * x + A[1, 1] * y + B[1, 0] * u + v,
            )
        total += x + y
    return total
