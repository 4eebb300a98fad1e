"""Convex sets. Each keeps the form that it was given in, and lists its vertices only when asked."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from lmpc_dist import dimensions, tolerances
from lmpc_dist.geometry import hulls
from lmpc_dist.geometry.arrays import Array, Mask, columns, kernel, max_affine, select, unique_rows
from lmpc_dist.geometry.daqp_solver import DaqpSolver
from lmpc_dist.geometry.hulls import EmptySetError as EmptySetError
from lmpc_dist.geometry.linear_program import minimise

_RESOLVED = 1e9  # the largest bound that HiGHS can weigh against one of 1
_FEW_ROWS = 8  # are tested sooner than a bounding box is found


class ConvexSet(ABC):
    """A closed convex polyhedron. Points and directions are the rows of (m, dimension) arrays."""

    @property
    def dimension(self) -> int:
        return len(self.centre)

    @property
    @abstractmethod
    def centre(self) -> Array:
        """A point well inside the set."""

    @abstractmethod
    def support(self, directions: Array) -> Array:
        """max over the set of a . x, for each direction a; infinite where the set is open."""

    def listed(self) -> "Polytope":
        """A bounded set with all its vertices and facets, whose number may grow exponentially."""
        return Polytope.from_halfspaces(*self.rows)

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """Unit rows H and bounds h of H x <= h. Each kind of set defines this or `listed`."""
        return self.listed().rows

    @property
    def outer_rows(self) -> tuple[Array, Array]:
        """The `rows`, or those of a larger set where they would take long to list."""
        return self.rows

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest coordinates."""
        axes = np.eye(self.dimension)
        return -self.support(-axes), self.support(axes)

    @property
    def is_point(self) -> bool:
        lower, upper = self.bounds
        return bool((upper - lower <= tolerances.FLAT).all())

    def excess(self, points: Array) -> Array:
        """How far each point lies beyond its most violated row: at most 0 inside, NaN for NaN."""
        H, h = self.rows
        return max_affine(H, -h, points)

    def contains(self, points: Array, tolerance: Array | float = tolerances.INSIDE) -> Mask:
        return self.excess(points) <= tolerance

    def pull_inside(self, points: Array) -> Array:
        """Move points that rounding left outside towards the centre, until they are inside."""
        outside = self.excess(points) > 0
        if not outside.any():
            return points
        offsets = select(points, outside) - self.centre
        gauge = max_affine(self.polar, np.zeros(len(self.polar)), offsets)
        points = points.copy(order="K")
        points[outside] = self.centre + offsets / np.maximum(gauge, 1)[:, None]
        return points

    @cached_property
    def polar(self) -> Array:
        """The rows other than equalities, scaled to read 0 at the centre and 1 on themselves."""
        H, h = self.rows
        room = h - H @ self.centre
        solid = room > tolerances.FLAT
        polar: Array = H[solid] / room[solid, None]
        return polar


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
        H, h, extreme = hulls.hull(points)
        return cls(H, h, points[extreme])

    @classmethod
    def from_halfspaces(cls, H: Array, h: Array) -> "Polytope":
        """The set H x <= h, which must be bounded."""
        vertices = hulls.enumerate_vertices(H, h)
        if H.shape[1] <= dimensions.TRIANGULATION:
            return cls.from_points(vertices)
        # Qhull would take minutes to find the facets again from their thousands of corners.
        vertices = vertices[unique_rows(vertices, tolerances.FLAT)]
        return cls(*hulls.facets_among(*hulls.normalise(H, h), vertices), vertices)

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
        return hulls.box_halfspaces(self.lower, self.upper)

    def support(self, directions: Array) -> Array:
        corners = np.where(directions > 0, self.upper, np.where(directions < 0, self.lower, 0))
        return np.asarray((directions * corners).sum(axis=1))

    def contains(self, points: Array, tolerance: Array | float = tolerances.INSIDE) -> Mask:
        if isinstance(tolerance, np.ndarray):
            return super().contains(points, tolerance)
        inside = np.ones(len(points), dtype=bool)
        _clear_outside(inside, self._ends, columns(points), float(tolerance))
        return inside

    @cached_property
    def _ends(self) -> Array:
        """The bounds (2, dimension), in the one layout that the kernel is compiled for."""
        return np.array([self.lower, self.upper], dtype=float)

    def pull_inside(self, points: Array) -> Array:
        return np.clip(points, self.lower, self.upper)


@kernel
def _clear_outside(inside: Mask, ends: Array, x: Array, tolerance: float) -> None:
    """Unmarks the points outside a box. Those that are not finite are outside an open one too."""
    for axis in range(len(x)):
        coordinate, low, high = x[axis], ends[0, axis], ends[1, axis]
        for i in range(len(inside)):
            inside[i] &= (coordinate[i] - high <= tolerance) & (low - coordinate[i] <= tolerance)


@dataclass(frozen=True)
class Halfspaces(ConvexSet):
    """H x <= h, with unit rows. The set may be open, and rows may be redundant."""

    H: Array
    h: Array

    @classmethod
    def of(cls, H: Array, h: Array) -> "Halfspaces":
        """The set H x <= h, for rows of any length and bounds that may be infinite."""
        if (h == -np.inf).any():
            raise EmptySetError
        sizes = np.abs(H).max(axis=1)
        sizes[sizes == 0] = 1
        binding = h < np.inf
        return cls(*hulls.normalise((H / sizes[:, None])[binding], (h / sizes)[binding]))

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
        """The bounding box. Distant rows are solved for in larger units, for sides still open."""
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
        if len(points) <= 1 or len(self.h) <= _FEW_ROWS:
            return super().contains(points, tolerance)
        lowest, highest = points.min(axis=0), points.max(axis=0)
        if not np.isfinite([lowest, highest]).all():
            return super().contains(points, tolerance)
        # Not about the box's middle, where one far point would round the others away.
        rising, falling = self._signed_parts
        if (rising @ lowest + falling @ highest - self.h > np.max(tolerance)).any():
            return np.zeros(len(points), dtype=bool)
        crossing = rising @ highest + falling @ lowest - self.h > np.min(tolerance)
        return max_affine(self.H[crossing], -self.h[crossing], points) <= tolerance

    @cached_property
    def _signed_parts(self) -> tuple[Array, Array]:
        return self.H.clip(min=0), self.H.clip(max=0)

    def within(self, reach: float) -> "Halfspaces":
        """The part where no coordinate exceeds `reach`, without the rows that lie beyond that."""
        corner = np.full(self.dimension, reach)
        sides, distances = hulls.box_halfspaces(-corner, corner)
        near = self.h <= reach * np.abs(self.H).sum(axis=1)
        return Halfspaces(np.vstack([self.H[near], sides]), np.append(self.h[near], distances))


@dataclass(frozen=True)
class LinearImage(ConvexSet):
    """{matrix @ w: w in source}, for a bounded source."""

    matrix: Array
    source: ConvexSet

    @property
    def centre(self) -> Array:
        return self.matrix @ self.source.centre

    def support(self, directions: Array) -> Array:
        return self.source.support(directions @ self.matrix)

    def listed(self) -> Polytope:
        return self.source.listed().image(self.matrix)

    def contains(self, points: Array, tolerance: Array | float = tolerances.INSIDE) -> Mask:
        """Tests without listing facets. If several w give a point, a QP looks for one of them."""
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
    def outer_rows(self) -> tuple[Array, Array]:
        """The source's rows on the shortest w that gives x. They are exact if only one w does."""
        H, _, slides = self._preimage_rows
        if slides.any():
            H = np.vstack([H, np.eye(len(self.matrix)), -np.eye(len(self.matrix))])
        return H, self.support(H)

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
    def centre(self) -> Array:
        return np.asarray(self.points.mean(axis=0))

    def support(self, directions: Array) -> Array:
        return np.asarray((directions @ self.points.T).max(axis=1))

    def listed(self) -> Polytope:
        return Polytope.from_points(self.points)
