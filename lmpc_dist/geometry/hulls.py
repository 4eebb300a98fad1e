"""From points to the facets of their hull, and from half-spaces to vertices. Sets may be flat."""

import numpy as np
from scipy.linalg import null_space

from lmpc_dist import tolerances
from lmpc_dist.geometry import qhull
from lmpc_dist.geometry.arrays import Array, Indices, unique_rows
from lmpc_dist.geometry.linear_program import minimise
from lmpc_dist.geometry.qhull import Frame


class EmptySetError(ValueError):
    """Half-spaces with no point in common. Callers know what the set means, and say so."""


def hull(points: Array) -> tuple[Array, Array, Indices]:
    """The facets H, h of the points' hull, and which points are its vertices."""
    frame = Frame.of(points)
    if frame.rank == 0:
        H = np.vstack([frame.normals, -frame.normals])
        return H, H @ frame.origin, np.zeros(1, dtype=np.intp)
    distinct = unique_rows(points, tolerances.FLAT)
    local_H, local_h, _, corner = qhull.facets(frame.local(points[distinct]))
    return *_canonical(frame, *frame.world_planes(local_H, -local_h)), distinct[np.unique(corner)]


def facets_among(H: Array, h: Array, vertices: Array) -> tuple[Array, Array]:
    """The rows of H x <= h that are facets, in the form that `hull` gives. H has unit rows."""
    frame = Frame.of(vertices)
    reach = tolerances.FLAT * max(1.0, np.abs(vertices).max())
    is_facet = np.zeros(len(h), dtype=bool)
    for index, (row, bound) in enumerate(zip(H, h, strict=True)):
        face = vertices[vertices @ row >= bound - reach]
        if 0 < len(face) < len(vertices):  # a row through every vertex says that the set is flat
            is_facet[index] = Frame.of(face).rank >= frame.rank - 1
    slopes, offsets = frame.world_planes(*frame.local_planes(H[is_facet], -h[is_facet]))
    return _canonical(frame, slopes, offsets)


def _canonical(frame: Frame, slopes: Array, offsets: Array) -> tuple[Array, Array]:
    """slopes @ x + offsets <= 0 within the frame's span, as sorted and distinct unit rows."""
    across = np.vstack([frame.normals, -frame.normals])
    H, h = normalise(np.vstack([slopes, across]), np.concatenate([-offsets, across @ frame.origin]))
    rows = unique_rows(np.column_stack([H, h]), tolerances.FLAT)
    return H[rows], h[rows]


def normalise(H: Array, h: Array) -> tuple[Array, Array]:
    """Scale rows to unit length, and drop those that say 0 <= h."""
    lengths = np.linalg.norm(H, axis=1)
    void = lengths <= tolerances.FLAT
    if (h[void] < -tolerances.INSIDE).any():
        raise EmptySetError
    return H[~void] / lengths[~void, None], h[~void] / lengths[~void]


def box_halfspaces(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The finite ones among lower <= x <= upper, as H x <= h."""
    H, h = np.vstack([np.eye(len(upper)), -np.eye(len(lower))]), np.concatenate([upper, -lower])
    return H[np.isfinite(h)], h[np.isfinite(h)]


def enumerate_vertices(H: Array, h: Array) -> Array:
    """The vertices of the bounded set H x <= h, which may be flat."""
    H, h = normalise(H, h)
    n = H.shape[1]
    ball = minimise(-np.eye(n + 1)[n], np.column_stack([H, np.ones(len(H))]), h)
    centre = ball.point[:n]
    slack = h - H @ centre
    if slack.min() < -tolerances.INSIDE:
        raise EmptySetError
    if slack.min() > tolerances.FLAT:
        return qhull.corners(H, h, centre)
    # The rows that squeeze the largest inscribed ball to nothing are equalities.
    span: Array = null_space(H[abs(ball.row_duals) > tolerances.BINDING], rcond=tolerances.INSIDE)
    if span.shape[1] == 0:
        return centre[None]
    binding = np.linalg.norm(H @ span, axis=1) > tolerances.INSIDE
    return centre + enumerate_vertices(H[binding] @ span, np.maximum(slack[binding], 0)) @ span.T
