"""The floating-point types that C is written for, each with its tolerances in internal units."""

import math
from dataclasses import dataclass
from typing import Any, SupportsFloat

import numpy as np
from numpy.typing import NDArray

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Precision:
    name: str
    c_type: str
    suffix: str  # of literals and of libm's functions
    dtype: type[np.floating]
    largest: float  # of a state's entries. Its square must not overflow
    inside: float  # how far outside a set a state may lie
    violation: float  # how far outside its limits rounding may put an input
    agreement: float  # how far an input may lie from Python's
    probe_margin: float  # the share by which a state must clear an edge to be surely on one side
    rounding: float  # the share of a number that the tables allow for
    # The QP solver's tolerances. templates/least_norm.c.jinja says what they mean.
    slack: float
    noise: float
    independent: float

    def rounded(self, values: Array) -> Array:
        """The values as the C holds them: infinite if they are too large, and 0 if too small."""
        with np.errstate(over="ignore"):
            held = np.asarray(values).astype(self.dtype)
        return np.where(np.abs(held) < np.finfo(self.dtype).tiny, 0, held).astype(float)

    def rounded_inwards(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A box that lies within the given one, unless that is too thin to hold a number."""
        low, high = (self.rounded(end).astype(self.dtype) for end in (lower, upper))
        inner_low = np.where(low < lower, np.nextafter(low, high), low)
        inner_high = np.where(high > upper, np.nextafter(high, low), high)
        return inner_low.astype(float), np.maximum(inner_low, inner_high).astype(float)

    def stored(self, table: NDArray[Any]) -> NDArray[Any]:
        """A table in its C type. Integers take the smallest unsigned type that holds them."""
        if table.dtype.kind == "f":
            return self.rounded(table).astype(self.dtype)
        if table.dtype == np.uint32:  # a pointer in the C has this type
            return table
        return table.astype(np.min_scalar_type(int(table.max())))

    def literal(self, value: SupportsFloat) -> str:
        """The shortest C literal that reads back as the same number."""
        value = float(value) + 0.0  # without the sign of a zero
        if math.isinf(value):
            return "(real)INFINITY" if value > 0 else "-(real)INFINITY"
        return "(real)NAN" if math.isnan(value) else f"{self.dtype(value)!s}{self.suffix}"


DOUBLE = Precision(
    name="double",
    c_type="double",
    suffix="",
    dtype=np.float64,
    largest=tolerances.LARGEST_ARGUMENT,
    inside=tolerances.INSIDE,
    violation=tolerances.VIOLATION,
    agreement=tolerances.EXPORTED,
    probe_margin=tolerances.PROBE_MARGIN,
    rounding=0,
    slack=tolerances.QP,
    noise=tolerances.NEGLIGIBLE,
    independent=tolerances.SINGULAR,
)
SINGLE = Precision(
    name="single",
    c_type="float",
    suffix="f",
    dtype=np.float32,
    largest=1e15,
    inside=tolerances.SINGLE_INSIDE,
    violation=tolerances.SINGLE_VIOLATION,
    agreement=tolerances.SINGLE_EXPORTED,
    probe_margin=tolerances.SINGLE_PROBE_MARGIN,
    rounding=tolerances.SINGLE_ROUNDING,
    slack=tolerances.SINGLE_QP,
    noise=tolerances.SINGLE_NEGLIGIBLE,
    independent=tolerances.SINGLE_QP,
)
