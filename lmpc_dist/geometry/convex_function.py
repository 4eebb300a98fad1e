"""Convex piecewise-affine functions on polytopes, from points or from planes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from lmpc_dist import tolerances
from lmpc_dist.geometry import qhull
from lmpc_dist.geometry.arrays import Array, Indices, argmax_affine, max_affine, select, unique_rows
from lmpc_dist.geometry.hulls import hull
from lmpc_dist.geometry.qhull import Frame
from lmpc_dist.geometry.sets import Polytope

# Once the points still wanted are this share of those kept, taking them all saves several hulls.
_LAST_SHARE = 0.25
_TILE = 512  # neighbouring points that are compared with the same facets


@dataclass(frozen=True)
class Planes:
    """x -> max_i (slopes[i] . x + offsets[i])."""

    slopes: Array
    offsets: Array

    def __call__(self, points: Array) -> Array:
        return max_affine(self.slopes, self.offsets, points)

    def distinct(self) -> "Planes":
        rows = unique_rows(np.column_stack([self.slopes, self.offsets]), tolerances.ROUNDING)
        return Planes(self.slopes[rows], self.offsets[rows])

    def graph_vertices(self, domain_points: Array, H: Array, h: Array) -> "ConvexFunction":
        """This function on the polytope H x <= h, which is the hull of `domain_points`."""
        frame = Frame.of(domain_points)
        if frame.rank == 0:
            return ConvexFunction(domain_points[:1], self(domain_points[:1]))
        sides, side_offsets = frame.local_planes(H, -h)
        solid = -side_offsets > tolerances.FLAT / 2  # the others only say that the domain is flat
        slopes, offsets = frame.local_planes(self.slopes, self.offsets)
        # An upper bound well above the graph makes the epigraph a polytope.
        low, high = offsets.max(), self(domain_points).max()
        height = max(high - low, tolerances.HEIGHT_SHARE * max(abs(high), 1))
        rows = np.block(
            [
                [slopes / height, -np.ones((len(offsets), 1))],
                [sides[solid], np.zeros((solid.sum(), 1))],
                [np.eye(frame.rank + 1)[-1:]],
            ]
        )
        bounds = np.concatenate([(low - offsets) / height, -side_offsets[solid], [3.0]])
        corners = qhull.corners(rows, bounds, np.eye(frame.rank + 1)[-1])
        corners = corners[corners[:, -1] < 2]
        return ConvexFunction(frame.world(corners[:, :-1]), low + height * corners[:, -1])


@dataclass(frozen=True)
class LowerHull:
    """The facets under some lifted points."""

    planes: Planes
    corners: Indices  # the points at the corners of each plane's facet, facet after facet

    @classmethod
    def of(cls, points: Array, values: Array, triangulate: bool = False) -> "LowerHull":
        """The lower hull of (points, values). If it is triangulated, every facet is a simplex."""
        frame = Frame.of(points)
        if frame.rank == 0:
            lowest = np.array([values.argmin()])
            flat = Planes(np.zeros((1, points.shape[1])), values[lowest])
            return cls(flat, lowest)
        by_value = np.argsort(values, kind="stable")
        distinct = by_value[unique_rows(points[by_value], tolerances.FLAT)]
        local, values = frame.local(points[distinct]), values[distinct]
        design = np.column_stack([local, np.ones(len(local))])
        trend = np.linalg.lstsq(design, values)[0]
        residual = values - design @ trend
        least = max(tolerances.HEIGHT_SHARE * np.abs(values).max(), tolerances.LEAST_HEIGHT)
        height = max(np.abs(residual).max(), least)
        # An apex above everything makes the hull full-dimensional even if the values are affine.
        apex = 4 * np.eye(frame.rank + 1)[-1]
        lifted = np.vstack([np.column_stack([local, residual / height]), apex])
        if triangulate:
            H, h, simplices = qhull.triangulated_facets(lifted)
            facet, corner = np.repeat(np.arange(len(h)), frame.rank + 1), simplices.ravel()
        else:
            H, h, facet, corner = qhull.facets(lifted)
        lower = H[:, -1] < -tolerances.VERTICAL
        lower[facet[corner == len(local)]] = False
        factor = height / H[lower, -1]
        slopes, offsets = frame.world_planes(
            trend[:-1] - H[lower, :-1] * factor[:, None], trend[-1] + h[lower] * factor
        )
        return cls(Planes(slopes, offsets), distinct[corner[lower[facet]]])

    @cached_property
    def vertices(self) -> Indices:
        return np.unique(self.corners)

    @property
    def simplices(self) -> Indices:
        """The corners (facets, rank + 1) of a triangulated hull."""
        return self.corners.reshape(len(self.planes.offsets), -1)


def pruned_hull(points: Array, values: Array, ceilings: Array, seeds: Indices) -> LowerHull:
    """The triangulated lower hull of as few points as keep it under their `ceilings`.

    It begins with the corners of the domain and the points numbered in `seeds`. In each round,
    every facet that passes above a ceiling takes the point that lies furthest below it. The result
    has the full hull's domain, and lies between that hull and the lower hull of the ceilings.
    """
    kept = np.union1d(hull(points)[2], seeds)
    # A point whose ceiling is met is done with, since further points only lower the hull.
    waiting = KDTree(points, leafsize=_TILE // 4, balanced_tree=False).indices
    waiting = waiting[~np.isin(waiting, kept)]
    while True:
        lower = LowerHull.of(points[kept], values[kept], triangulate=True)
        lower = replace(lower, corners=kept[lower.corners])
        heights, facets = _heights(lower, points, waiting)
        too_high = heights > ceilings[waiting]
        if not too_high.any():
            return lower
        waiting, heights, facets = waiting[too_high], heights[too_high], facets[too_high]
        if len(waiting) <= _LAST_SHARE * len(kept):
            taken = np.arange(len(waiting))
        else:
            deepest_first = np.argsort(values[waiting] - heights, kind="stable")
            taken = deepest_first[np.unique(facets[deepest_first], return_index=True)[1]]
        kept, waiting = np.union1d(lower.vertices, waiting[taken]), np.delete(waiting, taken)


def _heights(lower: LowerHull, points: Array, chosen: Indices) -> tuple[Array, Indices]:
    """The hull's height and facet at each chosen point. It is quick if neighbours are together."""
    corners = points.T[:, lower.simplices.T]  # (axes, corners, facets)
    lowest = corners.min(axis=1) - tolerances.INSIDE
    highest = corners.max(axis=1) + tolerances.INSIDE
    heights, facets = np.full(len(chosen), np.inf), np.zeros(len(chosen), dtype=np.intp)
    for begin in range(0, len(chosen), _TILE):
        span = slice(begin, begin + _TILE)
        tile = points[chosen[span]]
        overlaps = (lowest <= tile.max(axis=0)[:, None]) & (highest >= tile.min(axis=0)[:, None])
        near = np.flatnonzero(overlaps.all(axis=0))
        if len(near):
            slopes, offsets = lower.planes.slopes[near], lower.planes.offsets[near]
            heights[span], best = argmax_affine(slopes, offsets, tile)
            facets[span] = near[best]
    return heights, facets


@dataclass(frozen=True)
class ConvexFunction:
    """The greatest convex function below the points (vertices, values); infinite outside them."""

    vertices: Array
    values: Array

    @classmethod
    def envelope(cls, points: Array, values: Array) -> "ConvexFunction":
        """The lower convex envelope, with only those points that are its vertices."""
        kept = LowerHull.of(points, values).vertices
        return cls(points[kept], values[kept])

    @cached_property
    def planes(self) -> Planes:
        return LowerHull.of(self.vertices, self.values).planes.distinct()

    @cached_property
    def domain(self) -> Polytope:
        return Polytope.from_points(self.vertices)

    def with_facets(self) -> "ConvexFunction":
        """Finds `planes` and `domain` now, so that they travel with it and are found only once."""
        _ = self.planes, self.domain
        return self

    def knowing(self, **facets: Planes | Polytope) -> "ConvexFunction":
        """A copy that takes its `planes` or its `domain` as given, and so needs no hull."""
        copy = replace(self)
        vars(copy).update(vars(self), **facets)
        return copy

    def __call__(self, points: Array) -> Array:
        inside = self.domain.contains(points)
        result = np.full(len(points), np.inf)
        # Facets at the boundary can be steep enough to magnify a rounding error outside it.
        result[inside] = self.planes(self.domain.pull_inside(select(points, inside)))
        return result
