"""A simulator as a batch of plants, in the user's units, and the kind that is a Python function."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import SimulatorError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.user_simulator import KEY, OUTPUTS_KEY, UserSimulator, described, real_array
from lmpc_dist.problem.values import brief
from lmpc_dist.text import exactly


class LostError(SimulatorError):
    """The simulator hung, or cannot be used at all, so trying it elsewhere is pointless."""


class Batch(Protocol):
    """Running plants. What is *seen* of them is the model's state, or else its outputs."""

    first: Array  # what is seen before the first step

    def step(
        self, rollouts: Indices | None, time: int, x: Array | None, u: Array, w: Array
    ) -> Array:
        """What is seen of these roll-outs a step later. `x` is the state that was seen, if any."""


@dataclass(frozen=True, kw_only=True)
class UserPlant(ABC):
    takes_state: ClassVar[bool]  # whether each step begins from the x that it is given

    shows_state: bool  # or else it has one of its own
    largest_batch: int = sys.maxsize

    @abstractmethod
    def begun(
        self, x: Array | None, u: Array, p: Array | None, rollouts: Indices | None
    ) -> AbstractContextManager[Batch]:
        """A plant for each row of the inputs `u` in force. With no `x`, it is at its own start.

        `rollouts` are their numbers, which rise. A linearisation has none, and steps all of them.
        """


class Call(NamedTuple):
    """A call of the user's code for a batch, as an error must describe it."""

    arguments: Mapping[str, Array]
    rollouts: Indices | None
    time: int

    def place(self, row: int) -> str:
        values = ", ".join(f"{name} = {exactly(it[row])}" for name, it in self.arguments.items())
        if self.rollouts is None:
            return f"while it was linearised, at {values}"
        return f"for roll-out {self.rollouts[row]}, step {self.time}, at {values}"

    @property
    def batch(self) -> str:
        if self.rollouts is None:
            return "while it was linearised"
        count, first = len(self.rollouts), self.rollouts[0]
        return f"for the batch of {count:,} that begins with roll-out {first}, step {self.time}"

    def finite(self, key: str, values: Array, limited: str) -> Array:
        """The values that it returned, checked. `limited` is the kind of signal that has limits."""
        is_finite = (np.abs(values) < tolerances.LARGEST_ARGUMENT).all(axis=1)
        if not is_finite.all():
            row = int(is_finite.argmin())
            raise SimulatorError(
                f"{key} returned {exactly(values[row])} {self.place(row)}. Make it return finite "
                f"numbers there. If the plant diverges, give constraints.{limited} finite limits, "
                "at which such a roll-out ends."
            )
        return values


@dataclass(frozen=True, kw_only=True)
class PythonPlant(UserPlant):
    takes_state = True

    simulator: UserSimulator
    outputs: UserSimulator | None
    output_count: int
    start: list[float] | None

    @classmethod
    def of(cls, problem: Problem) -> "PythonPlant":
        task = problem.task
        assert task.simulator is not None, "only then is there one"
        return cls(
            shows_state=task.simulator_outputs is None,
            simulator=task.simulator,
            outputs=task.simulator_outputs,
            output_count=problem.system.outputs,
            start=task.simulator_start,
        )

    @contextmanager
    def begun(
        self, x: Array | None, u: Array, p: Array | None, rollouts: Indices | None
    ) -> Iterator[Batch]:
        x = np.tile(self.start or [], (len(u), 1)) if x is None else x
        yield _PythonBatch(self, rollouts, x, p, self.seen(x, u, rollouts, 0))

    def seen(self, x: Array, u: Array, rollouts: Indices | None, time: int) -> Array:
        if self.outputs is None:
            return x
        call = Call({"x": x} if self.outputs.takes(1) else {"x": x, "u": u}, rollouts, time)
        outputs = _returned(OUTPUTS_KEY, self.outputs, call, self.output_count)
        return call.finite(OUTPUTS_KEY, outputs, "output")


@dataclass
class _PythonBatch:
    plant: PythonPlant
    rollouts: Indices | None
    x: Array
    p: Array | None
    first: Array

    def step(
        self, rollouts: Indices | None, time: int, x: Array | None, u: Array, w: Array
    ) -> Array:
        plant, rows = self.plant, places(self.rollouts, rollouts, len(u))
        arguments = {"x": self.x[rows] if x is None else x, "u": u, "w": w}
        call = Call(
            arguments if self.p is None else arguments | {"p": self.p[rows]}, rollouts, time
        )
        following = _returned(KEY, plant.simulator, call, self.x.shape[1])
        call.finite(KEY, following, "state" if plant.shows_state else "output")
        if x is None:
            self.x[rows] = following
        return plant.seen(following, u, rollouts, time + 1)


def places(begun: Indices | None, rollouts: Indices | None, count: int) -> Indices:
    """Where `count` roll-outs stand among those that were begun."""
    if begun is None or rollouts is None or count == len(begun):
        return np.arange(count)
    return np.searchsorted(begun, rollouts)


def _returned(key: str, given: UserSimulator, call: Call, width: int) -> Array:
    """The rows that the user's function returns. A fault names the roll-out, and a remedy."""
    assert given.function is not None, "whatever simulates has loaded it"
    function: Callable[..., object] = given.function
    count = len(call.arguments["x"])

    def attempt(first: int, end: int) -> object:
        """What it returns or raises for these rows. It gets copies, which it is free to change."""
        try:
            return function(*(np.array(it[first:end], order="C") for it in call.arguments.values()))
        except (Exception, SystemExit) as error:  # noqa: BLE001 - reported below
            return error

    if isinstance(returned := attempt(0, count), BaseException):
        first, end = 0, count
        while end - first > 1:  # halve the batch, to find a roll-out that raises by itself
            middle = (first + end) // 2
            raises = isinstance(attempt(first, middle), BaseException)
            first, end = (first, middle) if raises else (middle, end)
        if isinstance(alone := attempt(first, end), BaseException):
            raise SimulatorError(
                f"{key} raised {described(alone)} {call.place(first)}. Make it return "
                f"{'the next state' if key == KEY else 'the outputs'} there."
            ) from returned
        raise SimulatorError(
            f"{key} raised {described(returned)} {call.batch}. Each argument has a row for each "
            "roll-out, so write it for whole columns, as in np.where(x[:, 0] > 0, a, b)."
        ) from returned
    rows = real_array(returned)
    if rows is None or not (
        rows.shape == (count, width) or (width == 1 and rows.shape == (count,))
    ):
        found = brief(returned) if rows is None else f"the shape {rows.shape}"
        raise SimulatorError(
            f"{key} returned {found} {call.batch}. Return real numbers of the shape "
            f"{(count, width)}: a row for each roll-out, as in x."
        )
    return rows.reshape(count, width)
