"""A stored value function and a stored controller, as functions in the user's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lmpc_dist import tolerances
from lmpc_dist.errors import InfeasibleError, InputError, LmpcError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.loop.loop import Loop
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.problem.values import brief
from lmpc_dist.text import exactly


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """The value function Q, which is convex, and infinite outside the safe set."""

    _function: Callable[[Array], Array] = field(repr=False)
    _scaling: Scaling = field(repr=False)

    @property
    def vertices(self) -> Array:
        """The points (k, n) whose convex hull is the safe set."""
        return self._scaling.user_states(self._listed.vertices)

    @property
    def values(self) -> Array:
        """Q at the vertices, shape (k,)."""
        return self._listed.values * self._scaling.cost

    @property
    def _listed(self) -> ConvexFunction:
        if not isinstance(self._function, ConvexFunction):
            raise InputError(
                "A tube run has no vertices: its Q and safe set are known by solving at a state. "
                "Call the value function on the states that you need."
            )
        return self._function

    def __call__(self, x: ArrayLike, previous_input: ArrayLike | None = None) -> Any:
        """Q at one state (n,) as a number, or at a batch (m, n) as (m,).

        Where rates matter, the `previous_input` is the target's by default, as at a start.
        """
        states, single = _scaled_states(x, previous_input, self._scaling)
        values = np.maximum(self._function(states), 0) * self._scaling.cost
        return float(values[0]) if single else values


@dataclass(frozen=True, eq=False)
class LearnedController:
    """One iteration's control loop with no memory, so threads may share it."""

    _loop: Loop = field(repr=False)

    def __call__(
        self, x: ArrayLike, previous_input: ArrayLike | None = None, *, fallback: bool = False
    ) -> Array:
        """The input (d,) for one state (n,), or (m, d) for a batch (m, n).

        A rate limit or weight needs the `previous_input`, for all the states or for each.
        In the goal set the gain K acts. Raises `InfeasibleError` outside the feasible set. With
        `fallback` it makes the same best effort there as roll-outs do, which guarantees nothing.
        """
        loop, scaling = self._loop, self._loop.controller.model.scaling
        if scaling.has_rates and previous_input is None:
            raise InputError(
                "previous_input: this problem limits or weighs the input's rate, so the controller "
                "needs the last input. Pass it as previous_input. At a start from rest that is "
                f"run.target_input, {exactly(scaling.target.input)}."
            )
        states, single = _scaled_states(x, previous_input, scaling)
        solution = loop.solve(states)
        has_optimum = np.isfinite(solution.inputs[:, 0])
        if not (fallback or has_optimum.all()):
            index = has_optimum.argmin()
            raise self._no_input(states[index], solution.inputs[index])
        decision = loop.decide(states, solution)
        # A best effort may have to break a limit on an output or a rate.
        if (faulty := decision.breaks_limit & has_optimum).any():
            index = faulty.argmax()
            raise SolverError(
                f"The solver's input {scaling.user_inputs(decision.unclipped[index]).tolist()} at "
                f"the state {_shown(states[index], scaling)} breaks constraints.input, or a limit "
                "that depends on the input. Do not use this controller: learn it again, with "
                "another solver or horizon."
            )
        inputs = np.ascontiguousarray(scaling.user_inputs(decision.inputs))
        return inputs[0] if single else inputs

    def _no_input(self, state: Array, mark: Array) -> LmpcError:
        model = self._loop.controller.model
        shown = _shown(state, model.scaling)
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

    def value(self, x: ArrayLike, previous_input: ArrayLike | None = None) -> Any:
        """The optimal cost: inf outside the feasible set, NaN if the solver fails.

        Where rates matter, the `previous_input` is the target's by default, as at a start.
        """
        scaling = self._loop.controller.model.scaling
        states, single = _scaled_states(x, previous_input, scaling)
        values = self._loop.controller.values(states) * scaling.cost
        return float(values[0]) if single else values


def _shown(state: Array, scaling: Scaling) -> str:
    text = exactly(scaling.user_states(state))
    if scaling.has_rates:
        return f"{text} after the input {exactly(scaling.user_inputs(state[scaling.n :]))}"
    return text


def _scaled_states(
    x: ArrayLike, previous_input: ArrayLike | None, scaling: Scaling
) -> tuple[Array, bool]:
    """The internal states as a batch, and whether one state was given."""
    states = checked_rows("x", x, scaling.n, "state")
    batch, last = np.atleast_2d(states), None
    if previous_input is not None:
        last = checked_rows(
            "previous_input", previous_input, len(scaling.input), "input", len(batch)
        )
    return scaling.internal_states(batch, last), states.ndim < 2


def checked_rows(
    name: str, given: ArrayLike, size: int, noun: str, count: int | None = None, finite: bool = True
) -> Array:
    """A user's argument, checked to be one row of this size or a batch of them.

    With a `count`, it is one row for all of so many plants or one for each, as (count, size).
    """
    try:
        rows = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected numbers, found {brief(given)}.") from None
    if rows.ndim > 2 or np.atleast_1d(rows).shape[-1] != size:
        raise InputError(
            f"{name}: expected the shape ({size},) for one {noun} or (m, {size}) for a batch, "
            f"found {rows.shape}."
        )
    if finite and not (np.abs(rows) < tolerances.LARGEST_ARGUMENT).all():
        raise InputError(f"{name}: expected finite numbers, found NaN, inf or one above 1e100.")
    if count is not None and rows.ndim == 2 and len(rows) not in (1, count):
        raise InputError(
            f"{name}: expected one row, or {count} to give each state its own, found {len(rows)}."
        )
    return rows if count is None else np.broadcast_to(rows, (count, size))
