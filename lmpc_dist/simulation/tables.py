"""Roll-outs as Arrow tables, in the user's coordinates."""

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import numbered, to_table
from lmpc_dist.model.scaling import Scaling
from lmpc_dist.simulation.rollouts import Rollouts, Step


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
