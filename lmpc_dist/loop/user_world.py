"""Roll-outs on the user's own function `step(x, u, w)`, which works in the user's coordinates."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lmpc_dist.errors import SimulatorError
from lmpc_dist.geometry.arrays import Array, Indices, columns
from lmpc_dist.loop.distributions import Distribution, make_distribution, uniform_on
from lmpc_dist.loop.random import parameter_key
from lmpc_dist.loop.world import LinearWorld, World
from lmpc_dist.plant import sets
from lmpc_dist.plant.disturbance import DisturbanceSet
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.user_simulator import KEY, UserSimulator, described, real_array
from lmpc_dist.problem.values import brief
from lmpc_dist.text import exactly

_PARAMETERS = "task.parameters"
_LARGEST = 1e100  # beyond which squares overflow


def make_world(model: AnyModel, problem: Problem, list_corners: bool) -> World:
    """The problem's simulator if it has one, and else the model's own dynamics."""
    if problem.task.simulator is None:
        return LinearWorld.of(model, problem.disturbance, list_corners)
    found = DisturbanceSet.of(problem.disturbance.set, model.dynamics, model.scaling, list_corners)
    parameters, units = None, np.zeros(0)
    if (given := problem.task.parameters) is not None:
        units = sets.own_units(_PARAMETERS, given)
        drawable = sets.drawable(_PARAMETERS, given, units)
        parameters = uniform_on(drawable, _PARAMETERS, "Give it as a box.")
    return UserWorld(
        model=model,
        simulator=problem.task.simulator,
        distribution=make_distribution(problem.disturbance, found.source, found.units),
        disturbance_units=found.units,
        parameters=parameters,
        parameter_units=units,
    )


@contextmanager
def during(phase: str, iteration: int) -> Iterator[None]:
    """A roll-out's number means something only together with these, so a fault gains them."""
    try:
        yield
    except SimulatorError as error:
        error.args = (f"In the {phase} of iteration {iteration}, {error}",)
        raise


@dataclass(frozen=True, kw_only=True)
class UserWorld:
    """What it gives as a step's disturbance is the residual x+ - A x - B u."""

    may_leave_W: ClassVar[bool] = True

    model: AnyModel
    simulator: UserSimulator
    distribution: Distribution
    disturbance_units: Array
    parameters: Distribution | None
    parameter_units: Array

    def step(
        self, states: Array, inputs: Array, key: int, rollouts: Indices, time: int
    ) -> tuple[Array, Array]:
        model, scaling = self.model, self.model.scaling
        if not len(states):
            return states, states
        arguments = {
            "x": scaling.user_states(states),
            "u": scaling.user_inputs(inputs),
            "w": self.distribution.draw(key, rollouts, time) * self.disturbance_units,
        }
        if self.parameters is not None:
            drawn = self.parameters.draw(parameter_key(key), rollouts, 0)
            arguments["p"] = drawn * self.parameter_units
        call = _Call(self.simulator, arguments, rollouts, time)
        following = columns(scaling.internal_states(call.next_states())).T
        if scaling.has_rates:
            following[:, scaling.n :] = inputs
        predicted = model.dynamics.advance(states, inputs, -model.held_disturbance)
        return following, following - predicted


@dataclass(frozen=True)
class _Call:
    """One call of the simulator, and what to say if it goes wrong."""

    simulator: UserSimulator
    arguments: dict[str, Array]
    rollouts: Indices
    time: int

    def next_states(self) -> Array:
        try:
            returned = self._on(slice(None))
        except (Exception, SystemExit) as error:
            raise self._raised(error) from error
        states = self._as_states(returned)
        finite = (np.abs(states) < _LARGEST).all(axis=1)
        if not finite.all():
            row = int(finite.argmin())
            raise self._fault(
                f"returned {exactly(states[row])} {self._place(row)}",
                "Make it return finite numbers there. If the plant diverges, give "
                "constraints.state finite limits, at which such a roll-out ends.",
            )
        return states

    def _on(self, rows: slice) -> object:
        """It gets copies, which it is free to change."""
        function = self.simulator.function
        assert function is not None, "whatever simulates has loaded it"
        return function(*(np.array(value[rows], order="C") for value in self.arguments.values()))

    def _as_states(self, returned: object) -> Array:
        count, n = self.arguments["x"].shape
        if (states := real_array(returned)) is None:
            found = brief(returned)
        elif states.shape == (count, n) or (n == 1 and states.shape == (count,)):
            return states.reshape(count, n)
        else:
            found = f"the shape {states.shape}"
        raise self._fault(
            f"returned {found} {self._batch()}",
            f"Return real numbers of the shape {(count, n)}: a row for each roll-out, as in x.",
        )

    def _raised(self, error: BaseException) -> SimulatorError:
        """Halves the batch until one roll-out is left that raises by itself."""
        first, end = 0, len(self.rollouts)
        while end - first > 1:
            middle = (first + end) // 2
            first, end = (first, middle) if self._error_on(first, middle) else (middle, end)
        if (alone := self._error_on(first, end)) is not None:
            fault = f"raised {described(alone)} {self._place(first)}"
            return self._fault(fault, "Make it return the next state there.")
        return self._fault(
            f"raised {described(error)} {self._batch()}",
            "Each argument has a row for each roll-out, so write it for whole columns, as in "
            "np.where(x[:, 0] > 0, a, b).",
        )

    def _error_on(self, first: int, end: int) -> BaseException | None:
        try:
            self._on(slice(first, end))
        except (Exception, SystemExit) as error:  # noqa: BLE001 - the caller reports it
            return error
        return None

    def _place(self, row: int) -> str:
        values = (f"{name} = {exactly(value[row])}" for name, value in self.arguments.items())
        return f"for roll-out {self.rollouts[row]}, step {self.time}, at {', '.join(values)}"

    def _batch(self) -> str:
        return (
            f"for the batch of {len(self.rollouts):,} that begins with roll-out "
            f"{self.rollouts[0]}, step {self.time}"
        )

    def _fault(self, fault: str, remedy: str) -> SimulatorError:
        return SimulatorError(f"{KEY} {fault}. {remedy}")
