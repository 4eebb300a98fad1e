"""Grids over the cube [-1, 1]^rank that list the simplices meeting each cell, for point location.

`barycentric` and `corners` describe the simplices, as in `Interpolant`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask, kernel, max_affine

Leaves: TypeAlias = NDArray[np.uint32]
# By rank: the cells along an axis, at each level of refinement.
_SIDES = {0: [1], 1: [64, 4096], 2: [8, 64, 512], 3: [4, 16, 64]}


class Grid(NamedTuple):
    """A grid that is refined only where needed. A leaf is a cell that was not split further."""

    side: int  # cells along an axis, at the finest level
    leaves: Leaves  # the leaf that holds each finest cell, in C order
    laws: Indices  # by leaf: a simplex whose affine law holds in all of it, or -1
    starts: Indices  # by leaf: where its simplices begin in `candidates`, and last their end
    candidates: Indices


@dataclass(frozen=True)
class _Cells:
    """Some cells of a uniform grid, and the simplices that meet them."""

    barycentric: Array
    boxes: Array  # (simplices, 2, rank): their lowest and highest coordinates
    side: int
    ticks: Indices  # (cells, rank): the position along each axis
    counts: Indices  # of the simplices that meet each cell
    members: Indices  # those simplices, cell after cell

    @classmethod
    def cube(cls, barycentric: Array, corners: Array) -> "_Cells":
        count, _, rank = corners.shape
        boxes = np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)
        origin = np.zeros((1, rank), dtype=np.intp)
        return cls(barycentric, boxes, 1, origin, np.array([count]), np.arange(count))

    @property
    def numbers(self) -> Indices:
        """Each cell's place in C order."""
        return np.asarray(self.ticks @ self.side ** np.arange(self.ticks.shape[1])[::-1])

    def halved(self, margin: float = 0) -> "_Cells":
        """Each cell split along every axis, with the simplices within `margin` of each part."""
        rank, side = self.ticks.shape[1], 2 * self.side
        ticks = (2 * self.ticks[:, None] + list(np.ndindex((2,) * rank))).reshape(-1, rank)
        half, centres = 1 / side + margin + 10 * tolerances.INSIDE, (2 * ticks + 1) / side - 1
        found = _meeting(centres, half, self.counts, self.members, self.barycentric, self.boxes)
        return _Cells(self.barycentric, self.boxes, side, ticks, *found)

    def only(self, kept: Mask) -> "_Cells":
        members = self.members[np.repeat(kept, self.counts)]
        return replace(self, ticks=self.ticks[kept], counts=self.counts[kept], members=members)


def adaptive_grid(
    barycentric: Array, corners: Array, corner_data: Array, laws: Array, boundary: Array, fine: bool
) -> Grid:
    """A grid whose cells are split, if it is `fine`, until each has one simplex or one law.

    The rows of `boundary` are affine functions that are positive outside the domain.
    """
    rank, cells = corners.shape[2], _Cells.cube(barycentric, corners)
    sides = _SIDES[rank] if fine else _SIDES[rank][:1]
    leaves, levels, numbered = np.zeros((1,) * rank, dtype=np.uint32), [], 0
    for side in sides:
        for axis in range(rank):
            leaves = leaves.repeat(side // cells.side, axis)
        while cells.side < side:
            cells = cells.halved()
        law = _shared_laws(cells.members, cells.counts, corners, corner_data, laws)
        # A cell that touches the boundary must check that its points are inside.
        highest = boundary[:, -1] + np.abs(boundary[:, :-1]).sum(axis=1) / side
        shared = np.flatnonzero(law >= 0)
        excess = max_affine(boundary[:, :-1], highest, (2 * cells.ticks[shared] + 1) / side - 1)
        law[shared[excess > -tolerances.INSIDE]] = -1
        split = (law < 0) & (cells.counts > 1) & (side < sides[-1])
        done, cells = cells.only(~split), cells.only(split)
        leaves.flat[done.numbers] = numbered + np.arange(len(done.counts))
        numbered += len(done.counts)
        levels.append((law[~split], done.counts, done.members))
        if not split.any():
            break
    law, counts, members = map(np.concatenate, zip(*levels, strict=True))
    return Grid(side, leaves.ravel(), law, np.append(0, counts.cumsum()), members)


def uniform_grid(barycentric: Array, corners: Array, margin: float) -> tuple[int, Indices, Indices]:
    """A grid with about a cell for each simplex, as exported C uses.

    Returns the cells along an axis, how many simplices come within `margin` of each cell, and
    those simplices. Cells are in C order.
    """
    cells = _Cells.cube(barycentric, corners)
    while 2 * len(cells.counts) < len(corners):
        cells = cells.halved(margin)
    by_cell = np.argsort(np.repeat(cells.numbers, cells.counts), kind="stable")
    return cells.side, cells.counts[np.argsort(cells.numbers)], cells.members[by_cell]


@kernel
def _meeting(
    centres: Array, half: float, counts: Indices, members: Indices, barycentric: Array, boxes: Array
) -> tuple[Indices, Indices]:
    """The children's `counts` and `members`: the simplices that no axis or face separates."""
    rank, children = centres.shape[1], len(centres) // len(counts)
    found, total = np.empty(len(members) * children + 1, dtype=np.intp), 0
    found_counts, ends = np.zeros(len(centres), dtype=np.intp), counts.cumsum()
    for cell in range(len(centres)):
        parent = cell // children
        for simplex in members[ends[parent] - counts[parent] : ends[parent]]:
            meets = True
            for axis in range(rank):
                meets &= boxes[simplex, 0, axis] <= centres[cell, axis] + half
                meets &= boxes[simplex, 1, axis] >= centres[cell, axis] - half
            for face in range(rank + 1 if meets else 0):
                highest = barycentric[simplex, face, rank]
                for axis in range(rank):
                    slope = barycentric[simplex, face, axis]
                    highest += slope * centres[cell, axis] + abs(slope) * half
                meets &= highest >= 0
            found[total] = simplex
            total += meets
            found_counts[cell] += meets
    return found_counts, found[:total].copy()


@kernel
def _shared_laws(
    members: Indices, counts: Indices, corners: Array, corner_data: Array, laws: Array
) -> Indices:
    """Each cell's largest simplex, if its law gives the data of all the others; else -1."""
    rank = corners.shape[2]
    shared = np.full(len(counts), -1, dtype=np.intp)
    ends = counts.cumsum()
    for cell in np.flatnonzero(counts):
        shared[cell] = law = members[ends[cell] - counts[cell]]
        for simplex in members[ends[cell] - counts[cell] : ends[cell]]:
            for corner in range(rank + 1):
                for output in range(laws.shape[1]):
                    error = laws[law, output, rank] - corner_data[simplex, corner, output]
                    for axis in range(rank):
                        error += laws[law, output, axis] * corners[simplex, corner, axis]
                    if abs(error) > tolerances.ZERO:
                        shared[cell] = -1
            if shared[cell] < 0:
                break
    return shared
