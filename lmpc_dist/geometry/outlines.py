"""Sets seen in one or two coordinates, for plots.

An outline is a polygon's corners (k, 2) in order around it, or an interval's two ends (2, 1). A set
that holds no points of its own is probed by linear programs, and is drawn from just inside.
"""

from collections.abc import Callable, Sequence

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.extreme_points import ExtremePoints
from lmpc_dist.geometry.sets import Box, ConvexSet, EmptySetError, LinearImage, Points, Polytope

_ACCURACY = 0.002  # of an outline, as a share of its width
_MOST_CORNERS = 80
_LEAST_SIZE = 1e-4  # of a set, as a share of its distance from the origin


def outline(points: Array) -> Array:
    """The outline of the hull of some points."""
    if points.shape[1] == 1:
        return np.array([points.min(axis=0), points.max(axis=0)])
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    # The least size keeps rounding errors across a flat set from being taken for its width.
    sizes = np.maximum(np.ptp(points, axis=0), _LEAST_SIZE * np.abs(middle))
    sizes[sizes == 0] = 1
    corners = Polytope.from_points((points - middle) / sizes).vertices
    offsets = corners - corners.mean(axis=0)
    ordered: Array = corners[np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0]))] * sizes + middle
    return ordered


def projection(source: ConvexSet, axes: Sequence[int], window: Box | None = None) -> Array:
    """The outline of the values that these coordinates take anywhere in the set.

    A set that is probed may reach very far, and is cut off where they leave the `window`.
    """
    if isinstance(source, Points | Polytope):
        points = source.points if isinstance(source, Points) else source.vertices
        return outline(points[:, axes])
    return section(source, axes, None, window)


def section(
    source: ConvexSet, axes: Sequence[int], through: Array | None, window: Box | None = None
) -> Array:
    """The outline of the slice where the other coordinates are those of a point of the set.

    They are free without that point, and where it has NaN. The set is probed in the form
    {matrix @ z: H z <= h}.
    """
    if isinstance(source, LinearImage):
        matrix, (H, h) = source.matrix, source.source.rows
    else:
        matrix, (H, h) = np.eye(source.dimension), source.rows
    view = matrix[list(axes)]
    if window is not None:
        sides, bounds = window.rows
        H, h = np.vstack([H, sides @ view]), np.append(h, bounds)
    lower = np.full(len(h), -np.inf)
    if through is not None:
        fixed = np.setdiff1d(np.flatnonzero(~np.isnan(through)), axes)
        H, held = np.vstack([H, matrix[fixed]]), through[fixed]
        lower, h = np.append(lower, held), np.append(h, held)
    program = ExtremePoints(H, lower, h)

    def extreme(direction: Array) -> Array:
        point = program.maximiser(direction @ view, _ACCURACY)
        if point is None:
            raise EmptySetError
        return view @ point

    if len(view) == 1:
        return np.array([extreme(-np.ones(1)), extreme(np.ones(1))])
    return _polygon(extreme)


def _polygon(extreme: Callable[[Array], Array]) -> Array:
    """Begins with four extreme points, and pushes each edge outwards until none gives way."""
    corners = [extreme(direction) for direction in np.vstack([np.eye(2), -np.eye(2)])]
    widths = np.maximum(np.ptp(corners, axis=0), np.finfo(float).eps)
    edge = 0
    while edge < len(corners) < _MOST_CORNERS:
        along = (corners[(edge + 1) % len(corners)] - corners[edge]) / widths
        if np.linalg.norm(along) > _ACCURACY:
            outwards = np.array([along[1], -along[0]]) / np.linalg.norm(along) / widths
            found = extreme(outwards)
            if outwards @ (found - corners[edge]) > _ACCURACY:
                corners.insert(edge + 1, found)
                continue
        edge += 1
    return np.array(corners)
