"""From the user's sets to scaled ones, with errors that name the set."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lmpc_dist import limits
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Box, ConvexSet, EmptySetError, Halfspaces, Points, Polytope
from lmpc_dist.plant.scaling import extent, power_of_two
from lmpc_dist.problem.set_forms import Set

_FURTHEST_VERTEX = 10**7
_UNLISTED_FORMS = {
    "disturbance.set": "Give it as a box, which system.E may turn and stretch.",
    "task.region": "Give it as a box.",
    "task.parameters": "Give it as a box.",
}


def scaled(key: str, given: Set, units: Array) -> ConvexSet:
    """The set measured in `units`, in the form that it was given in."""
    if given.vertices is not None:
        return Points(np.array(given.vertices) / units)
    if given.H is None:
        return Box(np.array(given.lower) / units, np.array(given.upper) / units)
    with _refusing_empty(key):
        return Halfspaces.of(np.array(given.H) * units, np.array(given.h))


def with_rows(key: str, given: Set, units: Array) -> ConvexSet:
    """The scaled set in a form that has rows, as limits need. Only vertices take a hull."""
    if given.vertices is None:
        return scaled(key, given, units)
    if np.abs(given.vertices / units).max() > _FURTHEST_VERTEX:
        raise InputError(
            f"{key}: a vertex lies over {_FURTHEST_VERTEX:,} times further out than the task goes, "
            "so rounding would move the set's other sides. Give it as a box, or as { H, h }."
        )
    return listed(key, given, units)


def listed(key: str, given: Set, units: Array) -> Polytope:
    """The scaled set, which must be bounded, with its facets and vertices."""
    limits.require_at_most(
        f"{key}: dimensions of a set whose facets and vertices must be listed",
        len(units),
        max(limits.LISTED_ROWS),
        _UNLISTED_FORMS.get(key, "Give it as a box, or as { H, h }."),
    )
    limits.require_at_most(
        f"{key}: rows or vertices in {len(units)} dimensions",
        len(given.vertices or given.H or []),
        limits.LISTED_ROWS[len(units)],
        "Use a simpler set.",
    )
    with _refusing_empty(key):
        return scaled(key, given, units).listed()


def drawable(key: str, given: Set, units: Array, list_corners: bool = False) -> ConvexSet:
    """The scaled set in a form that can be drawn from. A box stays one unless `list_corners`."""
    finite_bounds(key, given)
    return (scaled if given.is_box and not list_corners else listed)(key, given, units)


def own_units(key: str, given: Set) -> Array:
    """The units in which a bounded set is of order 1."""
    return power_of_two(extent(*finite_bounds(key, given)))


def bounds(key: str, given: Set) -> tuple[Array, Array]:
    """The set's bounding box in the user's units, infinite where the set is open."""
    with _refusing_empty(key):
        return scaled(key, given, np.ones(given.dimension)).bounds


def user_rows(key: str, given: Set) -> tuple[Array, Array]:
    """The set as H x <= h, in the user's units."""
    units = np.ones(given.dimension) if given.vertices is None else own_units(key, given)
    H, h = with_rows(key, given, units).rows
    return H / units, h


def finite_bounds(key: str, given: Set) -> tuple[Array, Array]:
    """The bounding box of a set that must not be open."""
    lower, upper = bounds(key, given)
    is_open = np.isinf(upper - lower)
    if is_open.any():
        raise InputError(
            f"{key}: the set is unbounded in entry {is_open.argmax() + 1}. Give it finite limits "
            "on both sides."
        )
    return lower, upper


@contextmanager
def _refusing_empty(key: str) -> Iterator[None]:
    try:
        yield
    except EmptySetError:
        raise InputError(
            f"{key}: the set is empty: no point meets all its rows. Each row means H x <= h; "
            "check the signs."
        ) from None
