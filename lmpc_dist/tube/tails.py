"""Stored tails: a basis for some plans and all their shifts.

The shift of a sequence (c_0, c_1, ...) is (c_1, c_2, ...). Because the span is closed under shifts,
what is left of a feasible plan is feasible at the next step, whatever the disturbance. Tails have
the shape (steps, d, count), and are orthonormal under Psi in the user's units of cost.
"""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.tube.basis import shift
from lmpc_dist.tube.model import QuadraticModel


def with_plan(model: QuadraticModel, stored: Array, plan: Array) -> Array:
    """The `stored` tails with the directions that are new among a plan (steps, d) and its shifts.

    The plan is taken from its end. Each shift is one correction followed by a sequence that is
    in the span already, so it has the coordinates (correction, weights of the tails), and is
    orthogonalised in those. A new tail is then itself a correction followed by old tails. So
    the span is closed by construction, however nearly dependent the shifts are, and what is
    dropped as too small changes the stored plan a little but never the closure.
    """
    whitening = np.linalg.cholesky(model.cost.Psi * model.scaling.cost).T
    d, plan, known = model.d, plan @ whitening.T, stored.shape[2]
    most = known + len(plan)
    tails = np.zeros((len(stored) + len(plan), d, most))
    tails[: len(stored), :, :known] = whitened = whitening @ stored
    # A column for each tail: its first correction, and the weights that give the rest of it.
    coordinates = np.zeros((d + most, most))
    coordinates[:d, :known] = tails[0, :, :known]
    coordinates[d : d + known, :known] = np.tensordot(whitened, shift(whitened), ((0, 1), (0, 1)))
    weights, count = np.zeros(most), known
    threshold = tolerances.NEW_TAIL * np.linalg.norm(plan)
    for correction in plan[::-1]:
        shifted = np.append(correction, weights)
        weights = coordinates.T @ shifted
        residual = shifted - coordinates @ weights
        residual -= coordinates @ (coordinates.T @ residual)  # twice is enough for rounding
        length = np.linalg.norm(residual)
        if length > threshold:
            coordinates[:, count], weights[count] = residual / length, length
            tails[1:, :, count] = tails[:-1, :, :count] @ residual[d : d + count] / length
            tails[0, :, count] = residual[:d] / length
            count += 1
    if count == known:
        return stored
    sizes = np.abs(tails).max(axis=(1, 2))
    steps = np.flatnonzero(sizes > tolerances.ZERO)[-1] + 1
    added: Array = np.linalg.inv(whitening) @ tails[:steps, :, :count]
    added[: len(stored), :, :known] = stored  # so that stored tails never change
    return added
