"""Bounded convex polytopes, flat ones included."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from lmpc_dist.geometry import qhull, tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask, max_affine, select, unique_rows
from lmpc_dist.geometry.frame import Frame
from lmpc_dist.geometry.linear_program import minimise


class EmptySetError(ValueError):
    """Half-spaces with no point in common. Callers know what the set means, and say so."""


@dataclass(frozen=True)
class Polytope:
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
        return cls.from_points(enumerate_vertices(H, h))

    @cached_property
    def centre(self) -> Array:
        """A point of the relative interior."""
        return np.asarray(self.vertices.mean(axis=0))

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.vertices.min(axis=0), self.vertices.max(axis=0)

    def support(self, directions: Array) -> Array:
        """max over the set of a . x, for each row a."""
        return max_affine(self.vertices, np.zeros(len(self.vertices)), directions)

    def excess(self, points: Array) -> Array:
        """How far each point lies beyond its most violated facet; at most 0 inside."""
        return max_affine(self.H, -self.h, points)

    def contains(self, points: Array, tolerance: float = tolerances.INSIDE) -> Mask:
        return self.excess(points) <= tolerance

    def pull_inside(self, points: Array) -> Array:
        """Move points that rounding left outside towards the centre, until they are inside."""
        outside = self.excess(points) > 0
        if not outside.any():
            return points
        offsets = select(points, outside) - self.centre
        gauge = max_affine(self._polar, np.zeros(len(self._polar)), offsets)
        points = points.copy(order="K")
        points[outside] = self.centre + offsets / np.maximum(gauge, 1)[:, None]
        return points

    @cached_property
    def _polar(self) -> Array:
        """The facets other than equalities, scaled to read 0 at the centre and 1 on themselves."""
        room = self.h - self.H @ self.centre
        polar: Array = self.H[room > tolerances.FLAT] / room[room > tolerances.FLAT, None]
        return polar

    def image(self, matrix: Array) -> "Polytope":
        return Polytope.from_points(self.vertices @ matrix.T)


def hull(points: Array) -> tuple[Array, Array, Indices]:
    """The facets H, h of the points' hull, and which points are its vertices."""
    frame = Frame.of(points)
    H = np.vstack([frame.normals, -frame.normals])
    h = H @ frame.origin
    if frame.rank == 0:
        return H, h, np.zeros(1, dtype=np.intp)
    distinct = unique_rows(points, tolerances.FLAT)
    local_H, local_h, _, corner = qhull.facets(frame.local(points[distinct]))
    slopes, offsets = frame.world_planes(local_H, -local_h)
    H, h = normalise(np.vstack([slopes, H]), np.concatenate([-offsets, h]))
    rows = unique_rows(np.column_stack([H, h]), tolerances.FLAT)
    return H[rows], h[rows], distinct[np.unique(corner)]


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
    span: Array = null_space(H[ball.multipliers > 1e-6], rcond=tolerances.INSIDE)
    if span.shape[1] == 0:
        return centre[None]
    binding = np.linalg.norm(H @ span, axis=1) > tolerances.INSIDE
    return centre + enumerate_vertices(H[binding] @ span, np.maximum(slack[binding], 0)) @ span.T


def bounding_box(H: Array, h: Array) -> tuple[Array, Array]:
    """The lowest and highest coordinates over H x <= h, infinite where the set is open."""
    n = H.shape[1]
    ends = np.empty(2 * n)
    for index, direction in enumerate(np.vstack([np.eye(n), -np.eye(n)])):
        solution = minimise(-direction, H, h)
        if solution.status == "infeasible":
            raise EmptySetError
        ends[index] = np.inf if solution.status == "unbounded" else direction @ solution.point
    return -ends[n:], ends[:n]
