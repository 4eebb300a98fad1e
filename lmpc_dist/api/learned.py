"""A stored value function and a stored controller, as functions in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lmpc_dist import tolerances
from lmpc_dist.control.controller import Controller, without_rounding
from lmpc_dist.errors import InfeasibleError, InputError, LmpcError, SolverError
from lmpc_dist.geometry.arrays import Array, add_product, select
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.model.scaling import Scaling
from lmpc_dist.problem.values import brief


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """Q: convex, and infinite outside the safe set."""

    _function: Callable[[Array], Array] = field(repr=False)
    _scaling: Scaling = field(repr=False)

    @property
    def vertices(self) -> Array:
        """(k, n). The safe set is their convex hull."""
        return self._listed.vertices * self._scaling.state

    @property
    def values(self) -> Array:
        """(k,), at the vertices."""
        return self._listed.values * self._scaling.cost

    @property
    def _listed(self) -> ConvexFunction:
        if not isinstance(self._function, ConvexFunction):
            raise InputError(
                "A tube run has no vertices: its Q and safe set are known by solving at a state. "
                "Call the value function on the states that you need."
            )
        return self._function

    def __call__(self, x: ArrayLike) -> Any:
        """A number for one state (n,), or (m,) for a batch (m, n)."""
        states, single = _scaled_states(x, self._scaling)
        values = np.maximum(self._function(states), 0) * self._scaling.cost
        return float(values[0]) if single else values


@dataclass(frozen=True, eq=False)
class LearnedController:
    """The controller of one iteration. Threads may share it."""

    _controller: Controller = field(repr=False)

    def __call__(self, x: ArrayLike, *, fallback: bool = False) -> Array:
        """The input (d,) for one state (n,), or (m, d) for a batch (m, n).

        In the goal set it is u = K x. Raises `InfeasibleError` outside the feasible set. With
        `fallback` it makes the same best effort there as roll-outs do, which guarantees nothing.
        """
        controller, model = self._controller, self._controller.model
        states, single = _scaled_states(x, model.scaling)
        inputs = add_product(np.zeros(model.d), model.K, states)
        outside = ~model.goal.reached(states)
        if outside.any():
            away = select(states, outside)
            inputs[outside] = (
                controller.decide(away).inputs if fallback else controller.inputs(away)
            )
        missing = ~np.isfinite(inputs).all(axis=1)
        if missing.any():
            raise self._no_input(states[missing.argmax()], inputs[missing.argmax()])
        inputs, overdriven = without_rounding(model.U, inputs)
        inputs = np.ascontiguousarray(inputs * model.scaling.input)
        if overdriven.any():
            index = overdriven.argmax()
            raise SolverError(
                f"The solver's input {inputs[index].tolist()} at the state "
                f"{(states[index] * model.scaling.state).tolist()} breaks constraints.input. Do "
                "not use this controller: learn it again, with another solver or horizon."
            )
        return inputs[0] if single else inputs

    def _no_input(self, state: Array, mark: Array) -> LmpcError:
        model = self._controller.model
        shown = (state * model.scaling.state).tolist()
        remedy = "Pass fallback=True for a best-effort input that carries no guarantee."
        if np.isnan(mark).any():
            return SolverError(f"The solver failed at the state {shown}. {remedy}")
        if np.abs(state).max() > tolerances.RANGE and model.X.contains(state[None])[0]:
            return InfeasibleError(
                f"The state {shown} is too far beyond the task for this controller's solver, "
                f"though it breaks no limit. Learn from a task.start of that size. {remedy}"
            )
        return InfeasibleError(
            f"The state {shown} is outside the controller's feasible set. {remedy}"
        )

    def value(self, x: ArrayLike) -> Any:
        """The optimal cost: inf outside the feasible set, NaN if the solver fails."""
        scaling = self._controller.model.scaling
        states, single = _scaled_states(x, scaling)
        values = self._controller.values(states) * scaling.cost
        return float(values[0]) if single else values


def _scaled_states(x: ArrayLike, scaling: Scaling) -> tuple[Array, bool]:
    """A batch, and whether it was given as one state."""
    n = len(scaling.state)
    try:
        states = np.asarray(x, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"x: expected numbers, found {brief(x)}.") from None
    if states.ndim > 2 or np.atleast_1d(states).shape[-1] != n:
        raise InputError(
            f"x: expected the shape ({n},) for one state or (m, {n}) for a batch, found "
            f"{states.shape}."
        )
    if not (np.abs(states) < 1e100).all():
        raise InputError("x: expected finite numbers, found NaN, inf or one above 1e100.")
    return states.reshape(-1, n) / scaling.state, states.ndim < 2
