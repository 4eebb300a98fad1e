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
    rounding: float  # the relative error that the tables allow for, at each step of a plan
    spare_shares: tuple[float, ...]  # of that allowance, given up in turn if no plan keeps it
    prediction: float  # the relative error of a state that is foretold and then measured
    # The QP solver's tolerances. templates/least_norm.c.jinja says what they mean.
    slack: float
    noise: float
    independent: float

    @property
    def size(self) -> int:
        """The bytes of a number."""
        return np.dtype(self.dtype).itemsize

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
    agreement=1e-6,
    probe_margin=1e-3,
    rounding=0,
    prediction=1e-14,
    spare_shares=(0, tolerances.QP_WIDENINGS[0] / tolerances.QP_WIDENINGS[-1], 1),
    slack=tolerances.QP,
    noise=tolerances.NEGLIGIBLE,
    independent=tolerances.DEPENDENT,
)
SINGLE = Precision(
    name="single",
    c_type="float",
    suffix="f",
    dtype=np.float32,
    largest=1e15,
    inside=1e-5,
    violation=1e-3,
    agreement=1e-2,
    probe_margin=1e-2,
    rounding=3e-7,
    prediction=2e-7,
    spare_shares=(0, 0.5, 0.9, 1),
    slack=1e-6,
    noise=2e-7,
    independent=1e-6,
)
