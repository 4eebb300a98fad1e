"""The controller as it runs, for a batch of plants in internal units. At each sample it

1. takes in any new set-point, and estimates the state and the offset,
2. solves for the input, with a stored plan to fall back on or with u = K x in the goal set,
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
from lmpc_dist.loop.estimation import Belief, first_belief, updated
from lmpc_dist.loop.planner import StoredPlans
from lmpc_dist.loop.plans import Plans


class Status(IntEnum):
    """How an input came about. The numbers are those of exported C."""

    OPTIMAL = 0
    INFEASIBLE = 1  # no input is safe, so this one is a best effort
    UNSOLVED = 2  # the solver failed, so this one guarantees nothing
    INVALID = 3  # an argument was missing, and the loop went on without it
    FOLLOWING = 4  # the solver gave no plan, so this one is the stored plan's, and safe


@dataclass(frozen=True, kw_only=True)
class Memory:
    """What one step hands on to the next. Empty, it makes the input a function of the state."""

    plans: Plans | None = None  # that are followed to their end, with no solve
    stored: StoredPlans | None = None  # by the controller's planner
    set_points: Array | None = None  # (m, r), as they were given
    rests: Array | None = None  # the s of the nearest safe rest to each
    held: Array | None = None  # the s that is aimed at, which makes up for any bias
    belief: Belief | None = None  # unless the caller knows the states
    warm_start: Any = None  # the controller's, which the whole batch shares

    def take(self, plants: Indices | slice) -> "Memory":
        return Memory(
            plans=self.plans and self.plans.take(plants),
            stored=self.stored and self.stored.take(plants),
            set_points=None if self.set_points is None else self.set_points[plants],
            rests=None if self.rests is None else self.rests[plants],
            held=None if self.held is None else self.held[plants],
            belief=self.belief and self.belief.take(plants),
            warm_start=self.warm_start,
        )


NO_MEMORY = Memory()


@dataclass(frozen=True, kw_only=True)
class Decision:
    """One step's inputs for m plants, and how they came about."""

    inputs: Array  # (m, d): within U, and within a rate limit wherever both can be kept
    unclipped: Array  # (m, d)
    breaks_limit: Mask  # (m,): where the unclipped input passes a limit by more than rounding
    infeasible: Mask  # (m,): a best effort, as no input is safe
    unsolved: Mask  # (m,): a best effort, as the solver failed
    following: Mask | None = None  # this and the next: as in `Solution`
    correction_costs: Array | None
    worst_iterations: int = 0  # of any plant's solve, if the loop counts them
    memory: Memory

    @property
    def statuses(self) -> Indices:
        """Each plant's `Status`, shape (m,). An optimum that breaks a limit counts as unsolved."""
        safe = Status.OPTIMAL if self.following is None else self.following * Status.FOLLOWING
        found = np.where(self.unsolved | self.breaks_limit, Status.UNSOLVED, safe)
        return np.where(self.infeasible, Status.INFEASIBLE, found)


@dataclass(frozen=True)
class Loop:
    """The steps above around one controller. The caller holds the `Memory`."""

    controller: Controller

    @property
    def needs_memory(self) -> bool:
        """Whether `estimate` must come before each `step`. Otherwise a state will do."""
        return self.controller.planner is not None or self.controller.model.estimator is not None

    def begin(self, count: int) -> Memory:
        """The memory of so many plants before their first step. Any set-point is the target's."""
        set_points = self.controller.model.set_points
        if set_points is None:
            return NO_MEMORY
        at_target = np.zeros((count, len(set_points.signals.names)))
        held = set_points.nearest(at_target[:1]).repeat(count, axis=0)
        return Memory(set_points=at_target, rests=held, held=held)

    def switch_on(self, memory: Memory, applied: Array, states: Array) -> Memory:
        """The memory of plants under the inputs `applied`. Their `states` x are NaN if at rest."""
        return replace(memory, belief=first_belief(self.controller.model, applied, states))

    def aim(self, memory: Memory, plants: Indices, given: Array) -> Memory:
        """The memory with these plants' new set-points. An entry that is missing keeps the last."""
        set_points = self.controller.model.set_points
        assert set_points is not None, "only then are any given"
        assert memory.set_points is not None, "`begin` made the memory"
        assert memory.rests is not None
        last = memory.set_points[plants]
        given = np.where(np.abs(given) < tolerances.LARGEST_ARGUMENT, given, last)
        is_new = (given != last).any(axis=1)
        if not is_new.any():
            return memory
        wanted, rests = memory.set_points.copy(), memory.rests.copy()
        wanted[plants], rests[plants[is_new]] = given, set_points.nearest(given[is_new])
        return replace(memory, set_points=wanted, rests=rests, held=rests)

    def estimate(
        self, memory: Memory, readings: Array, applied: Array | None = None
    ) -> tuple[Array, Memory]:
        """The states after a sample, and the memory without any plan that the sample has voided.

        It comes after `aim`. `applied` is what really acted, if that may not be the loop's input.
        """
        model, stored, held = self.controller.model, memory.stored, memory.held
        assert memory.belief is not None, "`switch_on` comes first"
        belief = updated(model, memory.belief, readings, applied)
        stored = stored and stored.kept_where(belief.surprises <= tolerances.VIOLATION)
        if model.set_points is not None and model.set_points.offset_removal is not None:
            assert memory.set_points is not None, "`begin` made the memory"
            held = model.set_points.nearest(memory.set_points, belief.bias)
        return belief.states, replace(memory, belief=belief, stored=stored, held=held)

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
        model, planner = self.controller.model, self.controller.planner
        if planner is not None:
            plan = planner.replan(states, self._held(memory, len(states)), memory.stored)
            return Solution(
                inputs=plan.inputs,
                correction_costs=plan.costs,
                following=plan.following,
                stored=plan.stored,
            )
        if model.set_points is not None:
            return self.controller.solve(np.hstack([states, self._held(memory, len(states))]))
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
            wanted[missing] = self.best_effort.inputs(
                select(np.hstack([states, self._held(memory, len(states))]), missing)
            )
        inputs, breaks_limit = self._clip(states, wanted)
        if missing.any():  # a best effort counts on the clipping, so only its result is judged
            wanted[missing] = clipped = inputs[missing]
            breaks_limit[missing] = self._breaks_mixed(states[missing], clipped)
        plans = memory.plans and memory.plans.shifted()
        return Decision(
            inputs=inputs,
            unclipped=wanted,
            breaks_limit=breaks_limit,
            infeasible=infeasible,
            unsolved=unsolved,
            following=solution.following,
            correction_costs=solution.correction_costs,
            memory=Memory(
                plans=plans,
                stored=solution.stored and solution.stored.kept_where(~breaks_limit),
                set_points=memory.set_points,
                rests=memory.rests,
                held=memory.held,
                belief=memory.belief and memory.belief.after(inputs),
                warm_start=solution.warm_start,
            ),
        )

    @cached_property
    def best_effort(self) -> BestEffort:
        model, planner = self.controller.model, self.controller.planner
        holding = None if model.set_points is None else model.set_points.holding
        variables = np.inf if planner is None else planner.program.variables
        return BestEffort.of(model, self.controller.plan_steps, holding, variables)

    def _held(self, memory: Memory, count: int) -> Array:
        """Each plant's s. It has no entries where the set-point never changes."""
        held = self.begin(count).held if memory.held is None else memory.held
        return np.zeros((count, 0)) if held is None else held

    def _breaks_mixed(self, states: Array, inputs: Array) -> Mask:
        """An estimate may pass a limit that the plant keeps, so of that only the rate is judged."""
        model = self.controller.model
        if model.estimator is None:
            return model.constraints.breaks_mixed(states, inputs)
        return model.constraints.breaks_rate(states, inputs)

    def _clip(self, states: Array, inputs: Array) -> tuple[Array, Mask]:
        limits = self.controller.model.constraints
        breaks_limit = self._breaks_mixed(states, inputs)
        if limits.rate is None and limits.input.contains(inputs, 0.0).all():
            return inputs, breaks_limit
        breaks_limit |= ~limits.input.contains(inputs, tolerances.VIOLATION)
        return limits.saturated(states, inputs), breaks_limit


def is_infeasible(controller: Controller, states: Array) -> Mask:
    """Where there is no safe input, shape (m,). A solver's failure does not show that."""
    return np.isinf(Loop(controller).solve(states).inputs[:, 0])
