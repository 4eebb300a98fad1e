"""The controller as it runs, for a batch of plants in internal units. At each sample it

1. estimates the state,
2. follows a stored plan, or else applies u = K x in the goal set and solves elsewhere,
3. makes a best effort where that gave no input, and
4. clips the input to what the actuators can do.

Roll-outs, validation, comparisons and users' own calls all go through these steps. Their twin in C
is codegen/templates/controller.c.jinja.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask, add_product, select
from lmpc_dist.loop.best_effort import BestEffort
from lmpc_dist.loop.controller import Controller, Solution
from lmpc_dist.loop.plans import Plans


class Status(IntEnum):
    """How an input came about. The numbers are those of exported C."""

    OPTIMAL = 0
    INFEASIBLE = 1  # no input is safe, so this one is a best effort
    UNSOLVED = 2  # the solver failed, so this one guarantees nothing
    INVALID = 3  # an argument was missing, and the loop went on without it


@dataclass(frozen=True, kw_only=True)
class Memory:
    """What one step hands on to the next. Empty, it makes the input a function of the state."""

    plans: Plans | None = None
    warm_start: Any = None  # the controller's, which the whole batch shares

    def take(self, plants: Indices | slice) -> "Memory":
        return self if self.plans is None else replace(self, plans=self.plans.take(plants))


NO_MEMORY = Memory()


@dataclass(frozen=True, kw_only=True)
class Decision:
    """One step's inputs for m plants, and how they came about."""

    inputs: Array  # (m, d): within U, and within a rate limit wherever both can be kept
    unclipped: Array  # (m, d)
    breaks_limit: Mask  # (m,): where the unclipped input passes a limit by more than rounding
    infeasible: Mask  # (m,): a best effort, as no input is safe
    unsolved: Mask  # (m,): a best effort, as the solver failed
    correction_costs: Array | None  # as in `Solution`
    memory: Memory

    @property
    def statuses(self) -> Indices:
        """Each plant's `Status`, shape (m,). An optimum that breaks a limit counts as unsolved."""
        found = np.where(self.unsolved | self.breaks_limit, Status.UNSOLVED, Status.OPTIMAL)
        return np.where(self.infeasible, Status.INFEASIBLE, found)


@dataclass(frozen=True)
class Loop:
    """The steps above around one controller. The caller holds the `Memory`."""

    controller: Controller

    def estimate(self, measured: Array, applied: Array, predicted: Array) -> tuple[Array, Mask]:
        """The states, and the plants whose sample was missed. Those get their `predicted` state.

        The sensors measure the whole state. Where rates matter, it ends in the `applied` input.
        """
        missed = is_missing(measured)
        if missed.any():
            measured = np.where(missed[:, None], predicted[:, : measured.shape[1]], measured)
        has_rates = self.controller.model.scaling.has_rates
        return np.hstack([measured, applied]) if has_rates else measured, missed

    def predict(self, states: Array, applied: Array) -> Array:
        """The states one step later, under W's centre."""
        model = self.controller.model
        return model.dynamics.advance(states, applied, model.W.centre)

    def step(
        self, states: Array, memory: Memory = NO_MEMORY, in_goal: Mask | None = None
    ) -> Decision:
        """An input for every state. A caller that has tested the goal set may pass `in_goal`."""
        return self.decide(states, self.solve(states, memory, in_goal), memory)

    def solve(
        self, states: Array, memory: Memory = NO_MEMORY, in_goal: Mask | None = None
    ) -> Solution:
        """Step 2 alone, so inputs are not finite where there is no optimum."""
        if memory.plans is not None:
            return Solution(inputs=memory.plans.inputs(states))
        model = self.controller.model
        in_goal = model.goal.reached(states) if in_goal is None else in_goal
        if len(states) and not in_goal.any():
            return self.controller.solve(states, memory.warm_start)
        inputs, costs = add_product(np.zeros(model.d), model.K, states), np.zeros(len(states))
        if in_goal.all():
            return Solution(inputs=inputs, correction_costs=costs)
        outside = ~in_goal
        found = self.controller.solve(select(states, outside), memory.warm_start)
        inputs[outside] = found.inputs
        if found.correction_costs is None:
            return replace(found, inputs=inputs)
        costs[outside] = found.correction_costs
        return replace(found, inputs=inputs, correction_costs=costs)

    def decide(self, states: Array, solution: Solution, memory: Memory = NO_MEMORY) -> Decision:
        """Steps 3 and 4."""
        wanted = solution.inputs
        infeasible = unsolved = missing = ~np.isfinite(wanted[:, 0])
        if missing.any():
            infeasible, unsolved = np.isinf(wanted[:, 0]), np.isnan(wanted[:, 0])
            wanted = wanted.copy(order="F")
            wanted[missing] = self.best_effort.inputs(select(states, missing))
        inputs, breaks_limit = self._clip(states, wanted)
        if missing.any():  # a best effort counts on the clipping, so only its result is judged
            wanted[missing] = clipped = inputs[missing]
            limits = self.controller.model.constraints
            breaks_limit[missing] = limits.breaks_mixed(states[missing], clipped)
        plans = memory.plans and memory.plans.shifted()
        return Decision(
            inputs=inputs,
            unclipped=wanted,
            breaks_limit=breaks_limit,
            infeasible=infeasible,
            unsolved=unsolved,
            correction_costs=solution.correction_costs,
            memory=Memory(plans=plans, warm_start=solution.warm_start),
        )

    @cached_property
    def best_effort(self) -> BestEffort:
        return BestEffort.of(self.controller.model, self.controller.plan_steps)

    def _clip(self, states: Array, inputs: Array) -> tuple[Array, Mask]:
        limits = self.controller.model.constraints
        breaks_limit = limits.breaks_mixed(states, inputs)
        if limits.rate is None and limits.input.contains(inputs, 0.0).all():
            return inputs, breaks_limit
        breaks_limit |= ~limits.input.contains(inputs, tolerances.VIOLATION)
        return limits.saturated(states, inputs), breaks_limit


def is_missing(rows: Array) -> Mask:
    """Which rows hold a NaN, or a number too large to be a measurement."""
    return np.asarray(~(np.abs(rows) < tolerances.LARGEST_ARGUMENT).all(axis=1))


def is_infeasible(controller: Controller, states: Array) -> Mask:
    """Where there is no safe input, shape (m,). A solver's failure does not show that."""
    return np.isinf(Loop(controller).solve(states).inputs[:, 0])
