"""From the user's sets to scaled polytopes, with errors that name the set."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.polytope import (
    EmptySetError,
    Polytope,
    bounding_box,
    box_halfspaces,
    normalise,
)
from lmpc_dist.problem.sections import Set


@contextmanager
def _refusing_empty(key: str) -> Iterator[None]:
    try:
        yield
    except EmptySetError:
        raise InputError(
            f"{key}: the set is empty: no point meets all its rows. Each row means H x <= h; "
            "check the signs."
        ) from None


def bounds(key: str, given: Set, bounded: bool = True) -> tuple[Array, Array]:
    """The set's bounding box, in the user's units."""
    if given.vertices is not None:
        return np.min(given.vertices, axis=0), np.max(given.vertices, axis=0)
    if given.H is None:
        lower, upper = np.array(given.lower), np.array(given.upper)
    else:
        with _refusing_empty(key):
            lower, upper = bounding_box(*halfspaces(key, given, np.ones(len(given.H[0]))))
    for axis in np.flatnonzero(np.isinf(upper - lower) & bounded):
        raise InputError(
            f"{key}: the set is unbounded in entry {axis + 1}. Give it finite limits on both "
            "sides; only state constraints may be open."
        )
    return lower, upper


def halfspaces(key: str, given: Set, units: Array) -> tuple[Array, Array]:
    """Unit rows H, h of the set, measured in `units`."""
    if given.vertices is not None:
        hull = polytope(key, given, units)
        return hull.H, hull.h
    if given.H is None:
        return box_halfspaces(np.array(given.lower) / units, np.array(given.upper) / units)
    H, h = np.array(given.H) * units, np.array(given.h)
    sizes = np.abs(H).max(axis=1)
    sizes[sizes == 0] = 1
    with _refusing_empty(key):
        if (h == -np.inf).any():
            raise EmptySetError
        binding = h < np.inf
        return normalise((H / sizes[:, None])[binding], (h / sizes)[binding])


def polytope(key: str, given: Set, units: Array, reach: float = np.inf) -> Polytope:
    """The set measured in `units`, cut off where a coordinate exceeds `reach`."""
    if given.vertices is not None:
        return Polytope.from_points(np.array(given.vertices) / units)
    H, h = halfspaces(key, given, units)
    near = h <= reach * np.abs(H).sum(axis=1)
    walls, limits = box_halfspaces(np.full(len(units), -reach), np.full(len(units), reach))
    with _refusing_empty(key):
        return Polytope.from_halfspaces(np.vstack([H[near], walls]), np.append(h[near], limits))
