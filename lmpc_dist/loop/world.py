"""The plant that roll-outs run on, which need not be the one that the controller believes in.

It is the model's own linear dynamics, or the user's function `step(x, u, w)`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import SimulatorError
from lmpc_dist.geometry.arrays import Array, Indices, add_product, columns
from lmpc_dist.loop.distributions import Distribution, uniform_on
from lmpc_dist.loop.disturbances import make_distribution
from lmpc_dist.loop.random import PARAMETERS
from lmpc_dist.loop.readout import Readout
from lmpc_dist.plant import sets
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.user_simulator import KEY, UserSimulator, described, real_array
from lmpc_dist.problem.values import brief
from lmpc_dist.text import exactly

_W, _P = "disturbance.set", "task.parameters"


@dataclass(frozen=True)
class World(ABC):
    distribution: Distribution  # of w
    # Whether the simulator is to count the steps that the controller's W does not explain.
    may_leave_W: bool = field(default=False, kw_only=True)
    readout: Readout | None = field(default=None, kw_only=True)  # unless x itself is measured

    @abstractmethod
    def step(
        self, states: Array, inputs: Array, key: int, rollouts: Indices, time: int
    ) -> tuple[Array, Array]:
        """The next states, and the terms E w that moved them: a pure function of its arguments.

        Each array has a row for each of `rollouts`, and `key` names their random streams.
        """


def make_world(model: AnyModel, problem: Problem, list_corners: bool) -> World:
    """The problem's simulator if it has one, and else the model's own dynamics.

    A box of w is drawn from as the polytope of its corners if `list_corners`.
    """
    task, linear = problem.task, LinearWorld.of(model, problem, list_corners)
    if task.simulator is None:
        return linear
    parameters, parameter_units = None, np.zeros(0)
    if task.parameters is not None:
        parameter_units = sets.own_units(_P, task.parameters)
        drawable = sets.drawable(_P, task.parameters, parameter_units)
        parameters = uniform_on(drawable, _P, "Give it as a box.")
    return UserWorld(
        linear.distribution,
        model,
        task.simulator,
        _disturbance_units(model, problem),
        parameters,
        parameter_units,
        Arrivals.of(problem, model.scaling) if problem.system.input_delay else None,
        readout=linear.readout,
        may_leave_W=not problem.samples_margins,  # whose own measure is that of their windows
    )


def _disturbance_units(model: AnyModel, problem: Problem) -> Array:
    if model.dynamics.E is None:
        return model.scaling.state
    return sets.own_units(_W, problem.disturbance.extent)


@contextmanager
def during(phase: str, iteration: int) -> Iterator[None]:
    """Adds the phase and iteration to a simulator's fault, whose roll-out's number needs them."""
    try:
        yield
    except SimulatorError as error:
        error.args = (f"In the {phase} of iteration {iteration}, {error}",)
        raise


@dataclass(frozen=True)
class LinearWorld(World):
    """x+ = A x + B u + E w in deviations from the target, with w drawn from a distribution."""

    dynamics: Dynamics
    E: Array | None  # from the distribution's units to the state's
    held: Array | None  # the part of E w that the target's input makes up for

    @classmethod
    def of(cls, model: AnyModel, problem: Problem, list_corners: bool = False) -> "LinearWorld":
        units, E = _disturbance_units(model, problem), model.dynamics.E
        drawable = sets.drawable(_W, problem.disturbance.extent, units, list_corners)
        distribution = make_distribution(problem, drawable, units)
        world = cls.drawing(model, distribution, None if E is None else E * units)
        return replace(world, readout=Readout.of(model, problem))

    @classmethod
    def drawing(cls, model: AnyModel, distribution: Distribution, E: Array | None) -> "LinearWorld":
        held = model.held_disturbance
        return cls(distribution, model.plant, E, held if held.any() else None)

    def step(
        self, states: Array, inputs: Array, key: int, rollouts: Indices, time: int
    ) -> tuple[Array, Array]:
        disturbances = self.distribution.draw(key, rollouts, time)
        if self.E is not None:
            disturbances = add_product(np.zeros(len(self.E)), self.E, disturbances)
        acting = disturbances if self.held is None else disturbances - self.held
        return self.dynamics.advance(states, inputs, acting), disturbances


class Arrivals(NamedTuple):
    """Delayed inputs as the user's function gets them, which knows of no delay."""

    mean: Array  # (d, n + d): the mean over a step of the inputs that act, from (z, u)
    undelayed: Dynamics  # the model of x under those

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling) -> "Arrivals":
        system, n, d = problem.system, len(scaling.state), len(scaling.input)
        mean = np.zeros((d, n + d))
        for entry, delay in enumerate(map(system.exact_steps, system.input_delay or ())):
            # The input itself, and then its past values from the newest on.
            line = [n + entry, *scaling.n + np.flatnonzero(scaling.layout.past_inputs[:, entry])]
            mean[entry, line[math.floor(delay)]] += 1 - delay % 1
            mean[entry, line[math.ceil(delay)]] += delay % 1
        return cls(mean, Dynamics.of(system).scaled(scaling.state[: scaling.n], scaling.input))


@dataclass(frozen=True)
class UserWorld(World):
    """The user's function, in the user's coordinates. A step's disturbance is x+ - A x - B u."""

    model: AnyModel
    simulator: UserSimulator
    disturbance_units: Array
    parameters: Distribution | None
    parameter_units: Array
    arrivals: Arrivals | None

    def step(
        self, states: Array, inputs: Array, key: int, rollouts: Indices, time: int
    ) -> tuple[Array, Array]:
        model, scaling, function = self.model, self.model.scaling, self.simulator.function
        if not len(states):
            return states, states
        assert function is not None, "whatever simulates has loaded it"
        acting = inputs
        if self.arrivals is not None:
            acting = add_product(np.zeros(model.d), self.arrivals.mean, states, inputs)
        arguments = {
            "x": scaling.user_states(states),
            "u": scaling.user_inputs(acting),
            "w": self.distribution.draw(key, rollouts, time) * self.disturbance_units,
        }
        if self.parameters is not None:
            drawn = self.parameters.draw(key ^ PARAMETERS, rollouts, 0)
            arguments["p"] = drawn * self.parameter_units
        returned = _checked_step(function, arguments, rollouts, time)
        following = columns(scaling.internal_states(returned)).T
        predicted = model.plant.advance(states, inputs, -model.held_disturbance)
        if (n := scaling.n) < model.n:  # the model moves what is remembered, a late reading's w too
            following[:, n:] = (
                predicted[:, n:] + arguments["w"] @ model.dynamics.disturbance_matrix[n:].T
            )
        if self.arrivals is not None:  # and it knows when within the step an input arrives
            held = -model.held_disturbance[:n]
            following[:, :n] += predicted[:, :n] - self.arrivals.undelayed.advance(
                states[:, :n], acting, held
            )
        return following, following - predicted


def _checked_step(
    function: Callable[..., object], arguments: dict[str, Array], rollouts: Indices, time: int
) -> Array:
    """The next states that the function returns. A fault names the roll-out, and a remedy."""
    count, n = arguments["x"].shape
    batch = f"for the batch of {count:,} that begins with roll-out {rollouts[0]}, step {time}"

    def attempt(first: int, end: int) -> object:
        """What it returns or raises for these rows. It gets copies, which it is free to change."""
        try:
            return function(*(np.array(rows[first:end], order="C") for rows in arguments.values()))
        except (Exception, SystemExit) as error:  # noqa: BLE001 - reported below
            return error

    def place(row: int) -> str:
        values = (f"{name} = {exactly(rows[row])}" for name, rows in arguments.items())
        return f"for roll-out {rollouts[row]}, step {time}, at {', '.join(values)}"

    if isinstance(returned := attempt(0, count), BaseException):
        first, end = 0, count
        while end - first > 1:  # halve the batch, to find a roll-out that raises by itself
            middle = (first + end) // 2
            raises = isinstance(attempt(first, middle), BaseException)
            first, end = (first, middle) if raises else (middle, end)
        if isinstance(alone := attempt(first, end), BaseException):
            raise SimulatorError(
                f"{KEY} raised {described(alone)} {place(first)}. Make it return the next state "
                "there."
            ) from returned
        raise SimulatorError(
            f"{KEY} raised {described(returned)} {batch}. Each argument has a row for each "
            "roll-out, so write it for whole columns, as in np.where(x[:, 0] > 0, a, b)."
        ) from returned
    states = real_array(returned)
    if states is None or not (states.shape == (count, n) or (n == 1 and states.shape == (count,))):
        found = brief(returned) if states is None else f"the shape {states.shape}"
        raise SimulatorError(
            f"{KEY} returned {found} {batch}. Return real numbers of the shape {(count, n)}: a row "
            "for each roll-out, as in x."
        )
    states = states.reshape(count, n)
    finite = (np.abs(states) < tolerances.LARGEST_ARGUMENT).all(axis=1)
    if not finite.all():
        row = int(finite.argmin())
        raise SimulatorError(
            f"{KEY} returned {exactly(states[row])} {place(row)}. Make it return finite numbers "
            "there. If the plant diverges, give constraints.state finite limits, at which such a "
            "roll-out ends."
        )
    return states
