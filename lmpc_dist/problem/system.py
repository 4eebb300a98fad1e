"""The section [system]: the plant's matrices or transfer functions, and its signals' names."""

import math
from typing import Any, Self

import numpy as np
from pydantic import Field, StrictBool

from lmpc_dist import limits
from lmpc_dist.geometry.tables import names
from lmpc_dist.problem.transfer import Transfer, checked_transfer
from lmpc_dist.problem.values import (
    MISSING,
    Finite,
    KeyedError,
    PathText,
    PositiveScalar,
    Section,
    Text,
    Texts,
    at_most,
    matrix,
    vector,
)

_SAME_TIME = 1e-6  # of a step, by which rounding may put a time after a sample
NO_STATES = "a transfer or identified model has only inputs and outputs, and no states"
_OWN_STATE = (
    "with no system.operating_point.state, a linearised model has only inputs and outputs, and no "
    "states"
)


class OperatingPoint(Section):
    state: Finite | None = None
    input: Finite = 0.0
    output: Finite | None = None


class Identified(Section):
    """The logs that a model was fitted to. Its margins come from the rows that were held back."""

    logs: list[PathText]
    held_back: list[tuple[int, int]]  # spans, by their first and last sample of all logs in turn
    digest: str  # of those samples
    fit: list[float]  # of each output on them, in percent
    inputs_act_first: StrictBool | None = None  # before the outputs of their row are read


class System(Section):
    """x+ = A x + B u + E w. If `continuous` that is dx/dt, with u and w held over `sampling_time`.

    Without E, w is added to the state once a step. A and B act on deviations from the
    `operating_point`, while the outputs y = C x + D u are of x and u themselves, unless the
    operating point has outputs too. A `transfer` stands in place of all the matrices. With
    `linearise` there are none until a run begins, which stores them with the rest that it found.
    """

    A: Finite | None = None
    B: Finite | None = None
    E: Finite | None = None
    C: Finite | None = None
    D: Finite | None = None
    transfer: Transfer | None = None
    disturbance_transfer: Transfer | None = None  # without it, w adds to u
    input_delay: Finite | None = None
    identified: Identified | None = None
    linearise: StrictBool | None = None
    typed_point: OperatingPoint | None = None  # once it is linearised: as the user gave it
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
    disturbance_names: Texts | None = None
    time_unit: Text | None = None  # of `sampling_time`, if it is not seconds

    def resolved(self) -> Self:
        if self.linearise and self.typed_point is None:
            model = self._without_matrices()
        else:
            model = self._matrices() if self.transfer is None else self._transfer_functions()
        resolved = self.model_copy(update=model | {"linearise": self.linearise or None})
        if self.identified is not None:
            resolved._require_as_identified()
        n, d = resolved.sizes
        delays = resolved.delays("input_delay", self.input_delay, d)
        point = resolved._operating_point()
        resolved = resolved.model_copy(update={"input_delay": delays, "operating_point": point})
        sizes = {"state": n, "input": d, "output": resolved.outputs}
        for kind, size in (sizes | {"disturbance": resolved.disturbance_size}).items():
            for key in (f"{kind}_names", f"{kind}_units"):
                if (texts := getattr(self, key, None)) is not None and len(texts) != size:
                    raise KeyedError(
                        key, f"expected {size} entries, one for each {kind}, found {len(texts)}"
                    )
        return resolved

    def _matrices(self) -> dict[str, Any]:
        if self.disturbance_transfer is not None:
            raise KeyedError("disturbance_transfer", "needs system.transfer. Beside A, give E")
        for key in ("A", "B"):
            if getattr(self, key) is None:
                raise KeyedError(key, f"{MISSING}. Or give system.transfer, or system.linearise")
        n = len(np.atleast_1d(self.A or 0))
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
        return update

    def _without_matrices(self) -> dict[str, Any]:
        """A model that is yet to be linearised. Its names or its operating point give its sizes."""
        found = ("A", "B", "E", *("CD" if self.hides_states else ""))
        for key in (*found, "transfer", "disturbance_transfer", "identified"):
            if getattr(self, key) is not None:
                raise KeyedError(key, "system.linearise finds the model. Leave out one of the two")
        if self.continuous:
            raise KeyedError(
                "continuous",
                "a simulator gives the next state, so its model is discrete. Leave this key out",
            )
        n, d = self.sizes
        if not n and not self.outputs:
            raise KeyedError(
                "linearise",
                "needs system.operating_point = { state = [...], input = [...] }. For a simulator "
                "with a state of its own, give system.output_names in place of the state",
            )
        at_most("linearise", "states", n, limits.STATES, "Reduce the simulator")
        at_most("linearise", "inputs", d, limits.INPUTS, "Combine or drop some inputs")
        point = self.operating_point or OperatingPoint()
        return {"continuous": False, "operating_point": point, **self._output_matrices(n, d)}

    def _require_as_identified(self) -> None:
        self.outputs_for("identified")
        for key in ("input_names", "output_names"):
            if getattr(self, key) is None:
                raise KeyedError(key, "is missing, and system.identified needs it to read the logs")

    def _transfer_functions(self) -> dict[str, Any]:
        assert self.transfer is not None, "only then are there any"
        for key in ("A", "B", "C", "D", "E", "state_names", "state_units"):
            if getattr(self, key) is not None:
                raise KeyedError(key, f"{NO_STATES}. Leave it out")
        timed = self.model_copy(update={"continuous": self.continuous is not False})
        timed._check_timing()
        at_most("transfer", "inputs", len(self.transfer[0]), limits.INPUTS, "Drop some")
        at_most("transfer", "outputs", len(self.transfer), limits.STATES, "Drop some")
        update: dict[str, Any] = {"continuous": timed.continuous}
        outputs = _quoted(self.output_names, "y", len(self.transfer))
        period = self.sampling_time if timed.continuous else None
        for key, rows in ("transfer", self.transfer), ("disturbance_transfer", self._loads):
            if rows is not None:
                sources = _quoted(self.input_names, "u", len(rows[0]))
                sources = sources if key == "transfer" else _quoted(None, "w", len(rows[0]))
                update[key] = checked_transfer(key, rows, sources, outputs, period)
                delays = [entry.delay or 0 for row in rows for entry in row]
                timed.delays(key, delays, len(delays))
        return update

    @property
    def _loads(self) -> Transfer | None:
        """The `disturbance_transfer` with a row for each output. A flat list may be a column."""
        rows = self.disturbance_transfer
        if rows is not None and len(rows) == 1 and len(rows[0]) == self.outputs:
            rows = [[entry] for entry in rows[0]]
        if rows is not None:
            key, remedy = "disturbance_transfer", "Combine some disturbances"
            at_most(key, "columns", len(rows[0]), limits.DISTURBANCES, remedy)
        return rows

    def _operating_point(self) -> OperatingPoint | None:
        given, (n, d) = self.operating_point, self.sizes
        if given is None:
            return None
        state, output = "operating_point.state", "operating_point.output"
        if given.state is not None and not n:
            raise KeyedError(state, f"{self.no_states}. Give {output}")
        return OperatingPoint(
            state=vector(state, given.state or 0, n) if n else None,
            input=vector("operating_point.input", given.input, d),
            output=None
            if given.output is None
            else vector(output, given.output, self.outputs_for(output)),
        )

    def delays(self, key: str, given: Any, count: int) -> list[float] | None:
        """A delay for each of `count` signals, checked. None if all are 0."""
        delays = vector(key, given or 0, count)
        if delays.min() < 0:
            raise KeyedError(key, f"expected delays of 0 or more, found {delays.min():g}")
        for delay in delays:
            steps = self.exact_steps(delay)
            longer = "Use a longer sampling time, or check the delay's unit of time"
            at_most(key, "steps of delay", math.ceil(steps), limits.STATES - 1, longer)
            if steps % 1 and not self.continuous:
                other = "put it in the simulator" if self.linearise else "the continuous model"
                raise KeyedError(
                    key,
                    f"the delay {delay:g} is {steps:g} steps, and a discrete model says nothing "
                    f"of the time between its samples. Give whole steps, or {other}",
                )
        return list(delays.tolist()) if delays.any() else None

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
    def hides_states(self) -> bool:
        """Whether the model's states mean nothing to its user, who has only inputs and outputs."""
        point = self.operating_point
        if self.linearise:
            return self.state_names is None and (point is None or point.state is None)
        return self.transfer is not None or self.identified is not None

    @property
    def no_states(self) -> str:
        """The reason for `hides_states`, to begin an error with."""
        return _OWN_STATE if self.linearise else NO_STATES

    @property
    def as_typed(self) -> dict[str, Any]:
        """The settings that undo its linearisation."""
        assert self.typed_point is not None, "it is linearised"
        found = "A", "B", "E", *("CD" if self.hides_states else ""), "typed_point"
        point = {"system.operating_point": self.typed_point.model_dump(exclude_none=True)}
        return {f"system.{key}": None for key in found} | point

    def _given_size(self, kind: str) -> int:
        """The number of states, inputs or outputs, by the operating point or else by the names."""
        values = getattr(self.operating_point, kind, None)
        if isinstance(values, list):
            return int(np.size(values))
        return len(getattr(self, f"{kind}_names") or []) or int(values is not None)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of states that users see, and of inputs."""
        if self.linearise and self.B is None:
            return self._given_size("state"), self._given_size("input") or 1
        rows = self.B or self.transfer or [[]]
        return 0 if self.hides_states else len(rows), len(rows[0])

    @property
    def outputs(self) -> int:
        if self.linearise and self.hides_states and self.C is None:
            return self._given_size("output")
        return len(self.transfer or self.C or [])

    def outputs_for(self, key: str) -> int:
        """The number of outputs, for a key that needs some."""
        if not self.outputs:
            raise KeyedError(key, "the model has no outputs. Give system.C, for y = C x + D u")
        return self.outputs

    def exact_steps(self, time: float) -> float:
        """A time in steps, which is a whole number if only rounding keeps it from being one."""
        steps = time / (self.sampling_time or 1)
        return float(round(steps)) if abs(steps - round(steps)) < _SAME_TIME else steps

    def steps_in(self, time: float) -> int:
        """The number of the first sample at or after a time. With no period, times are steps."""
        return math.ceil(time / (self.sampling_time or 1) - _SAME_TIME)

    @property
    def disturbance_size(self) -> int:
        """The number of entries of w, or 0 if that is left to [disturbance] to say."""
        if self.linearise and self.B is None:
            return len(self.disturbance_names or [])
        if self.transfer is not None:
            return len((self.disturbance_transfer or self.transfer)[0])
        return len(self.B or []) if self.E is None else len(self.E[0])


def _quoted(given: list[str] | None, letter: str, count: int) -> list[str]:
    """The names of some signals, for a message."""
    return [*map(repr, given)] if given and len(given) == count else names(letter, count)
