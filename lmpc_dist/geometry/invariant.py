"""Robustly invariant sets of x+ = A x + w, for a stable A and w in a polytope W."""

import numpy as np

from lmpc_dist import activity, dimensions, limits, tolerances
from lmpc_dist.geometry import qhull
from lmpc_dist.geometry.arrays import Array, max_affine
from lmpc_dist.geometry.hulls import normalise
from lmpc_dist.geometry.maximal_invariant import final_margins
from lmpc_dist.geometry.qhull import Frame
from lmpc_dist.geometry.sets import ConvexSet, Points, Polytope

_MOST_TERMS = 30  # of the Minkowski sum
_MOST_SIDES = 500  # of a polygon that stands in for the sum
_MOST_STEPS = 2000
_HOPELESS_FACTOR = 10  # times the limit on vertices, which further rows will not undo
_THICKNESS = 0.02  # of a flat W after thickening, as a share of the minimal set's width
_UNDISTURBED_WIDTH = 0.01


def invariance_defect(A: Array, W: Polytope, candidate: Polytope) -> float:
    """How far A x + w can leave the candidate from inside it; at most 0 if it is invariant."""
    return float((candidate.support(candidate.H @ A) + W.support(candidate.H) - candidate.h).max())


def near_minimal_set(
    A: Array, W: Polytope, tolerance: float, H: Array, h: Array, outputs: Array
) -> Polytope | None:
    """An invariant set a little larger than the minimal one, or None if it is too complex.

    It stays within H x <= h, which the minimal set must do with room to spare, and is kept tight
    along the axes and the rows of `outputs`.
    """
    activity.working_on("finding the goal set")
    centre = np.linalg.solve(np.eye(len(A)) - A, W.centre).astype(float)
    if len(W.vertices) == 1:
        return Polytope.from_points(centre[None])
    W, h = Polytope.from_points(W.vertices - W.centre), h - H @ centre
    solid = Frame.of(W.vertices).rank == len(A)
    vertices = None
    if solid and len(A) <= dimensions.MINKOWSKI_SUM:
        vertices = _scaled_sum(A, W, tolerance)
    if vertices is None or ((vertices @ H.T).max(axis=0) > h).any():
        vertices = _largest_in_box(
            A, W if solid else _thicken(A, W, H, h), tolerance, H, h, outputs
        )
    return None if vertices is None else Polytope.from_points(centre + vertices)


def _scaled_sum(A: Array, W: Polytope, tolerance: float) -> Array | None:
    """(W + ... + A^(s-1) W) / (1 - alpha), where A^s W lies in alpha W (Rakovic et al., 2005).

    Where that has more vertices than the budget, a simpler set within the same tolerance.
    """
    powers, alpha = _powers(A, W, tolerance, _MOST_TERMS)
    if not powers:
        return None
    most_vertices = len(powers) * len(W.vertices)
    if len(A) > 1 and most_vertices > dimensions.goal_vertex_budget(len(A)):
        simpler = _polygon_around_sum(A, W, tolerance)
        if simpler is not None and len(simpler) < most_vertices:
            return simpler
    total = W.vertices
    for power in powers[1:]:
        sums = total[:, None] + W.vertices @ power.T
        total = Polytope.from_points(sums.reshape(-1, len(A))).vertices
    scaled: Array = total / (1 - alpha)
    return scaled


def _powers(A: Array, W: Polytope, tolerance: float, most: int) -> tuple[list[Array], float]:
    """I to A^(s-1), and alpha, for the least s that is within the tolerance. Empty above `most`."""
    powers = [np.eye(len(A))]
    for _ in range(most):
        power = powers[-1] @ A
        alpha = max((W.support(W.H @ power) / W.h).max(), 0)
        if alpha <= tolerance / (1 + tolerance):
            return powers, alpha
        powers.append(power)
    return [], np.inf


def _polygon_around_sum(A: Array, W: Polytope, tolerance: float) -> Array | None:
    """An invariant polygon inside (1 + tolerance) F, where F = W + ... + A^(s-1) W.

    The minimal set lies in (1 + tolerance / 4) F. Sides of (1 + tolerance / 2) F cut a box, the
    deepest cut first, until it fits. The largest invariant set in that is the result.
    """
    powers, _ = _powers(A, W, tolerance / 4, 4 * _MOST_TERMS)
    if not powers:
        return None
    turn, axes = np.array([[0.0, 1], [-1, 0]]), np.vstack([np.eye(2), -np.eye(2)])
    normals = np.vstack([W.H @ turn @ power.T @ turn.T for power in powers])
    sides, _ = normalise(np.vstack([axes, normals, -normals]), np.ones(4 + 2 * len(normals)))
    heights = np.sum([W.support(sides @ power) for power in powers], axis=0)
    bounds, chosen = (1 + tolerance / 2) * heights, list(range(len(axes)))
    while len(chosen) <= _MOST_SIDES:
        corners = Points(qhull.corners(sides[chosen], bounds[chosen], np.zeros(2)))
        ratios = corners.support(sides) / heights
        if ratios.max() <= 1 + tolerance:
            return _largest_invariant(A, W, sides[chosen], bounds[chosen])
        chosen.append(int(ratios.argmax()))
    return None


def _thicken(A: Array, W: Polytope, H: Array, h: Array) -> Points:
    """A solid set around a flat W, so that the invariant set has an interior to arrive in.

    Only its support is needed, and its hull could take minutes.
    """
    axes = np.vstack([np.eye(len(A)), -np.eye(len(A))])
    widths = final_margins(A, W, axes)
    # Where nothing disturbs a state, its width must still be well clear of the tolerances.
    widths = np.maximum(widths, np.where(widths > tolerances.FLAT, 0, _UNDISTURBED_WIDTH))
    cross = Polytope.from_points(axes * np.maximum(widths, 0.1 * widths.max())[:, None])
    rows = np.vstack([axes, H])
    room = np.concatenate([_THICKNESS * cross.support(axes), (h - final_margins(A, W, H)) / 4])
    size = (room / np.maximum(final_margins(A, cross, rows), tolerances.FLAT)).min()
    return Points((W.vertices[:, None] + size * cross.vertices).reshape(-1, len(A)))


def _largest_in_box(
    A: Array, W: ConvexSet, tolerance: float, H: Array, h: Array, outputs: Array
) -> Array | None:
    """The largest invariant set in an enlarged bounding box of the minimal one.

    A larger box needs fewer facets, so the box shrinks only while the set stays simple enough.
    """
    n = len(A)
    outputs = outputs[np.abs(outputs).max(axis=1) > tolerances.FLAT]
    box = np.vstack([np.eye(n), -np.eye(n), outputs, -outputs])
    tight = final_margins(A, W, box)
    budget = dimensions.goal_vertex_budget(n)
    # Half the room is left unused, so that the controller can do more than the gain does.
    limit = (h + final_margins(A, W, H)) / 2
    best = None
    for enlargement in np.geomspace(max(1.0, tolerance), tolerance, 8):  # simplest first
        bounds = np.concatenate([(1 + enlargement) * tight, limit])
        vertices = _largest_invariant(A, W, np.vstack([box, H]), bounds)
        if vertices is None or (best is not None and len(vertices) > max(budget, len(best))):
            break
        best = vertices
    return best


def _largest_invariant(A: Array, W: ConvexSet, rows: Array, bounds: Array) -> Array | None:
    """The vertices of the set that never leaves rows @ x <= bounds (Kolmanovsky and Gilbert).

    The first rows must be those of a box. Each row that is taken in leaves its successor waiting.
    Many are taken a few at a time, deepest first, or their hull could fill the memory.
    """
    n, rows, bounds = len(A), rows.copy(), bounds.copy()
    H, h, taken = rows[:0], bounds[:0], np.arange(2 * n)
    for _ in range(_MOST_STEPS):
        H, h = np.vstack([H, rows[taken]]), np.append(h, bounds[taken])
        rows[taken], bounds[taken] = rows[taken] @ A, bounds[taken] - W.support(rows[taken])
        vertices = qhull.corners(H, h, np.zeros(n))
        factor = _HOPELESS_FACTOR if len(taken) < len(rows) else 1
        if len(vertices) > factor * limits.GOAL_VERTICES[n]:
            return None
        heights = max_affine(vertices, np.zeros(len(vertices)), rows)
        cuts = heights > bounds + tolerances.FLAT / 100
        if not cuts.any():
            return vertices if len(vertices) <= limits.GOAL_VERTICES[n] else None
        touched = max_affine(vertices, np.zeros(len(vertices)), H) >= h - tolerances.FLAT
        H, h, rows, bounds = H[touched], h[touched], rows[cuts], bounds[cuts]
        taken = np.argsort(-heights[cuts] / bounds, kind="stable")[: limits.LISTED_ROWS[n]]
    return None
