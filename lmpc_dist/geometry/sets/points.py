"""Sets given as the convex hull of some points."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets.base import ConvexSet
from lmpc_dist.geometry.sets.polytope import Polytope


@dataclass(frozen=True)
class Points(ConvexSet):
    """The hull of `points`, some of which may lie inside it."""

    points: Array

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def centre(self) -> Array:
        return np.asarray(self.points.mean(axis=0))

    def support(self, directions: Array) -> Array:
        return np.asarray((directions @ self.points.T).max(axis=1))

    def listed(self) -> Polytope:
        return Polytope.from_points(self.points)
