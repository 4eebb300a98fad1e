"""The forms in which a problem may give a set."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from pydantic import model_validator

from lmpc_dist import limits
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.values import (
    Bounds,
    Finite,
    KeyedError,
    Section,
    at_most,
    brief,
    matrix,
    numbers,
    unquoted,
    vector,
)


def symmetric_box(given: Any) -> dict[str, Any]:
    """The lower and upper bounds that one or more half-widths stand for."""
    is_numeric = isinstance(unquoted(given), Real | list | tuple | np.ndarray)
    half_widths = np.array(numbers(given)) if is_numeric else None
    if half_widths is None or half_widths.ndim > 1:
        raise ValueError(
            "expected { lower, upper }, { H, h }, { vertices }, or one or more half-widths"
        )
    if half_widths.min() < 0:
        raise ValueError(
            f"expected half-widths of 0 or more, found {brief(given)}. Write a range as "
            "{ lower = ..., upper = ... }"
        )
    return {"lower": -half_widths, "upper": half_widths}


class Set(Section):
    """{lower, upper}, {H, h} for H x <= h, {vertices}, or the half-widths of a symmetric box."""

    lower: Bounds | None = None
    upper: Bounds | None = None
    H: Finite | None = None
    h: Bounds | None = None
    vertices: Finite | None = None

    @model_validator(mode="before")
    @classmethod
    def _symmetric(cls, data: Any) -> Any:
        return data if isinstance(data, Mapping | Set) else symmetric_box(data)

    @property
    def is_box(self) -> bool:
        return self.H is None and self.vertices is None

    @property
    def is_everything(self) -> bool:
        """Whether a resolved set limits nothing."""
        if self.is_box:
            return bool(np.isinf(np.array([self.lower, self.upper])).all())
        return self.h is not None and bool(np.isposinf(self.h).all())

    @property
    def dimension(self) -> int:
        """The number of coordinates. Before `resolved`, a flat list of vertices or rows has 1."""
        rows = self.H if self.vertices is None else self.vertices
        if rows is not None:
            return int(np.shape(rows)[1]) if np.ndim(rows) == 2 else 1
        return max(len(np.ravel(bound or 0)) for bound in (self.lower, self.upper))

    def resolved(self, key: str, size: int) -> "Set":
        given = sorted(name for name, value in self if value is not None)
        if given == ["vertices"]:
            count = None if isinstance(self.vertices, list) else 1
            points = matrix(f"{key}.vertices", self.vertices, count, size)
            at_most(key, "vertices", len(points), limits.SET_ROWS, "Use a simpler set")
            return Set(vertices=points)
        if given == ["H", "h"]:
            H = matrix(f"{key}.H", self.H, None, size)
            at_most(key, "rows", len(H), limits.SET_ROWS, "Use a simpler set")
            return Set(H=H, h=vector(f"{key}.h", self.h, len(H)))
        if not given or not set(given) <= {"lower", "upper"}:
            found = ", ".join(given) or "nothing"
            raise KeyedError(key, f"expected lower and upper, H and h, or vertices, found {found}")
        lower = vector(f"{key}.lower", -np.inf if self.lower is None else self.lower, size)
        upper = vector(f"{key}.upper", np.inf if self.upper is None else self.upper, size)
        empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if empty.any():
            axis = empty.argmax()
            raise KeyedError(
                key,
                f"the set is empty: expected lower <= upper, found lower {lower[axis]:g} and "
                f"upper {upper[axis]:g} in entry {axis + 1}",
            )
        return Set(lower=lower, upper=upper)

    def seen_from(self, origin: Array) -> "Set":
        """A resolved set, in coordinates that are 0 at `origin`.

        A box's sides are rounded inwards, so adding `origin` back never leads outside it.
        """
        if not origin.any():
            return self
        if self.vertices is not None:
            return self.model_copy(update={"vertices": (self.vertices - origin).tolist()})
        if self.H is not None:
            return self.model_copy(update={"h": (self.h - np.array(self.H) @ origin).tolist()})
        lower, upper = np.array(self.lower) - origin, np.array(self.upper) - origin
        solid = lower < upper
        lower = np.where(solid & (lower + origin < self.lower), np.nextafter(lower, upper), lower)
        upper = np.where(solid & (upper + origin > self.upper), np.nextafter(upper, lower), upper)
        return self.model_copy(update={"lower": lower.tolist(), "upper": upper.tolist()})
