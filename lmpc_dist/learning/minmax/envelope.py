"""The next value function: the lower envelope of the last one and the lifted per-step hulls."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmpc_dist import dimensions
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array, Indices, argmax_affine
from lmpc_dist.geometry.convex_function import ConvexFunction, LowerHull
from lmpc_dist.geometry.frame import Frame

_DIRECTIONS = 20  # for each vertex of the budget


@dataclass(frozen=True)
class StepSets:
    """The vertices of each step's set, with the value that each brings to the envelope."""

    steps: Indices
    vertices: Array
    values: Array


@dataclass(frozen=True)
class Envelope:
    Q: ConvexFunction
    dropped: int = 0  # points left out, to meet the budget or after a failure of Qhull
    solver_failures: int = 0  # of Qhull


def next_value_function(
    previous: ConvexFunction, by_start: Sequence[StepSets], budget: int | None = None
) -> Envelope:
    """The envelope, of at most `budget` points.

    Dropping a point can only shrink the safe set and raise values. The starts and the earlier
    vertices of value 0, which hold the goal set, are never dropped and do not count.
    """
    points = np.vstack([previous.vertices, *(sets.vertices for sets in by_start)])
    values = np.concatenate([previous.values, *(sets.values for sets in by_start)])
    starts = (np.arange(len(sets.values)) == 0 for sets in by_start)
    kept = np.concatenate([previous.values == 0, *starts])
    # With many states the full envelope is the very cost that the budget is there to avoid.
    if budget is None or points.shape[1] <= dimensions.STEP_HULLS:
        shaping = LowerHull.of(points, values).vertices
        points, values, kept = points[shaping], values[shaping], kept[shaping]
        if budget is None or np.count_nonzero(values) <= budget:
            return Envelope(ConvexFunction(points, values))
        kept |= values == 0
    # A point that a supporting plane touches is a vertex, so no hull is needed to tell.
    exposure = np.where(kept, 0, _exposure(points, values, budget))
    ranked = np.argsort(-exposure, kind="stable")[: min(budget, np.count_nonzero(exposure))]
    failures = 0
    while True:
        chosen = np.union1d(np.flatnonzero(kept), ranked)
        try:
            Q = ConvexFunction(points[chosen], values[chosen]).with_facets()
        except SolverError:
            if not len(ranked):
                raise
            failures += 1
            ranked = ranked[: len(ranked) * 3 // 4]  # Qhull may manage with other neighbours
        else:
            return Envelope(Q, len(points) - len(chosen), failures)


def _exposure(points: Array, values: Array, budget: int) -> Indices:
    """How often each point is the one that a random supporting plane touches."""
    local = Frame.of(points).local(points)
    generator = np.random.default_rng(0)
    slopes = generator.standard_normal((_DIRECTIONS * budget, local.shape[1]))
    # Gentle slopes find the points that make values low, steep ones those that span the set.
    slopes *= values.max() * 10 ** generator.uniform(-1, 1.5, (len(slopes), 1))
    return np.bincount(argmax_affine(local, -values, slopes)[1], minlength=len(points))
