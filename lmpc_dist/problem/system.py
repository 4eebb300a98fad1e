"""The section [system]: the plant's matrices, and the names of its signals."""

import math
from typing import Any, Self

import numpy as np
from pydantic import Field, StrictBool

from lmpc_dist import limits
from lmpc_dist.problem.values import (
    Finite,
    KeyedError,
    PositiveScalar,
    Section,
    Text,
    Texts,
    at_most,
    matrix,
    vector,
)

_SAME_TIME = 1e-6  # of a step, by which rounding may put a time after a sample


class OperatingPoint(Section):
    state: Finite = 0.0
    input: Finite = 0.0


class System(Section):
    """x+ = A x + B u + E w. If `continuous` that is dx/dt, with u and w held over `sampling_time`.

    Without E, w is added to the state once a step. A and B act on deviations from the
    `operating_point`, while the outputs y = C x + D u are of x and u themselves.
    """

    A: Finite
    B: Finite
    E: Finite | None = None
    C: Finite | None = None
    D: Finite | None = None
    file: str | None = Field(default=None, exclude=True)  # `Problem` puts its matrices in its place
    file_E: str | None = Field(default=None, exclude=True)  # what a square E in that file is
    operating_point: OperatingPoint | None = None
    continuous: StrictBool | None = None
    sampling_time: PositiveScalar | None = None
    state_names: Texts | None = None
    state_units: Texts | None = None
    input_names: Texts | None = None
    input_units: Texts | None = None
    output_names: Texts | None = None
    output_units: Texts | None = None
    time_unit: Text | None = None  # of `sampling_time`, if it is not seconds

    def resolved(self) -> Self:
        n = len(np.atleast_1d(self.A))
        at_most("A", "states", n, limits.STATES, "Reduce the model or split it into parts")
        A, B = matrix("A", self.A, n, n), matrix("B", self.B, n, None)
        d = B.shape[1]
        at_most("B", "inputs", d, limits.INPUTS, "Combine or drop some inputs")
        self._check_timing()
        update: dict[str, Any] = {"A": A.tolist(), "B": B.tolist(), **self._output_matrices(n, d)}
        if self.E is not None:
            E = matrix("E", self.E, n, None)
            at_most("E", "columns", E.shape[1], limits.DISTURBANCES, "Combine some disturbances")
            update["E"] = E.tolist()
        if self.operating_point is not None:
            update["operating_point"] = OperatingPoint(
                state=vector("operating_point.state", self.operating_point.state, n),
                input=vector("operating_point.input", self.operating_point.input, d),
            )
        resolved = self.model_copy(update=update)
        for kind, size in (("state", n), ("input", d), ("output", resolved.outputs)):
            for key in (f"{kind}_names", f"{kind}_units"):
                if (texts := getattr(self, key)) is not None and len(texts) != size:
                    raise KeyedError(
                        key, f"expected {size} entries, one for each {kind}, found {len(texts)}"
                    )
        return resolved

    def _check_timing(self) -> None:
        if self.continuous and self.sampling_time is None:
            raise KeyedError("sampling_time", "a continuous model needs one, in its unit of time")
        if self.continuous is None and self.sampling_time is not None:
            raise KeyedError(
                "continuous",
                "with a sampling_time, set it to true if A and B give dx/dt, or to false if they "
                "give the next state",
            )

    def _output_matrices(self, n: int, d: int) -> dict[str, Any]:
        if self.C is None:
            if self.D is not None:
                raise KeyedError("C", "is missing, though D is given. Add it, if only as zeros")
            return {}
        C = matrix("C", self.C, None, n)
        at_most("C", "outputs", len(C), limits.OUTPUTS, "Drop the outputs that nothing limits")
        if self.D is None or self.D == 0:  # as in MATLAB, 0 stands for zeros of any shape
            return {"C": C.tolist(), "D": None}
        return {"C": C.tolist(), "D": matrix("D", self.D, len(C), d).tolist()}

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of states and of inputs."""
        return len(self.B), len(self.B[0])

    @property
    def outputs(self) -> int:
        return 0 if self.C is None else len(self.C)

    def outputs_for(self, key: str) -> int:
        """The number of outputs, for a key that needs some."""
        if self.C is None:
            raise KeyedError(key, "the model has no outputs. Give system.C, for y = C x + D u")
        return self.outputs

    def steps_in(self, time: float) -> int:
        """The number of the first sample at or after a time. With no period, times are steps."""
        return math.ceil(time / (self.sampling_time or 1) - _SAME_TIME)

    @property
    def disturbance_size(self) -> int:
        """The number of entries of w."""
        return len(self.B) if self.E is None else len(self.E[0])
