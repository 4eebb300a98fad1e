"""A quick test for points that cannot be vertices of a lower hull."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import dimensions, tolerances
from lmpc_dist.geometry.arrays import Array, Indices, columns, kernel, take
from lmpc_dist.geometry.convex_function import Planes
from lmpc_dist.geometry.hulls import hull
from lmpc_dist.geometry.qhull import Frame


@dataclass(frozen=True)
class Sieve:
    """Discards (x, value) if x is in the domain of a convex function and value is not below it.

    A grid settles most points with one look-up: a convex function is no higher in a cell than at
    the cell's corners. Only the rest meet the facets.
    """

    planes: Planes
    boundary: Planes  # positive outside the domain
    to_cell: Planes  # a point's position in the grid, along each axis
    ceilings: Array  # the function's most in each cell; empty in dimensions that have no grid

    @classmethod
    def of(cls, vertices: Array, planes: Planes) -> "Sieve":
        n, frame = vertices.shape[1], Frame.of(vertices)
        H, h, _ = hull(vertices)
        boundary = Planes(H, -h)
        if frame.rank < n or n not in dimensions.SIEVE_CELLS:
            return cls(planes, boundary, boundary, np.zeros(0))
        side = dimensions.SIEVE_CELLS[n]
        ticks = np.indices((side + 1,) * n).reshape(n, -1).T
        corners = frame.world(2 * ticks / side - 1)
        ceilings = np.where(boundary(corners) < 0, planes(corners), np.inf).reshape((side + 1,) * n)
        for axis in range(n):
            ceilings = np.maximum(ceilings.take(range(side), axis), np.delete(ceilings, 0, axis))
        to_cell = Planes(*frame.world_planes(np.eye(n) * side / 2, np.full(n, side / 2 + 1)))
        return cls(planes, boundary, to_cell, np.pad(ceilings, 1, constant_values=np.inf).ravel())

    def survivors(self, points: Array, values: Array) -> Indices:
        if len(self.ceilings):
            side = dimensions.SIEVE_CELLS[points.shape[1]] + 2
            slopes, offsets = self.to_cell.slopes, self.to_cell.offsets
            found = _below(columns(points), values, slopes, offsets, self.ceilings, side)
            points, values = take(points, found), values[found]
        else:
            found = np.arange(len(points))
        outside = self.boundary(points) > tolerances.ROUNDING
        return found[outside | (values < self.planes(points) - tolerances.ROUNDING)]


@kernel
def _below(
    x: Array, values: Array, slopes: Array, offsets: Array, ceilings: Array, side: int
) -> Indices:
    """The points whose value is below their cell's ceiling. A grid has one or two axes."""
    cells, first, last = np.zeros(len(values), dtype=np.uint32), x[0], x[-1]
    for axis in range(len(x)):
        a, b, c = offsets[axis], slopes[axis, 0], slopes[axis, 1] if len(x) > 1 else 0.0
        for i in range(len(values)):
            tick = min(max(a + b * first[i] + c * last[i], 0.0), side - 1.0)
            cells[i] = cells[i] * side + np.int32(tick)
    count = 0
    for i in range(len(values)):
        survives = values[i] < ceilings[cells[i]]
        cells[np.uintp(count)] = i
        count += survives
    return cells[:count].astype(np.intp)
