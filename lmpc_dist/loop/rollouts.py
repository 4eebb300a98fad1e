"""A batch of roll-outs, held step by step."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.tables import numbered, to_table
from lmpc_dist.plant.scaling import Scaling


@dataclass(frozen=True, kw_only=True)
class Step:
    """The roll-outs that have a state at this step. The `moving` ones also have a next state."""

    members: Indices  # positions in the batch
    states: Array
    moving: Mask
    inputs: Array  # this and the next three: of the moving roll-outs
    disturbances: Array
    stage_costs: Array
    correction_costs: Array | None = None  # as in `Solution`
    costs_to_go: Array  # of all members; NaN where the roll-out never reached the goal set


@dataclass(frozen=True, kw_only=True)
class Rollouts:
    numbers: Indices
    starts: Indices  # the group of each, as `Starts` numbers them
    steps: list[Step]
    violations: int  # roll-outs that ended by breaking a constraint
    unfinished: int  # roll-outs that ran out of steps
    fallbacks: int = 0  # control steps
    solver_failures: int = 0
    arrivals: Array | None = None  # the step at which each first reached O; None if they end there
    strayed: Mask | None = None  # whether each left O again while it settled
    outside_W: Indices | None = None  # each one's steps that W does not explain, if it has a count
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


def trajectory_table(rollouts: Rollouts, scaling: Scaling, count: int) -> pa.Table:
    """The batch's first `count` roll-outs, a row per state, ordered by roll-out and step."""
    n, d = scaling.n, len(scaling.input)
    # Members are in order, so the wanted ones lead each step, and the rest are never copied.
    steps = [_first(step, count) for step in rollouts.steps]
    members = np.concatenate([step.members for step in steps])
    moving = np.concatenate([step.moving for step in steps])
    times = np.repeat(np.arange(len(steps)), [len(step.members) for step in steps])
    rows = np.argsort(members, kind="stable")

    def gathered(field: str) -> Array:
        return np.concatenate([getattr(step, field) for step in steps])

    costs_to_go = gathered("costs_to_go")
    inputs, disturbances = np.full((len(members), d), np.nan), np.full((len(members), n), np.nan)
    stage_costs = costs_to_go.copy()  # at a last state, all that is still to come
    inputs[moving], disturbances[moving] = gathered("inputs"), gathered("disturbances")[:, :n]
    stage_costs[moving] = gathered("stage_costs")
    return to_table(
        {
            "rollout": rollouts.numbers[members[rows]],
            "step": times[rows],
            **numbered("x", scaling.user_states(gathered("states")[rows])),
            **numbered("u", scaling.user_inputs(inputs[rows])),
            **numbered("w", disturbances[rows] * scaling.state[:n]),
            "stage_cost": stage_costs[rows] * scaling.cost,
            "cost_to_go": costs_to_go[rows] * scaling.cost,
        }
    )


def _first(step: Step, count: int) -> Step:
    present = int(np.searchsorted(step.members, count))
    moving = np.count_nonzero(step.moving[:present])
    return Step(
        members=step.members[:present],
        states=step.states[:present],
        moving=step.moving[:present],
        inputs=step.inputs[:moving],
        disturbances=step.disturbances[:moving],
        stage_costs=step.stage_costs[:moving],
        costs_to_go=step.costs_to_go[:present],
    )
