"""The sections of a problem. `resolved` checks shapes and writes every shorthand out in full.

Keys whose default depends on the method get it from `registry`, before they arrive here.
"""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, StrictBool, model_validator

from lmpc_dist import limits, registry, tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.values import (
    Bounds,
    Finite,
    KeyedError,
    PositiveScalar,
    Section,
    Text,
    Texts,
    brief,
    choice,
    count,
    matrix,
    numbers,
    vector,
)

Sampler: TypeAlias = Callable[[np.random.Generator, int], Any]


def _at_most(key: str, what: str, found: int, limit: int, remedy: str) -> None:
    if found > limit:
        raise KeyedError(key, f"{found:,} {what} is above the limit of {limit:,}. {remedy}")


def symmetric_box(given: Any) -> dict[str, Any]:
    """The lower and upper bounds that one or more half-widths stand for."""
    is_numeric = isinstance(given, Real | list | tuple | np.ndarray)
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
    def dimension(self) -> int:
        """Of a resolved set."""
        rows = self.vertices or self.H or [self.lower]
        return len(rows[0])

    def resolved(self, key: str, size: int) -> "Set":
        given = sorted(name for name, value in self if value is not None)
        if given == ["vertices"]:
            points = matrix(f"{key}.vertices", self.vertices, None, size)
            _at_most(key, "vertices", len(points), limits.SET_ROWS, "Use a simpler set")
            return Set(vertices=points)
        if given == ["H", "h"]:
            H = matrix(f"{key}.H", self.H, None, size)
            _at_most(key, "rows", len(H), limits.SET_ROWS, "Use a simpler set")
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


class System(Section):
    """x+ = A x + B u + E w. If `continuous` that is dx/dt, with u and w held over `sampling_time`.

    Without E, w is added to the state once a step.
    """

    A: Finite
    B: Finite
    E: Finite | None = None
    continuous: StrictBool | None = None
    sampling_time: PositiveScalar | None = None
    state_names: Texts | None = None
    state_units: Texts | None = None
    input_names: Texts | None = None
    input_units: Texts | None = None
    time_unit: Text | None = None  # of `sampling_time`, if it is not seconds

    def resolved(self) -> Self:
        n = len(np.atleast_1d(self.A))
        _at_most("A", "states", n, limits.STATES, "Reduce the model or split it into parts")
        A, B = matrix("A", self.A, n, n), matrix("B", self.B, n, None)
        _at_most("B", "inputs", B.shape[1], limits.INPUTS, "Combine or drop some inputs")
        if self.continuous and self.sampling_time is None:
            raise KeyedError("sampling_time", "a continuous model needs one, in its unit of time")
        if self.continuous is None and self.sampling_time is not None:
            raise KeyedError(
                "continuous",
                "with a sampling_time, set it to true if A and B give dx/dt, or to false if they "
                "give the next state",
            )
        for kind, size in (("state", n), ("input", B.shape[1])):
            for key in (f"{kind}_names", f"{kind}_units"):
                if (texts := getattr(self, key)) is not None and len(texts) != size:
                    raise KeyedError(key, f"expected {size} entries, found {len(texts)}")
        matrices = {"A": A.tolist(), "B": B.tolist()}
        if self.E is not None:
            E = matrix("E", self.E, n, None)
            _at_most("E", "columns", E.shape[1], limits.DISTURBANCES, "Combine some disturbances")
            matrices["E"] = E.tolist()
        return self.model_copy(update=matrices)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of states and of inputs."""
        return len(self.B), len(self.B[0])

    @property
    def disturbance_size(self) -> int:
        """The number of entries of w."""
        return len(self.B) if self.E is None else len(self.E[0])


class Constraints(Section):
    state: Set = Field(default_factory=lambda: Set(lower=-np.inf))
    input: Set = Field(default_factory=lambda: Set(lower=-np.inf))

    def resolved(self, system: System) -> "Constraints":
        n, d = system.sizes
        return Constraints(
            state=self.state.resolved("state", n), input=self.input.resolved("input", d)
        )


class Disturbance(Section):
    set: Set
    distribution: Annotated[str, choice("uniform", "vertices", "truncated-normal", "custom")] = (
        "uniform"
    )
    mean: Finite | None = None
    std: Finite | None = None
    sampler: Sampler | None = Field(default=None, exclude=True)

    def resolved(self, system: System) -> Self:
        size = system.disturbance_size
        update: dict[str, Any] = {"set": self.set.resolved("set", size)}
        if self.sampler is not None:
            update["distribution"] = "custom"
        for key in ("mean", "std"):
            if (value := getattr(self, key)) is not None:
                if self.distribution != "truncated-normal":
                    raise KeyedError(key, 'applies only with distribution = "truncated-normal"')
                if self.sampler is not None:
                    raise KeyedError(key, "has no effect on a sampler. Leave it out")
                update[key] = vector(key, value, size).tolist()
        return self.model_copy(update=update)


class Cost(Section):
    kind: Annotated[str, choice("l1", "quadratic")]
    state_weight: Finite = 1.0
    input_weight: Finite = 1.0

    @property
    def exponent(self) -> int:
        """The power of a state or an input in the cost."""
        return 2 if self.kind == "quadratic" else 1

    def resolved(self, system: System) -> "Cost":
        n, d = system.sizes
        return Cost(
            kind=self.kind,
            state_weight=_cost_weight("state_weight", self.state_weight, n),
            input_weight=_cost_weight("input_weight", self.input_weight, d),
        )


class Goal(Section):
    """The gain of u = K x, or the LQR weights that give it; and the set, or how to build it."""

    gain: Finite | None = None
    state_weight: Finite | None = None
    input_weight: Finite | None = None
    tolerance: PositiveScalar = 0.01
    set: Set | None = None

    @property
    def sets_gain(self) -> bool:
        return any(key is not None for key in (self.gain, self.state_weight, self.input_weight))

    def resolved(self, system: System) -> "Goal":
        n, d = system.sizes
        return Goal(
            gain=None if self.gain is None else matrix("gain", self.gain, d, n),
            state_weight=_lqr_weight("state_weight", self.state_weight, n, definite=False),
            input_weight=_lqr_weight("input_weight", self.input_weight, d, definite=True),
            tolerance=self.tolerance,
            set=self.set and self.set.resolved("set", n),
        )


def _cost_weight(key: str, value: Any, size: int) -> Array | None:
    """A matrix stays one. Anything else becomes a diagonal."""
    if np.ndim(value) == 2 and min(np.shape(value)) > 1:
        return _lqr_weight(key, value, size, definite=False)
    diagonal = vector(key, value, size)
    if diagonal.min() < 0:
        raise KeyedError(key, f"expected numbers at or above 0, found {brief(value)}")
    return diagonal


def _lqr_weight(key: str, value: Any, size: int, definite: bool) -> Array | None:
    if value is None:
        return None
    full = np.ndim(value) == 2
    weight = matrix(key, value, size, size) if full else np.diag(vector(key, value, size))
    lowest = np.linalg.eigvalsh(weight).min()
    if not np.allclose(weight, weight.T):
        raise KeyedError(key, "expected a symmetric matrix. Average it with its transpose")
    if lowest < -tolerances.ZERO * max(1, weight.max()) or (definite and lowest <= 0):
        kind = "definite" if definite else "semidefinite"
        raise KeyedError(
            key, f"expected a symmetric positive {kind} weight, found the eigenvalue {lowest:g}"
        )
    return weight


class Task(Section):
    direction: Finite | None = None
    start: Finite | None = None
    data: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _path_as_text(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and hasattr(data.get("data"), "__fspath__"):
            return {**data, "data": data["data"].__fspath__()}
        return data

    def resolved(self, system: System) -> Self:
        if (self.direction is None) == (self.start is None):
            found = "neither" if self.start is None else "both"
            raise ValueError(f"expected either a direction to explore or a start, found {found}")
        key = "direction" if self.start is None else "start"
        point = vector(key, getattr(self, key), system.sizes[0], broadcast=False)
        if key == "direction" and not point.any():
            raise KeyedError(key, "expected at least one entry other than 0, found all zeros")
        return self.model_copy(update={key: point.tolist()})


_SPLIT = "Split the study into runs with different seeds"
_SHORTER = "Use a shorter horizon and more iterations"


class Learning(Section):
    method: Annotated[str, choice(*registry.METHODS)]
    solver: Annotated[str, choice("auto", *registry.SOLVERS)] = "auto"
    horizon: Annotated[int | None, count(1, limits.HORIZON, _SHORTER)] = None
    robust_horizon: Annotated[int | None, count(0, limits.HORIZON, _SHORTER)] = None
    iterations: Annotated[int, count(1, limits.ITERATIONS, "Use fewer")] = 10
    rollouts: Annotated[int, count(1, limits.ROLLOUTS, _SPLIT)] = 1000
    validation: Annotated[int, count(0, limits.ROLLOUTS, "Add more with `lmpc validate`")] = 1000
    seed: Annotated[int, count(0, 2**63 - 1, "Use a smaller seed")] = 0
    keep: Annotated[
        int | Literal["all"], count(0, limits.KEPT_ROLLOUTS, "Replay the others by number", "all")
    ]
    max_steps: Annotated[int, count(1, limits.STEPS, "Use a longer sampling time")]
    max_vertices: Annotated[int | None, count(1, 10**6, "Leave it out")] = None
    settle_steps: Annotated[int | None, count(0, limits.STEPS, "Use fewer")] = None

    def resolved(self, system: System) -> Self:
        _at_most(
            "keep",
            "stored roll-outs",
            self.kept,
            limits.KEPT_ROLLOUTS,
            "Keep fewer, and replay the others by number",
        )
        return self

    @property
    def kept(self) -> int:
        """How many roll-outs of an iteration are stored in full."""
        return self.rollouts if self.keep == "all" else min(self.keep, self.rollouts)
