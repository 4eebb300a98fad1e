"""Bounded polytopes, flat ones included, with both their facets and their vertices listed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from lmpc_dist import dimensions, tolerances
from lmpc_dist.geometry import qhull
from lmpc_dist.geometry.arrays import Array, Indices, max_affine, unique_rows
from lmpc_dist.geometry.linear_program import minimise
from lmpc_dist.geometry.qhull import Frame
from lmpc_dist.geometry.sets.base import ConvexSet, EmptySetError


@dataclass(frozen=True)
class Polytope(ConvexSet):
    """{x: H x <= h} = conv(vertices), with unit rows and nothing redundant, in a canonical order.

    A flat polytope has each of its equalities as two opposite rows.
    """

    H: Array
    h: Array
    vertices: Array

    @classmethod
    def from_points(cls, points: Array) -> "Polytope":
        H, h, extreme = hull(points)
        return cls(H, h, points[extreme])

    @classmethod
    def from_halfspaces(cls, H: Array, h: Array) -> "Polytope":
        """The half-spaces must bound the set."""
        vertices = enumerate_vertices(H, h)
        if H.shape[1] <= dimensions.TRIANGULATION:
            return cls.from_points(vertices)
        # Qhull would take minutes to find the facets again from their thousands of corners.
        vertices = vertices[unique_rows(vertices, tolerances.FLAT)]
        return cls(*_facets_among(*normalise(H, h), vertices), vertices)

    @property
    def dimension(self) -> int:
        return int(self.vertices.shape[1])

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        return self.H, self.h

    @cached_property
    def centre(self) -> Array:
        return np.asarray(self.vertices.mean(axis=0))

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.vertices.min(axis=0), self.vertices.max(axis=0)

    @property
    def is_point(self) -> bool:
        return len(self.vertices) == 1

    def support(self, directions: Array) -> Array:
        return max_affine(self.vertices, np.zeros(len(self.vertices)), directions)

    def listed(self) -> "Polytope":
        return self

    def image(self, matrix: Array) -> "Polytope":
        return Polytope.from_points(self.vertices @ matrix.T)


def hull(points: Array) -> tuple[Array, Array, Indices]:
    """The facets H, h of the points' hull, and which points are its vertices."""
    frame = Frame.of(points)
    if frame.rank == 0:
        H = np.vstack([frame.normals, -frame.normals])
        return H, H @ frame.origin, np.zeros(1, dtype=np.intp)
    distinct = unique_rows(points, tolerances.FLAT)
    local_H, local_h, _, corner = qhull.facets(frame.local(points[distinct]))
    return *_canonical(frame, *frame.world_planes(local_H, -local_h)), distinct[np.unique(corner)]


def _facets_among(H: Array, h: Array, vertices: Array) -> tuple[Array, Array]:
    """What `hull` gives for the vertices of H x <= h, whose rows have unit length."""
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
    """H, h for the finite ones among lower <= x <= upper."""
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
    span: Array = null_space(H[ball.multipliers > tolerances.BINDING], rcond=tolerances.INSIDE)
    if span.shape[1] == 0:
        return centre[None]
    binding = np.linalg.norm(H @ span, axis=1) > tolerances.INSIDE
    return centre + enumerate_vertices(H[binding] @ span, np.maximum(slack[binding], 0)) @ span.T
