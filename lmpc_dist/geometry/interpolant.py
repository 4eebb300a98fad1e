"""Fast linear interpolation over a triangulated convex domain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, add_product, columns, kernel, select
from lmpc_dist.geometry.point_location import Grid, Leaves, adaptive_grid
from lmpc_dist.geometry.qhull import Frame
from lmpc_dist.geometry.sets import Polytope

_TILE = 2048  # points per pass, so that what is found of them stays in the cache


@dataclass(frozen=True)
class Interpolant:
    """Maps points to data given at the vertices of a triangulation.

    A grid finds the simplex. Where all simplices over a cell share one affine law, as
    they do wherever an input saturates, the cell answers without finding the simplex at all.
    """

    frame: Frame
    domain: Polytope
    barycentric: Array  # (simplices, rank + 1, rank + 1): weights from (local point, 1)
    corner_data: Array  # (simplices, rank + 1, outputs)
    corner_points: Array  # (simplices, rank + 1, rank)
    laws: Array  # (simplices, outputs, rank + 1): data from (local point, 1)
    grid: Grid

    @classmethod
    def of(
        cls,
        points: Array,
        simplices: Indices,
        data: Array,
        indexed: bool = True,
        domain: Polytope | None = None,
    ) -> "Interpolant":
        """Interpolates `data` (points, outputs). `domain` is the points' hull, if that is known.

        Without `indexed` the grid is coarse: quick to build, for a few look-ups.
        """
        frame, domain = Frame.of(points), domain or Polytope.from_points(points)
        corners = frame.local(points)[simplices]
        lifted = np.concatenate([corners, np.ones((*simplices.shape, 1))], axis=2)
        # A sliver has no law to speak of. Its points go to the nearest solid simplex.
        widths = np.linalg.svd(lifted, compute_uv=False)
        solid = np.flatnonzero(widths[:, -1] > tolerances.FLAT)
        largest_first = solid[np.argsort(-widths[solid].prod(axis=1), kind="stable")]
        corners, lifted = corners[largest_first], lifted[largest_first]
        corner_data = data[simplices[largest_first]]
        barycentric = np.ascontiguousarray(np.linalg.inv(lifted.transpose(0, 2, 1)))
        # A product with that inverse would lose up to ten digits in a thin simplex.
        laws = np.ascontiguousarray(np.linalg.solve(lifted, corner_data).transpose(0, 2, 1))
        boundary = np.column_stack(frame.local_planes(domain.H, -domain.h))
        grid = adaptive_grid(barycentric, corners, corner_data, laws, boundary, indexed)
        return cls(frame, domain, barycentric, corner_data, corners, laws, grid)

    def __call__(self, points: Array, matrix: Array | None = None) -> Array:
        """The data (m, outputs) at the points, or at `matrix` times each. Infinite outside."""
        result, (offsets, to_local) = np.empty((self.laws.shape[1], len(points))), self.to_local
        to_local = to_local if matrix is None else to_local @ matrix
        tables = self.grid, self.barycentric, self.laws, (0,) * (self.frame.rank + 1)
        misses = _interpolate(result, columns(points), offsets, to_local, *tables)
        if misses or len(self.frame.normals):
            # Points on the boundary or in a crack between simplices, and those truly outside.
            missed = np.isinf(result[0]) | bool(len(self.frame.normals))
            doubtful = select(points, missed)
            if matrix is not None:
                doubtful = add_product(np.zeros(len(matrix)), matrix, doubtful)
            result[:, missed] = self._nearest(doubtful)
        return result.T

    def _nearest(self, points: Array) -> Array:
        local = columns(add_product(*self.to_local, self.domain.pull_inside(points)))
        result = np.full((self.laws.shape[1], len(points)), np.inf)
        tables = self.grid, self.barycentric, self.corner_points, self.corner_data
        _interpolate_nearest(result, local, *tables)
        result[:, ~self.domain.contains(points)] = np.inf
        return result

    @cached_property
    def to_local(self) -> tuple[Array, Array]:
        """The offsets and the matrix that give a point's local coordinates."""
        matrix = np.ascontiguousarray(self.frame.axes / self.frame.extents[:, None])
        return -matrix @ self.frame.origin, matrix


@kernel
def _interpolate(
    result: Array,
    points: Array,
    offsets: Array,
    to_local: Array,
    grid: Grid,
    barycentric: Array,
    laws: Array,
    faces: tuple[int, ...],
) -> int:
    """Fills in `result`, and returns how many points lie well inside no simplex. They get inf.

    A tuple's length is part of its type, so `faces` lets the compiler unroll the inner loops.
    """
    rank, misses = len(faces) - 1, 0
    for begin in range(0, points.shape[1], _TILE):
        end = min(begin + _TILE, points.shape[1])
        x = np.empty((rank, end - begin))
        for row in range(rank):
            target = x[row]
            target[:] = offsets[row]
            for axis in range(len(points)):
                factor, source = to_local[row, axis], points[axis][begin:end]
                for i in range(len(target)):
                    target[i] += factor * source[i]
        found = _find_laws(x, grid, barycentric, faces)
        for output in range(len(result)):
            target = result[output][begin:end]
            for i in range(len(target)):
                value = np.inf
                if found[i] >= 0:
                    value = laws[np.uintp(found[i]), output, rank]
                    for axis in range(rank):
                        value += laws[np.uintp(found[i]), output, axis] * x[axis, i]
                target[i] = value
        for i in range(len(found)):
            misses += found[i] < 0
    return misses


@kernel
def _find_leaves(x: Array, grid: Grid) -> Leaves:
    """The leaf of each point; a point outside the cube gets the nearest."""
    leaves, side = np.zeros(x.shape[1], dtype=np.uint32), grid.side
    for axis in range(len(x)):
        coordinate = x[axis]
        for i in range(len(leaves)):
            tick = (coordinate[i] + 1) * (side / 2)
            tick = tick if tick > 0 else 0.0  # also for NaN
            leaves[i] = leaves[i] * side + np.int32(min(tick, side - 1.0))
    for i in range(len(leaves)):
        leaves[i] = grid.leaves[leaves[i]]
    return leaves


@kernel
def _find_laws(x: Array, grid: Grid, barycentric: Array, faces: tuple[int, ...]) -> Indices:
    """Each point's cell's law, or else the first simplex that holds the point, or else -1.

    All pending points try their next candidate in turn, which leaves no branch to mispredict.
    Unsigned indices spare the compiler the test for negative ones.
    """
    leaves, starts, candidates = _find_leaves(x, grid), grid.starts, grid.candidates
    rank, found = len(faces) - 1, np.empty(len(leaves), dtype=np.intp)
    pending, count, tried = np.empty(len(leaves), dtype=np.uint32), 0, 0
    for point in range(len(leaves)):
        found[point], pending[np.uintp(count)] = grid.laws[leaves[point]], point
        count += found[point] < 0
    while count:
        left = 0
        for entry in range(count):
            i = pending[entry]
            position = starts[leaves[i]] + tried
            if position < starts[np.uintp(leaves[i] + 1)]:
                simplex, inside = candidates[np.uintp(position)], True
                for face in range(rank + 1):
                    weight = barycentric[np.uintp(simplex), face, rank]
                    for axis in range(rank):
                        weight += barycentric[np.uintp(simplex), face, axis] * x[axis, i]
                    inside &= weight >= 0
                found[i], pending[np.uintp(left)] = (simplex + 1) * inside - 1, i
                left += not inside
        count, tried = left, tried + 1
    return found


@kernel
def _interpolate_nearest(
    result: Array, x: Array, grid: Grid, barycentric: Array, corners: Array, corner_data: Array
) -> None:
    """Use the convex combination of one simplex's corners that comes closest to the point."""
    rank, weights = len(x), np.empty(len(x) + 1)
    for i, leaf in enumerate(_find_leaves(x, grid)):
        closest = np.inf
        for simplex in grid.candidates[grid.starts[leaf] : grid.starts[leaf + 1]]:
            total, gap = 0.0, 0.0
            for face in range(rank + 1):
                weight = barycentric[simplex, face, rank]
                for axis in range(rank):
                    weight += barycentric[simplex, face, axis] * x[axis, i]
                weights[face] = max(weight, 0.0)
                total += weights[face]
            for axis in range(rank):
                reached = 0.0
                for face in range(rank + 1):
                    reached += weights[face] * corners[simplex, face, axis]
                gap += abs(reached / total - x[axis, i])
            if gap < closest:
                closest = gap
                for output in range(len(result)):
                    value = 0.0
                    for face in range(rank + 1):
                        value += weights[face] * corner_data[simplex, face, output]
                    result[output, i] = value / total
