"""The plant that roll-outs run on, which need not be the one that the controller believes in.

It is the model's own linear dynamics, or the user's simulator.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lmpc_dist.errors import SimulatorError
from lmpc_dist.geometry.arrays import Array, Indices, add_product, columns
from lmpc_dist.loop.distributions import Distribution, uniform_on
from lmpc_dist.loop.disturbances import make_distribution
from lmpc_dist.loop.random import PARAMETERS
from lmpc_dist.loop.readout import Readout
from lmpc_dist.loop.user.fmu_plant import user_plant
from lmpc_dist.loop.user.plant import Batch, UserPlant
from lmpc_dist.loop.user.shadow import Shadow
from lmpc_dist.plant import sets
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.problem.problem import Problem

_W, _P = "disturbance.set", "task.parameters"


@dataclass(frozen=True)
class World(ABC):
    distribution: Distribution  # of w
    # Whether the simulator is to count the steps that the controller's W does not explain.
    may_leave_W: bool = field(default=False, kw_only=True)
    readout: Readout | None = field(default=None, kw_only=True)  # unless x itself is measured
    # The input in force at first, if the plant begins at a rest that the loop is not told of.
    first_input: Array | None = field(default=None, kw_only=True)
    largest_batch: int = field(default=sys.maxsize, kw_only=True)

    @abstractmethod
    def step(
        self, states: Array, inputs: Array, key: int, rollouts: Indices, time: int
    ) -> tuple[Array, Array]:
        """The next states, and the terms E w that moved them: a pure function of its arguments.

        Each array has a row for each of `rollouts`, and `key` names their random streams. A plant
        with a state of its own takes each step only once, and in order.
        """

    @contextmanager
    def begun(self, starts: Array, key: int, rollouts: Indices) -> Iterator[tuple["World", Array]]:
        """The world that steps these roll-outs, and the states at which they really begin."""
        yield self, starts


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
    plant = user_plant(problem)
    shadow = None if plant.shows_state else Shadow.of(problem, model)
    # Transfer functions and logs are of the whole plant, so its simulator has their delays.
    is_whole = problem.system.hides_states and not problem.system.linearise
    is_delayed = problem.system.input_delay and not is_whole
    return UserWorld(
        linear.distribution,
        model,
        plant,
        _disturbance_units(model, problem),
        parameters,
        parameter_units,
        Arrivals.of(problem, model.scaling) if is_delayed else None,
        shadow,
        readout=linear.readout,
        may_leave_W=not problem.samples_margins,  # whose own measure is that of their windows
        first_input=shadow.first_input if shadow else None,
        largest_batch=plant.largest_batch,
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
    """The user's plant, in the user's coordinates. A step's disturbance is x+ - A x - B u."""

    model: AnyModel
    plant: UserPlant
    disturbance_units: Array
    parameters: Distribution | None
    parameter_units: Array
    arrivals: Arrivals | None
    shadow: Shadow | None  # if the plant has a state of its own
    batch: Batch | None = None  # once it is `begun`

    @contextmanager
    def begun(self, starts: Array, key: int, rollouts: Indices) -> Iterator[tuple[World, Array]]:
        scaling, shadow, p = self.model.scaling, self.shadow, None
        if self.parameters is not None:
            p = self.parameters.draw(key ^ PARAMETERS, rollouts, 0) * self.parameter_units
        x, inputs = scaling.user_states(starts), scaling.last_inputs(starts)
        if shadow is not None:
            inputs = np.tile(shadow.first_input, (len(starts), 1))
        u = scaling.user_inputs(inputs)
        with self.plant.begun(None if shadow else x, u, p, rollouts) as batch:
            yield replace(self, batch=batch), shadow.starts(batch.first) if shadow else starts

    def step(
        self, states: Array, inputs: Array, key: int, rollouts: Indices, time: int
    ) -> tuple[Array, Array]:
        model, scaling, n = self.model, self.model.scaling, self.model.scaling.n
        if not len(states):
            return states, states
        assert self.batch is not None, "`begun` comes first"
        acting, E = inputs, model.dynamics.disturbance_matrix
        if self.arrivals is not None:
            acting = add_product(np.zeros(model.d), self.arrivals.mean, states, inputs)
        w = self.distribution.draw(key, rollouts, time) * self.disturbance_units
        x = None if self.shadow else scaling.user_states(states)
        seen = self.batch.step(rollouts, time, x, scaling.user_inputs(acting), w)
        predicted = model.plant.advance(states, inputs, -model.held_disturbance)
        if self.shadow is not None:
            pushes = E / self.disturbance_units if model.dynamics.E is None else E
            following = self.shadow.matching(add_product(predicted, pushes, w), acting, seen)
            return following, following - predicted
        following = columns(scaling.internal_states(seen)).T
        if n < model.n:  # the model moves what is remembered, a late reading's w too
            following[:, n:] = predicted[:, n:] + w @ E[n:].T
        # It also knows when within the step an input arrives, but cannot tell that to an FMU.
        if self.arrivals is not None and self.plant.takes_state:
            held = -model.held_disturbance[:n]
            following[:, :n] += predicted[:, :n] - self.arrivals.undelayed.advance(
                states[:, :n], acting, held
            )
        return following, following - predicted
