"""Linear images of sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask, max_affine
from lmpc_dist.geometry.daqp_solver import DaqpSolver
from lmpc_dist.geometry.sets.base import ConvexSet
from lmpc_dist.geometry.sets.polytope import Polytope


@dataclass(frozen=True)
class LinearImage(ConvexSet):
    """{matrix @ w: w in source}, for a bounded source."""

    matrix: Array
    source: ConvexSet

    @property
    def dimension(self) -> int:
        return len(self.matrix)

    @property
    def centre(self) -> Array:
        return self.matrix @ self.source.centre

    def support(self, directions: Array) -> Array:
        return self.source.support(directions @ self.matrix)

    def listed(self) -> Polytope:
        return self.source.listed().image(self.matrix)

    def contains(self, points: Array, tolerance: Array | float = tolerances.INSIDE) -> Mask:
        """It lists no facet. If several w give a point, a QP looks for one in the source."""
        rows, bounds, slides = self._preimage_rows
        fixed = ~slides.any(axis=1)
        inside = max_affine(rows[fixed], -bounds[fixed], points) <= tolerance
        if fixed.all():
            return inside
        rows, bounds, slides = rows[~fixed], bounds[~fixed], slides[~fixed]
        lengths = np.linalg.norm(slides, axis=1)
        solver, unlimited = DaqpSolver(slides / lengths[:, None]), np.full(len(rows), -np.inf)
        tolerance = np.broadcast_to(tolerance, len(points))
        for index in np.flatnonzero(inside & (max_affine(rows, -bounds, points) > tolerance)):
            room = (bounds + tolerance[index] - rows @ points[index]) / lengths
            inside[index] = solver.nearest(unlimited, room).status == "optimal"
        return inside

    @cached_property
    def _preimage_rows(self) -> tuple[Array, Array, Array]:
        """G, g and N: x is in the image if G x + N z <= g for some z. G's rows have length 1."""
        H, h = self.source.rows
        rows = H @ np.linalg.pinv(self.matrix, tolerances.ZERO)
        slides = H @ null_space(self.matrix, tolerances.ZERO)
        slides[np.abs(slides) <= tolerances.ZERO] = 0
        lengths = np.linalg.norm(rows, axis=1)
        lengths[lengths <= tolerances.ZERO] = 1
        across = null_space(self.matrix.T, tolerances.ZERO).T
        return (
            np.vstack([rows / lengths[:, None], across, -across]),
            np.append(h / lengths, np.zeros(2 * len(across))),
            np.pad(slides / lengths[:, None], ((0, 2 * len(across)), (0, 0))),
        )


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
