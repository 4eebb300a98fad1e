"""What every kind of set can answer."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask, max_affine, select

if TYPE_CHECKING:
    from lmpc_dist.geometry.sets.polytope import Polytope


class EmptySetError(ValueError):
    """Half-spaces with no point in common. Callers know what the set means, and say so."""


class ConvexSet(ABC):
    """A closed convex polyhedron. Points and directions are the rows of (m, dimension) arrays."""

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @property
    @abstractmethod
    def centre(self) -> Array:
        """A point well inside the set."""

    @abstractmethod
    def support(self, directions: Array) -> Array:
        """max over the set of a . x, for each direction a; infinite where the set is open."""

    @abstractmethod
    def listed(self) -> "Polytope":
        """A bounded set with all its vertices and facets, whose number may grow exponentially."""

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """Unit rows H and bounds h of H x <= h. Kinds that hold only points must list facets."""
        return self.listed().rows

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
