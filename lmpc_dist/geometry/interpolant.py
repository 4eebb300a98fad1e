"""Fast linear interpolation over a triangulated convex domain."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, add_product, columns, kernel, select
from lmpc_dist.geometry.frame import Frame
from lmpc_dist.geometry.sets import Polytope

_BITS = 12  # a local coordinate is cut into 2^_BITS ticks, of which each level reads a few bits
_SPLIT_BITS = {0: 0, 1: 6, 2: 3}  # per axis and level, by rank
_LEVELS = {0: 1, 1: 2, 2: 3}
_FEW = 4  # a cell with no more simplices than this is not split


@dataclass(frozen=True)
class Interpolant:
    """Maps points to data given at the vertices of a triangulation.

    A tree of grids finds the simplex. Where all simplices over a cell share one affine law, as
    they do wherever an input saturates, the cell answers without finding the simplex at all.
    """

    frame: Frame
    domain: Polytope
    barycentric: Array  # (simplices, rank + 1, rank + 1): weights from (local point, 1)
    corner_data: Array  # (simplices, rank + 1, outputs)
    corner_points: Array  # (simplices, rank + 1, rank)
    laws: Array  # (simplices, outputs, rank + 1): data from (local point, 1)
    cells: Indices  # (cells, 3): first child or 0; one past the last candidate; law or -1
    candidates: Indices

    @classmethod
    def of(
        cls, points: Array, simplices: Indices, data: Array, indexed: bool = True
    ) -> "Interpolant":
        """Without `indexed` there is one coarse grid: quick to build, for a few look-ups."""
        frame, domain = Frame.of(points), Polytope.from_points(points)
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
        walls = np.column_stack(frame.local_planes(domain.H, -domain.h))
        levels = _LEVELS.get(frame.rank, 3) if indexed else 1
        cells, candidates = _index(barycentric, corners, corner_data, laws, walls, levels)
        return cls(frame, domain, barycentric, corner_data, corners, laws, cells, candidates)

    def __call__(self, points: Array) -> Array:
        """(m, outputs), infinite outside the domain."""
        result = self._look_up(points, nearest=False)
        missed = np.isinf(result[:, 0])
        if len(self.frame.normals):
            missed[:] = True
        if missed.any():
            # Points on the boundary or in a crack between simplices, and those truly outside.
            doubtful = select(points, missed)
            retried = self._look_up(self.domain.pull_inside(doubtful), nearest=True)
            retried[~self.domain.contains(doubtful)] = np.inf
            result[missed] = retried
        return result

    def _look_up(self, points: Array, nearest: bool) -> Array:
        to_local = self.frame.axes / self.frame.extents[:, None]
        local = columns(add_product(-to_local @ self.frame.origin, to_local, points))
        result = np.full((self.laws.shape[1], len(points)), np.inf)
        leaves = _find_leaves(local, self.cells, _SPLIT_BITS.get(self.frame.rank, 2))
        if nearest:
            _interpolate_nearest(
                result,
                local,
                leaves,
                self.cells,
                self.candidates,
                self.barycentric,
                self.corner_points,
                self.corner_data,
            )
        else:
            _apply_laws(
                result,
                local,
                leaves,
                self.cells,
                self.candidates,
                self.barycentric,
                self.laws,
                (0,) * (self.frame.rank + 1),
            )
        return result.T


def _index(
    barycentric: Array, corners: Array, corner_data: Array, laws: Array, walls: Array, levels: int
) -> tuple[Indices, Indices]:
    """Split the cube [-1, 1]^rank level by level, listing the simplices that meet each cell."""
    rank = corners.shape[2]
    bits = _SPLIT_BITS.get(rank, 2)
    steps = np.array(list(np.ndindex((2**bits,) * rank)), dtype=float).reshape(
        2 ** (bits * rank), rank
    )
    boxes = np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)
    cells, lists = [np.array([[1, 0, -1]])], [np.zeros(0, dtype=np.intp)]
    centres, half = np.zeros((1, rank)), 1.0
    members, counts = np.arange(len(corners)), np.array([len(corners)])
    for level in range(1, levels + 1):
        parent_half, half = half, half / 2**bits
        centres = (centres[:, None] + (2 * steps + 1) * half - parent_half).reshape(
            len(centres) * len(steps), rank
        )
        members, counts = _meeting(centres, half, members, counts, barycentric, boxes)
        law = _shared_laws(members, counts, corners, corner_data, laws)
        # A cell that touches the boundary must check that its points are inside.
        reach = walls[:, -1] + half * np.abs(walls[:, :-1]).sum(axis=1)
        law[(centres @ walls[:, :-1].T + reach).max(axis=1) > -tolerances.INSIDE] = -1
        split = (law < 0) & (counts > _FEW) & (level < levels)
        first_child = sum(map(len, cells)) + len(counts) + len(steps) * (np.cumsum(split) - 1)
        ends = sum(map(len, lists)) + np.cumsum(counts * ~split)
        cells.append(np.column_stack([first_child * split, ends, law]))
        descends = np.repeat(split, counts)
        lists.append(members[~descends])
        centres, members, counts = centres[split], members[descends], counts[split]
        if not split.any():
            break
    return np.vstack(cells), np.concatenate(lists)


@kernel
def _meeting(
    centres: Array, half: float, members: Indices, counts: Indices, barycentric: Array, boxes: Array
) -> tuple[Indices, Indices]:
    """For each child cell, those of its parent's simplices that no axis or face separates."""
    rank, children = centres.shape[1], len(centres) // len(counts)
    found = np.empty(len(members) * children, dtype=np.intp)
    found_counts = np.zeros(len(centres), dtype=np.intp)
    half += 10 * tolerances.INSIDE
    total = begin = 0
    for parent in range(len(counts)):
        for cell in range(parent * children, (parent + 1) * children):
            for position in range(begin, begin + counts[parent]):
                simplex, meets = members[position], True
                for axis in range(rank):
                    meets &= boxes[simplex, 0, axis] <= centres[cell, axis] + half
                    meets &= boxes[simplex, 1, axis] >= centres[cell, axis] - half
                for face in range(rank + 1 if meets else 0):
                    highest = barycentric[simplex, face, rank]
                    for axis in range(rank):
                        slope = barycentric[simplex, face, axis]
                        highest += slope * centres[cell, axis] + abs(slope) * half
                    meets &= highest >= 0
                if meets:
                    found[total] = simplex
                    found_counts[cell] += 1
                    total += 1
        begin += counts[parent]
    return found[:total].copy(), found_counts


@kernel
def _shared_laws(
    members: Indices, counts: Indices, corners: Array, corner_data: Array, laws: Array
) -> Indices:
    """Each cell's largest simplex, if its law gives the data of all the others; else -1."""
    rank = corners.shape[2]
    shared = np.full(len(counts), -1, dtype=np.intp)
    begin = 0
    for cell in range(len(counts)):
        if counts[cell]:
            shared[cell] = law = members[begin]
            for position in range(begin, begin + counts[cell]):
                for corner in range(rank + 1):
                    for output in range(laws.shape[1]):
                        error = laws[law, output, rank]
                        error -= corner_data[members[position], corner, output]
                        for axis in range(rank):
                            error += (
                                laws[law, output, axis] * corners[members[position], corner, axis]
                            )
                        if abs(error) > tolerances.ZERO:
                            shared[cell] = -1
                if shared[cell] < 0:
                    break
        begin += counts[cell]
    return shared


@kernel
def _find_leaves(x: Array, cells: Indices, bits: int) -> Indices:
    """The cell of each point; a point outside the cube gets the nearest cell."""
    rank, m = x.shape
    leaves = np.zeros(m, dtype=np.intp)
    child = np.empty(m, dtype=np.intp)
    shift, descending = _BITS, True
    while descending:
        shift -= bits
        child[:] = 0
        for axis in range(rank):
            coordinate = x[axis]
            for i in range(m):
                tick = min(max((coordinate[i] + 1) * 2.0 ** (_BITS - 1), 0.0), 2.0**_BITS - 1)
                child[i] = (child[i] << bits) | ((int(tick) >> shift) & ((1 << bits) - 1))
        descending = False
        for i in range(m):
            first = cells[leaves[i], 0]
            leaves[i] = first + child[i] if first else leaves[i]
            descending |= cells[leaves[i], 0] != 0
    return leaves


@kernel
def _apply_laws(
    result: Array,
    x: Array,
    leaves: Indices,
    cells: Indices,
    candidates: Indices,
    barycentric: Array,
    laws: Array,
    faces: tuple[int, ...],
) -> None:
    """Fill in the points that lie well inside some simplex.

    A tuple's length is part of its type, so `faces` lets the compiler unroll the inner loops.
    """
    rank, m = len(faces) - 1, x.shape[1]
    for i in range(m):
        law = cells[leaves[i], 2]
        if law < 0:
            for position in range(cells[leaves[i] - 1, 1], cells[leaves[i], 1]):
                simplex, inside = candidates[position], True
                for face in range(rank + 1):
                    weight = barycentric[simplex, face, rank]
                    for axis in range(rank):
                        weight += barycentric[simplex, face, axis] * x[axis, i]
                    inside &= weight >= 0
                if inside:
                    law = simplex
                    break
        if law >= 0:
            for output in range(len(result)):
                value = laws[law, output, rank]
                for axis in range(rank):
                    value += laws[law, output, axis] * x[axis, i]
                result[output, i] = value


@kernel
def _interpolate_nearest(
    result: Array,
    x: Array,
    leaves: Indices,
    cells: Indices,
    candidates: Indices,
    barycentric: Array,
    corners: Array,
    corner_data: Array,
) -> None:
    """Use the convex combination of one simplex's corners that comes closest to the point."""
    rank, m = x.shape
    weights = np.empty(rank + 1)
    for i in range(m):
        closest = np.inf
        for position in range(cells[leaves[i] - 1, 1], cells[leaves[i], 1]):
            simplex, total, gap = candidates[position], 0.0, 0.0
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
