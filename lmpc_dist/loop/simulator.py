"""Closed-loop roll-outs. A batch advances step by step, so each operation covers many of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from time import perf_counter

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array, Indices, Mask, positions, take
from lmpc_dist.loop.controller import Controller
from lmpc_dist.loop.distributions import Starts
from lmpc_dist.loop.loop import Decision, Loop, Memory, is_infeasible
from lmpc_dist.loop.plans import Plans
from lmpc_dist.loop.rollouts import Rollouts, Step, add_up_costs
from lmpc_dist.loop.set_point_changes import SetPointChanges
from lmpc_dist.loop.world import World
from lmpc_dist.plant.model import AnyModel

_BATCH_NUMBERS = 20_000_000  # that a batch may hold over all its steps
_SMALLEST_BATCH = 64
_TRIAL_ROLLOUTS = 8


@dataclass(frozen=True, kw_only=True)
class Simulator:
    """Runs the control loop against a world, from the starts until the goal set."""

    world: World
    controller: Controller
    starts: Starts
    max_steps: int
    settle_steps: int = 0
    settling_is_free: bool = False  # a roll-out's cost then ends at its first state in O
    duration: int | None = None  # if given, roll-outs take this many steps wherever they get to
    changes: SetPointChanges | None = None  # of the set-points. They need a duration
    plans: Plans | None = None  # one for each start, which its roll-outs follow with no solve
    screen: Controller | None = None  # batches leave out the starts that are infeasible for it
    planned_steps: int | None = None  # to the goal set, if the controller knows
    largest_batch: int = 50_000  # it hides Python's overhead, and more would leave the caches
    stand_in: Loop | None = None  # runs in place of the controller's own loop

    @cached_property
    def loop(self) -> Loop:
        return self.stand_in or Loop(self.controller)

    def memory(self, starts: Indices) -> Memory:
        """The loop's first memory, for roll-outs from the starts with these numbers."""
        return replace(self.loop.begin(len(starts)), plans=self.plans and self.plans.take(starts))

    def batches(self, key: int, block: range) -> Iterator[Rollouts]:
        """A block's roll-outs, in batches that are smaller the longer their roll-outs are."""
        _keep_freed_memory()
        model = self.controller.model
        most_steps = _BATCH_NUMBERS // (2 * model.n + model.d + 4)
        largest = min(len(block), self.largest_batch, self.world.largest_batch)
        size = max(self.fitting(largest, most_steps), _SMALLEST_BATCH)
        count = math.ceil(len(block) / size)
        for index in range(count):
            part = block[len(block) * index // count : len(block) * (index + 1) // count]
            numbers = self._screened(key, np.arange(part.start, part.stop))
            if len(numbers):
                yield self.run(key, numbers)

    def _screened(self, key: int, numbers: Indices) -> Indices:
        if self.screen is None:
            return numbers
        return numbers[~is_infeasible(self.screen, self.starts.draw(key, numbers)[0])]

    def fitting(self, count: int, steps: int) -> int:
        """How many of `count` roll-outs have no more than about this many steps together."""
        if count * (self.max_steps + self.settle_steps) <= steps:
            return count
        return min(count, max(steps // self._length, 1))

    @cached_property
    def _length(self) -> int:
        """About how many states a roll-out has. It is the same for every worker and every seed."""
        if self.planned_steps is not None:
            return self.planned_steps + self.settle_steps + 1
        numbers = self._screened(0, np.arange(max(_TRIAL_ROLLOUTS, self.starts.count)))
        return len(self.run(0, numbers).steps) if len(numbers) else self.max_steps

    def run(self, key: int, numbers: Indices) -> Rollouts:
        """Simulates the roll-outs with these numbers as one batch.

        A roll-out ends `settle_steps` after its first state in O, or at its first outside X. It
        also ends after an input that breaks a limit, which is applied and stored as it is.
        It is unfinished if it has not reached O after `max_steps`.
        """
        drawn, starts = self.starts.draw(key, numbers)
        with self.world.begun(drawn, key, numbers) as (world, states):
            return self._run(world, states, starts, key, numbers)

    def _run(
        self, world: World, states: Array, starts: Indices, key: int, numbers: Indices
    ) -> Rollouts:
        model, members = self.controller.model, np.arange(len(numbers))
        arrivals, strayed = np.full(len(numbers), np.inf), np.zeros(len(numbers), dtype=bool)
        outside_W, control_seconds = np.zeros(len(numbers), dtype=np.intp), 0.0
        steps: list[Step] = []
        violations = unfinished = fallbacks = failures = following_steps = worst_iterations = 0
        X, soft = model.constraints.hard[0], model.constraints.soft
        failed = ~X.contains(states, tolerances.VIOLATION)
        soft_breaks = np.zeros((len(soft), len(numbers)), dtype=np.intp)
        moving_numbers, memory = numbers, self.memory(starts)  # of the members
        while len(members):
            time = len(steps)
            if self.changes is not None and time != self.duration:
                memory = self.loop.aim(memory, *self.changes.at(key, moving_numbers, time))
            errors, rest_inputs = _from_rest(model, states, memory)
            state_costs = model.cost.state(errors)
            if self.changes is None:
                in_goal = done = model.goal.reached(states, state_costs)
            else:  # the goal set is the target's
                in_goal = done = np.zeros(len(members), dtype=bool)
            if self.duration is not None:
                done = np.full(len(members), time == self.duration)
            elif self.settle_steps:
                arrivals[members[in_goal]] = np.minimum(arrivals[members[in_goal]], time)
                arrived = arrivals[members]
                strayed[members[~in_goal & (arrived < time)]] = True
                done = arrived + self.settle_steps <= time
            violations += int(np.count_nonzero(failed))
            if time == self.max_steps:
                late = ~(done | failed) & (arrivals[members] > time)
                unfinished, failed = int(late.sum()), failed | late
            moving = ~(done | failed)
            going = positions(moving)
            current, movers = take(states, going), members[going]
            moving_numbers = moving_numbers[going]
            readout, memory = self.world.readout, memory.take(going)
            readings = readout.read(current, key, moving_numbers, time) if readout else None
            began = perf_counter()
            decision = self._decide(current, readings, memory, in_goal[going])
            control_seconds += perf_counter() - began
            inputs, breaks_limit, memory = decision.inputs, decision.breaks_limit, decision.memory
            if readings is not None:  # then the loop cannot know
                breaks_limit = breaks_limit | model.constraints.breaks_mixed(current, inputs)
            fallbacks += int(np.count_nonzero(decision.infeasible | decision.unsolved))
            failures += int(np.count_nonzero(decision.unsolved))
            worst_iterations = max(worst_iterations, decision.worst_iterations)
            if decision.following is not None:
                following_steps += int(np.count_nonzero(decision.following))
            if breaks_limit.any():
                inputs = np.where(breaks_limit[:, None], decision.unclipped, inputs)
                _require_finite("controller's input", inputs, moving_numbers, time)
            following, disturbances = world.step(current, inputs, key, moving_numbers, time)
            outside_X = ~X.contains(following, tolerances.VIOLATION)
            if outside_X.any():
                _require_finite("disturbance", disturbances, moving_numbers, time)
                _require_finite("next state", following, moving_numbers, time)
            if soft:
                soft_breaks[:, movers] += model.constraints.breaks_soft(current, inputs)
            if self.world.may_leave_W:
                outside_W[movers] += ~model.explains(disturbances)
            # `add_up_costs` fills in those that move on.
            ends = model.cost.final(errors) if done.any() else np.empty(len(members))
            if violations or unfinished:
                ends[failed] = np.nan
            if rest_inputs is None:
                stage_costs = model.cost.stage(current, inputs, state_costs[going])
            else:
                efforts = inputs - rest_inputs[going]
                stage_costs = model.cost.stage(errors[going], efforts, state_costs[going])
            if self.settle_steps and self.settling_is_free:
                stage_costs[arrivals[movers] <= time] = 0
            step = Step(
                members=members,
                states=states,
                moving=moving,
                inputs=inputs,
                disturbances=disturbances,
                stage_costs=stage_costs,
                correction_costs=decision.correction_costs,
                set_points=memory.set_points,
                held=memory.held,
                readings=readings,
                estimates=memory.belief.states if memory.belief and model.sampled else None,
                statuses=None if decision.following is None else decision.statuses,
                costs_to_go=ends,
            )
            steps.append(step)
            members, states, failed = movers, following, breaks_limit | outside_X
        add_up_costs(steps)
        return Rollouts(
            numbers=numbers,
            starts=starts,
            steps=steps,
            violations=violations,
            unfinished=unfinished,
            limits=model.constraints.limits,
            fallbacks=fallbacks,
            solver_failures=failures,
            following=following_steps,
            worst_iterations=worst_iterations,
            arrivals=arrivals if self.settle_steps else None,
            strayed=strayed if self.settle_steps else None,
            outside_W=outside_W if self.world.may_leave_W else None,
            soft_breaks=soft_breaks if soft else None,
            duration=self.duration,
            control_seconds=control_seconds,
        )

    def _decide(
        self, states: Array, readings: Array | None, memory: Memory, in_goal: Mask
    ) -> Decision:
        """The loop's step. It is told a start, unless that is a rest."""
        loop, model = self.loop, self.controller.model
        if not loop.needs_memory:
            return loop.step(states, memory, in_goal)
        own = states[:, : model.scaling.n]
        if memory.belief is None:
            rests = (states == model.rest).all(axis=1)[:, None]
            inputs = np.where(rests, model.K @ model.rest, model.scaling.last_inputs(states))
            if self.world.first_input is not None:
                rests[:], inputs[:] = True, self.world.first_input
            memory = loop.switch_on(memory, inputs, np.where(rests, np.nan, own))
        return loop.step(*loop.estimate(memory, own if readings is None else readings))


def _from_rest(model: AnyModel, states: Array, memory: Memory) -> tuple[Array, Array | None]:
    """The states less those at which their set-points rest, and the inputs there, if any move."""
    if model.set_points is None or memory.rests is None:
        return states, None
    rests = np.dot(model.set_points.steady, memory.rests.T).T  # column by column, as the states are
    return states - rests[:, : model.n], rests[:, model.n :]


@cache
def _keep_freed_memory() -> None:
    """Lets a batch reuse the last one's pages, since fresh ones add a quarter to its time.

    glibc keeps free memory up to twice the largest block that it has freed, of at most 32 MiB.
    """
    np.empty(32_000_000, dtype=np.uint8)


def _require_finite(what: str, values: Array, numbers: Indices, time: int) -> None:
    if np.isfinite(values).all():
        return
    row = np.isfinite(values).all(axis=1).argmin()
    found = "NaN" if np.isnan(values[row]).any() else "infinite"
    raise SolverError(
        f"The {what} of roll-out {numbers[row]} is {found} at step {time}. If the plant "
        "diverges, give constraints.state finite limits, at which such a roll-out ends."
    )
