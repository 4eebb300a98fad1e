"""A batch of roll-outs, held step by step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.tables import numbered, to_table
from lmpc_dist.plant.constraints import Limit
from lmpc_dist.plant.model import AnyModel


@dataclass(frozen=True, kw_only=True)
class Step:
    """The roll-outs that have a state at this step. The `moving` ones also have a next state."""

    members: Indices  # positions in the batch
    states: Array
    moving: Mask
    inputs: Array  # this and the next eight: of the moving roll-outs
    disturbances: Array
    stage_costs: Array
    correction_costs: Array | None = None  # as in `Solution`
    set_points: Array | None = None  # if they change
    held: Array | None = None  # as in `Memory`
    readings: Array | None = None  # if there are sensors
    estimates: Array | None = None  # if the margins are sampled
    statuses: Indices | None = None  # if the controller stores a plan
    costs_to_go: Array  # of all members; NaN where the roll-out never reached the goal set


@dataclass(frozen=True, kw_only=True)
class Rollouts:
    """A batch of roll-outs: their steps, and how they ended."""

    numbers: Indices
    starts: Indices  # the group of each, as `Starts` numbers them
    steps: list[Step]
    violations: int  # roll-outs that ended by breaking a constraint
    unfinished: int  # roll-outs that ran out of steps
    limits: Sequence[Limit] = ()  # of the model
    fallbacks: int = 0  # control steps
    solver_failures: int = 0
    following: int = 0
    worst_iterations: int = 0  # as in `Decision`
    arrivals: Array | None = None  # the step at which each first reached O; None if they end there
    strayed: Mask | None = None  # whether each left O again while it settled
    outside_W: Indices | None = None  # each one's steps that W does not explain, if it has a count
    soft_breaks: Indices | None = None  # (soft limits, roll-outs): the steps that broke each
    duration: int | None = None  # in steps, if it is fixed
    control_seconds: float = 0.0  # spent on choosing the inputs

    @property
    def costs(self) -> Array:
        return self.steps[0].costs_to_go

    @property
    def lengths(self) -> Indices:
        """How many steps each took."""
        moved = np.concatenate([step.members[step.moving] for step in self.steps])
        return np.bincount(moved, minlength=len(self.numbers))

    @property
    def final_states(self) -> Array:
        """The last states of the roll-outs that did not fail, in the order in which they ended."""
        ending = (step for step in self.steps if len(step.inputs) < len(step.members))
        return np.vstack([s.states[~s.moving & ~np.isnan(s.costs_to_go)] for s in ending])


def add_up_costs(steps: list[Step]) -> None:
    """Fill in the costs-to-go, backwards from those of each roll-out's last state."""
    for time in reversed(range(len(steps) - 1)):
        step, later = steps[time], steps[time + 1].costs_to_go
        if len(later) == len(step.members):
            np.add(step.stage_costs, later, out=step.costs_to_go)
        else:
            step.costs_to_go[np.flatnonzero(step.moving)] = step.stage_costs + later


def trajectory_table(rollouts: Rollouts, model: AnyModel, count: int) -> pa.Table:
    """The batch's first `count` roll-outs, a row per state, ordered by roll-out and step."""
    scaling, n = model.scaling, model.scaling.layout.shown
    # Members are in order, so the wanted ones lead each step, and the rest are never copied.
    steps = rollouts.steps
    present = [int(np.searchsorted(step.members, count)) for step in steps]
    moved = [*present[1:], 0]

    def gathered(field: str, counts: list[int] = present) -> NDArray[Any]:
        return np.concatenate([getattr(step, field)[: counts[k]] for k, step in enumerate(steps)])

    members, moving, costs_to_go = map(gathered, ("members", "moving", "costs_to_go"))
    times, rows = np.repeat(np.arange(len(steps)), present), np.argsort(members, kind="stable")
    stage_costs = costs_to_go.copy()  # at a last state, all that is still to come
    stage_costs[moving] = gathered("stage_costs", moved)

    def of_movers(field: str) -> Array:
        """A field in the table's order, with NaN in each roll-out's last row."""
        given = gathered(field, moved)
        values = np.full((len(members), *given.shape[1:]), np.nan)
        values[moving] = given
        return values[rows]

    states, inputs, more = gathered("states")[rows], of_movers("inputs"), dict[str, Array]()
    if steps[0].readings is not None:
        more |= numbered("y", model.user_readings(of_movers("readings")))
    if model.outputs is not None:
        more |= numbered("output", model.outputs.at(states, inputs))
    if model.set_points is not None:
        more |= numbered("r", model.set_points.signals.user(of_movers("set_points")))
    if steps[0].statuses is not None:
        more["status"] = of_movers("statuses")
    return to_table(
        {
            "rollout": rollouts.numbers[members[rows]],
            "step": times[rows],
            **numbered("x", scaling.shown_states(states)),
            **numbered("u", scaling.user_inputs(inputs)),
            **numbered("w", of_movers("disturbances")[:, :n] * scaling.state[:n]),
            "stage_cost": stage_costs[rows] * scaling.cost,
            "cost_to_go": costs_to_go[rows] * scaling.cost,
            **more,
        }
    )
