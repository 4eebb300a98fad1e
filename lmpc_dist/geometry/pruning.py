"""The lower hull of as few of some lifted points as keep it under a ceiling at all of them.

It begins with the corners of the domain. In each round, every facet that passes above a ceiling
takes the point that lies furthest below it. The result has the full hull's domain and is nowhere
below that hull. Being convex, it is also nowhere above the lower hull of the ceilings.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, argmax_affine
from lmpc_dist.geometry.convex_function import LowerHull
from lmpc_dist.geometry.hulls import hull

# Once the points still wanted are this share of those kept, taking them all saves several hulls.
_LAST_SHARE = 0.25
_TILE = 512  # neighbouring points that are compared with the same facets


def pruned_hull(points: Array, values: Array, ceilings: Array, seeds: Indices) -> LowerHull:
    """The pruned hull, triangulated. The points numbered in `seeds` stay if they are vertices."""
    kept = np.union1d(hull(points)[2], seeds)
    # A point whose ceiling is met is done with, since further points only lower the hull.
    waiting = KDTree(points, leafsize=_TILE // 4, balanced_tree=False).indices
    waiting = waiting[~np.isin(waiting, kept)]
    while True:
        lower = LowerHull.of(points[kept], values[kept], triangulate=True)
        lower = replace(lower, corners=kept[lower.corners])
        heights, facets = _heights(lower, points, waiting)
        too_high = heights > ceilings[waiting]
        if not too_high.any():
            return lower
        waiting, heights, facets = waiting[too_high], heights[too_high], facets[too_high]
        if len(waiting) <= _LAST_SHARE * len(kept):
            taken = np.arange(len(waiting))
        else:
            deepest_first = np.argsort(values[waiting] - heights, kind="stable")
            taken = deepest_first[np.unique(facets[deepest_first], return_index=True)[1]]
        kept, waiting = np.union1d(lower.vertices, waiting[taken]), np.delete(waiting, taken)


def _heights(lower: LowerHull, points: Array, chosen: Indices) -> tuple[Array, Indices]:
    """The hull's height and facet at each chosen point. It is quick if neighbours are together."""
    corners = points.T[:, lower.simplices.T]  # (axes, corners, facets)
    lowest = corners.min(axis=1) - tolerances.INSIDE
    highest = corners.max(axis=1) + tolerances.INSIDE
    heights, facets = np.full(len(chosen), np.inf), np.zeros(len(chosen), dtype=np.intp)
    for begin in range(0, len(chosen), _TILE):
        span = slice(begin, begin + _TILE)
        tile = points[chosen[span]]
        overlaps = (lowest <= tile.max(axis=0)[:, None]) & (highest >= tile.min(axis=0)[:, None])
        near = np.flatnonzero(overlaps.all(axis=0))
        if len(near):
            slopes, offsets = lower.planes.slopes[near], lower.planes.offsets[near]
            heights[span], best = argmax_affine(slopes, offsets, tile)
            facets[span] = near[best]
    return heights, facets
