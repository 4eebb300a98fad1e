"""Builds the grids in which an `Interpolant`, or exported C, finds a point's simplex."""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, kernel, max_affine

_LEVELS = {0: 1, 1: 2, 2: 3}  # by rank


def split_bits(rank: int) -> int:
    """Each level cuts a cell into 2^bits parts along each axis."""
    return {0: 0, 1: 6, 2: 3}.get(rank, 2)


def grid_tree(
    barycentric: Array, corners: Array, corner_data: Array, laws: Array, walls: Array, deep: bool
) -> tuple[Indices, Indices]:
    """Split the cube [-1, 1]^rank level by level, listing the simplices that meet each cell."""
    rank = corners.shape[2]
    bits, levels = split_bits(rank), _LEVELS.get(rank, 3) if deep else 1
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
        members, counts = _meeting(
            centres, half, bits, members, counts, counts.max(), barycentric, boxes
        )
        law = _shared_laws(members, counts, corners, corner_data, laws)
        # A cell that touches the boundary must check that its points are inside.
        reach = walls[:, -1] + half * np.abs(walls[:, :-1]).sum(axis=1)
        shared = np.flatnonzero(law >= 0)
        law[shared[max_affine(walls[:, :-1], reach, centres[shared]) > -tolerances.INSIDE]] = -1
        split = (law < 0) & (counts > 1) & (level < levels)
        first_child = sum(map(len, cells)) + len(counts) + len(steps) * (np.cumsum(split) - 1)
        ends = sum(map(len, lists)) + np.cumsum(counts * ~split)
        cells.append(np.column_stack([first_child * split, ends, law]))
        descends = np.repeat(split, counts)
        lists.append(members[~descends])
        centres, members, counts = centres[split], members[descends], counts[split]
        if not split.any():
            break
    return np.vstack(cells), np.concatenate(lists)


def uniform_grid(barycentric: Array, corners: Array, margin: float) -> tuple[int, Indices, Indices]:
    """One grid over that cube, with about a cell for each simplex.

    Returns the cells along an axis, how many simplices come within `margin` of each cell, and
    those simplices. Cells are in the order of a C array.
    """
    rank = corners.shape[2]
    steps = np.array(list(np.ndindex((2,) * rank)), dtype=float)
    boxes = np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)
    centres, side = np.zeros((1, rank)), 1
    members, counts = np.arange(len(corners)), np.array([len(corners)])
    while 2 * len(counts) < len(corners):
        side *= 2
        centres = (centres[:, None] + (2 * steps - 1) / side).reshape(-1, rank)
        members, counts = _meeting(
            centres, 1 / side + margin, 1, members, counts, counts.max(), barycentric, boxes
        )
    ticks = ((centres + 1) * side / 2).astype(np.intp)
    cells = np.ravel_multi_index(tuple(ticks.T), (side,) * rank)
    by_cell = np.argsort(np.repeat(cells, counts), kind="stable")
    return side, counts[np.argsort(cells)], members[by_cell]


@kernel
def _meeting(
    centres: Array,
    half: float,
    bits: int,
    members: Indices,
    counts: Indices,
    longest: int,
    barycentric: Array,
    boxes: Array,
) -> tuple[Indices, Indices]:
    """For each child cell, those of its parent's simplices that no axis or face separates."""
    rank, children, side = centres.shape[1], len(centres) // len(counts), 1 << bits
    found = np.empty(len(members) * children, dtype=np.intp)
    found_counts = np.zeros(len(centres), dtype=np.intp)
    lists = np.empty((children, longest), dtype=np.intp)  # of one parent's children
    in_box, slack = np.empty(children, dtype=np.intp), np.empty(rank + 1)
    half += 10 * tolerances.INSIDE
    total = begin = 0
    for parent in range(len(counts)):
        first = parent * children
        for position in range(begin, begin + counts[parent]):
            simplex = members[position]
            # List the children that meet its bounding box, one axis at a time.
            in_box[0], listed = first, 1
            for axis in range(rank):
                stride, low, high = children >> (bits * (axis + 1)), 0, 0
                for step in range(side):
                    centre = centres[first + step * stride, axis]
                    low += boxes[simplex, 0, axis] > centre + half
                    high += boxes[simplex, 1, axis] >= centre - half
                for step in range(high - 1, low - 1, -1):
                    for i in range(listed):
                        in_box[(step - low) * listed + i] = in_box[i] + step * stride
                listed *= high - low
            for face in range(rank + 1):
                slack[face] = barycentric[simplex, face, rank]
                for axis in range(rank):
                    slack[face] += abs(barycentric[simplex, face, axis]) * half
            for i in range(listed):
                cell, meets = in_box[i], True
                for face in range(rank + 1):
                    highest = slack[face]
                    for axis in range(rank):
                        highest += barycentric[simplex, face, axis] * centres[cell, axis]
                    meets &= highest >= 0
                lists[cell - first, found_counts[cell]] = simplex
                found_counts[cell] += meets
        for child in range(children):
            for i in range(found_counts[first + child]):
                found[total] = lists[child, i]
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
