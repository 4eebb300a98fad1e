"""The adapter to Qhull. It sees only full-dimensional, well-scaled data, and never joggles it."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

import numpy as np
from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

from lmpc_dist import dimensions, tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array, Indices, unique_rows

_T = TypeVar("_T")
# Nearly coplanar input can defeat one way of merging facets and not the next. None moves a point.
# Each merges as it goes (C-), since merging at the end can lose a point and report nothing.
_MERGING = ("C-0", "C-1e-12", "C-1e-10 Q14", "C-0 Qs Q14", "C-0 Q12 Tv")


def _attempt(call: Callable[..., _T], *data: Array) -> _T:
    for options in _MERGING:
        try:
            return call(*data, qhull_options=options)
        except QhullError as error:
            cause = str(error).strip().splitlines()[0]
    raise SolverError(
        f"Qhull could not compute a hull ({cause}). A smaller learning.max_vertices or a larger "
        "goal.tolerance gives it simpler sets."
    )


def triangulated_facets(points: Array) -> tuple[Array, Array, Indices]:
    """The hull's boundary as simplices: unit normals H, bounds h and the corners' indices."""
    if points.shape[1] == 1:
        ends = np.array([points.argmin(), points.argmax()])
        signs = np.array([[-1.0], [1.0]])
        return signs, (signs * points[ends])[:, 0], ends[:, None]
    hull = _attempt(ConvexHull, points)
    return hull.equations[:, :-1], -hull.equations[:, -1], hull.simplices.astype(np.intp)


def facets(points: Array) -> tuple[Array, Array, Indices, Indices]:
    """Unit normals H, bounds h, and the pairs (facet, point) in which the point is a corner.

    This goes through the polar set, because above three dimensions the triangulation of a facet
    with many corners can be thousands of times larger than the hull itself.
    """
    if points.shape[1] <= dimensions.TRIANGULATION:
        H, h, simplices = triangulated_facets(points)
        return H, h, np.repeat(np.arange(len(h)), points.shape[1]), simplices.ravel()
    centre = points.mean(axis=0)
    polar = _polar(points - centre)
    lengths = np.linalg.norm(polar.intersections, axis=1)
    H = polar.intersections / lengths[:, None]
    facet = np.repeat(np.arange(len(H)), [len(corners) for corners in polar.dual_facets])
    corner = np.fromiter(chain.from_iterable(polar.dual_facets), dtype=np.intp)
    return H, 1 / lengths + H @ centre, facet, corner


def corners(H: Array, h: Array, inside: Array) -> Array:
    """The vertices of the bounded set H x <= h, which holds `inside` strictly."""
    dual = H / (h - H @ inside)[:, None]
    if H.shape[1] == 1:
        return np.array([inside + 1 / dual.min(), inside + 1 / dual.max()])
    _, spread, axes = np.linalg.svd(dual, full_matrices=False)
    whiten = axes.T / spread
    found: Array = inside + _polar(dual @ whiten).intersections @ whiten.T
    return found[unique_rows(found, tolerances.FLAT)]


def _polar(points: Array) -> HalfspaceIntersection:
    """The set {y: points @ y <= 1}."""
    halfspaces = np.column_stack([points, -np.ones(len(points))])
    return _attempt(HalfspaceIntersection, halfspaces, np.zeros(points.shape[1]))


@dataclass(frozen=True)
class Frame:
    """The affine span of some points. Local coordinates of those points lie in [-1, 1]."""

    origin: Array  # (n,), the mean
    axes: Array  # (rank, n), orthonormal
    extents: Array  # (rank,)
    normals: Array  # (n - rank, n), orthonormal

    @classmethod
    def of(cls, points: Array) -> "Frame":
        origin = points[0] + (points - points[0]).mean(axis=0)
        centred = points - origin
        _, _, axes = np.linalg.svd(centred, full_matrices=len(points) < points.shape[1])
        extents = np.abs(centred @ axes.T).max(axis=0)
        spans = extents > tolerances.FLAT * max(1.0, np.abs(points).max())
        return cls(origin, axes[spans], extents[spans], axes[~spans])

    @property
    def rank(self) -> int:
        return len(self.axes)

    def local(self, points: Array) -> Array:
        return (points - self.origin) @ self.axes.T / self.extents

    def world(self, points: Array) -> Array:
        return self.origin + (points * self.extents) @ self.axes

    def local_planes(self, slopes: Array, offsets: Array) -> tuple[Array, Array]:
        """The affine functions slopes @ x + offsets, in local coordinates."""
        return slopes @ self.axes.T * self.extents, offsets + slopes @ self.origin

    def world_planes(self, slopes: Array, offsets: Array) -> tuple[Array, Array]:
        """The inverse of `local_planes`; the functions are constant across the span."""
        world = (slopes / self.extents) @ self.axes
        return world, offsets - world @ self.origin
