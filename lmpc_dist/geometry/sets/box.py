"""Boxes, in any number of dimensions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmpc_dist import dimensions
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets.base import ConvexSet
from lmpc_dist.geometry.sets.polytope import Polytope, box_halfspaces


@dataclass(frozen=True)
class Box(ConvexSet):
    """lower <= x <= upper. Any bound may be infinite."""

    lower: Array
    upper: Array

    @property
    def dimension(self) -> int:
        return len(self.lower)

    @property
    def centre(self) -> Array:
        """The middle of each finite side, and the point nearest to 0 on the others."""
        centre: Array = np.clip(np.zeros(self.dimension), self.lower, self.upper)
        finite = np.isfinite(self.lower) & np.isfinite(self.upper)
        centre[finite] = (self.lower[finite] + self.upper[finite]) / 2
        return centre

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        return box_halfspaces(self.lower, self.upper)

    def support(self, directions: Array) -> Array:
        corners = np.where(directions > 0, self.upper, np.where(directions < 0, self.lower, 0))
        return np.asarray((directions * corners).sum(axis=1))

    def listed(self) -> Polytope:
        return Polytope.from_halfspaces(*self.rows)

    def excess(self, points: Array) -> Array:
        if len(self.lower) <= dimensions.BOX_AS_ROWS:
            return super().excess(points)
        with np.errstate(invalid="ignore"):  # inf - inf is NaN, which is inside no set
            return np.asarray(np.maximum(points - self.upper, self.lower - points).max(axis=1))

    def pull_inside(self, points: Array) -> Array:
        return np.clip(points, self.lower, self.upper)
