"""Sets given by inequalities, and known by linear programs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask, affine_range, max_affine
from lmpc_dist.geometry.linear_program import minimise
from lmpc_dist.geometry.sets.base import ConvexSet, EmptySetError
from lmpc_dist.geometry.sets.polytope import Polytope, box_halfspaces, normalise

_RESOLVED = 1e9  # the largest bound that HiGHS can weigh against one of 1


@dataclass(frozen=True)
class Halfspaces(ConvexSet):
    """H x <= h, with unit rows. The set may be open, and rows may be redundant."""

    H: Array
    h: Array

    @classmethod
    def of(cls, H: Array, h: Array) -> "Halfspaces":
        """From rows of any length, whose bounds may be infinite."""
        if (h == -np.inf).any():
            raise EmptySetError
        sizes = np.abs(H).max(axis=1)
        sizes[sizes == 0] = 1
        binding = h < np.inf
        return cls(*normalise((H / sizes[:, None])[binding], (h / sizes)[binding]))

    @property
    def dimension(self) -> int:
        return int(self.H.shape[1])

    @cached_property
    def centre(self) -> Array:
        """The centre of the largest ball inside, of a radius up to 1 as the set may be open."""
        radius = np.eye(self.dimension + 1)[-1]
        rows = np.vstack([np.column_stack([self.H, np.ones(len(self.h))]), radius])
        return minimise(-radius, rows, np.append(self.h, 1)).point[:-1]

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        return self.H, self.h

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Distant rows are solved for in larger units, and only for sides that are still open."""
        axes = np.vstack([-np.eye(self.dimension), np.eye(self.dimension)])
        heights, unit = np.full(len(axes), np.inf), 1.0
        while True:
            near, is_open = self.h <= _RESOLVED * unit, np.isinf(heights)
            if near.any():
                nearer = Halfspaces(self.H[near], self.h[near] / unit)
                heights[is_open] = nearer.support(axes[is_open]) * unit
            if near.all():
                return -heights[: self.dimension], heights[self.dimension :]
            unit *= _RESOLVED

    def support(self, directions: Array) -> Array:
        heights = np.empty(len(directions))
        for index, direction in enumerate(directions):
            solution = minimise(-direction, self.H, self.h)
            if solution.status == "infeasible":
                raise EmptySetError
            is_open = solution.status == "unbounded"
            heights[index] = np.inf if is_open else direction @ solution.point
        return heights

    def contains(self, points: Array, tolerance: Array | float = tolerances.INSIDE) -> Mask:
        """Tests only the rows that pass through the points' bounding box."""
        if not len(points) or not np.isfinite(points).all():
            return super().contains(points, tolerance)
        least, most = affine_range(self.H, -self.h, points)
        if (least > np.max(tolerance)).any():
            return np.zeros(len(points), dtype=bool)
        crossing = most > np.min(tolerance)
        return max_affine(self.H[crossing], -self.h[crossing], points) <= tolerance

    def listed(self) -> Polytope:
        return Polytope.from_halfspaces(self.H, self.h)

    def within(self, reach: float) -> "Halfspaces":
        """Cut off where a coordinate exceeds `reach`, without the rows that lie beyond that."""
        corner = np.full(self.dimension, reach)
        walls, distances = box_halfspaces(-corner, corner)
        near = self.h <= reach * np.abs(self.H).sum(axis=1)
        return Halfspaces(np.vstack([self.H[near], walls]), np.append(self.h[near], distances))
