"""Recorded trajectories, checked against the plant and turned into roll-outs.

The exact trajectories nearest to recorded ones that were rounded.

With v the recorded states and inputs, and r how far rounding may have moved each:

    minimise    sum |change| / r,  over |change| <= r
    such that   for (x, u) = v + change:  x in X,  u in U,  x+ - A x - B u in W  at every step,
                and x in O at each roll-out's arrival.

So the safe set is built only from trajectories that the model allows, and a log is refused if its
errors are each small enough to be rounding but cannot all be.
"""

from collections.abc import Iterator

import numpy as np
import scipy  # which loads `optimize` on first use
from scipy import sparse

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.learning.logged_steps import explaining_set
from lmpc_dist.loop.rollouts import Rollouts, Step, add_up_costs
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.plant.logs.recorded_log import RecordedLog, may_be_in
from lmpc_dist.problem.system import System

_ROWS_AT_ONCE = 500  # in one linear program, as each call has a cost of its own
_CHECK_THE_MODEL = "Check the model and the units, save more digits"


def as_rollouts(log: RecordedLog, system: System, model: PolytopicModel) -> Rollouts:
    log, failed = _without_failures(log, model)
    _check_each_step(log, system, model)
    arrivals = _surest_arrivals(log, model)
    states, inputs = _without_rounding(log, arrivals, model)
    arrived, firsts = arrivals | _has_arrived(states, model), log.firsts
    disturbances = _disturbances(states, inputs, model) + model.held_disturbance
    # What is left just outside a set, within the tolerance, must not widen the safe set.
    states, inputs = model.X.pull_inside(states), model.U.pull_inside(inputs)
    if not model.goal.set.is_point:
        states[arrived] = model.goal.set.pull_inside(states[arrived])
    steps: list[Step] = []
    members = np.arange(len(firsts))
    while len(members):
        rows = firsts[members] + len(steps)
        limits.require_at_most(
            "task.data: steps of a roll-out", len(steps), limits.STEPS, "Cut off its beginning."
        )
        moving = ~arrived[rows]
        x, u, w = (column[rows[moving]] for column in (states, inputs, disturbances))
        costs = model.cost.state(x) + model.cost.input(u)
        step = Step(
            members=members,
            states=states[rows],
            moving=moving,
            inputs=u,
            disturbances=w,
            stage_costs=costs,
            costs_to_go=np.zeros(len(rows)),
        )
        steps.append(step)
        members = members[moving]
    add_up_costs(steps)
    numbers, starts = log.rollout[firsts], np.zeros_like(firsts)
    return Rollouts(numbers=numbers, starts=starts, steps=steps, violations=0, unfinished=failed)


def _without_failures(log: RecordedLog, model: PolytopicModel) -> tuple[RecordedLog, int]:
    """Skips and counts the roll-outs that did fail, and that a run marked so by a blank cost."""
    rows = log.rows
    marked = log.anywhere(rows.has_cost_column) & ~log.anywhere(~np.isnan(rows.cost_to_go))
    if marked.all() or not marked.any():
        return log, 0
    broke = ~model.X.contains(rows.x, tolerances.VIOLATION)
    broke |= ~log.last & ~model.U.contains(log.inputs, tolerances.VIOLATION)
    failed = marked & (log.anywhere(broke) | ~log.anywhere(_may_have_arrived(log, model)))
    return log.take(~failed), len(np.unique(log.rollout[failed]))


def _arrival_tolerance(model: PolytopicModel) -> float:
    return max(tolerances.RECORDED, model.goal.tolerance)


def _has_arrived(states: Array, model: PolytopicModel) -> Mask:
    return model.goal.set.contains(states, _arrival_tolerance(model))


def _may_have_arrived(log: RecordedLog, model: PolytopicModel) -> Mask:
    allowance: Array = np.linalg.norm(log.rows.x_rounding, axis=1) + _arrival_tolerance(model)
    return model.goal.set.excess(log.rows.x) <= allowance


def _surest_arrivals(log: RecordedLog, model: PolytopicModel) -> Mask:
    """Each roll-out's last row that may be in O. It is the surest to be, since O is invariant."""
    near, arrivals = np.flatnonzero(_may_have_arrived(log, model)), np.zeros_like(log.last)
    arrivals[near[np.append(np.diff(log.rollout[near]) != 0, True)]] = True
    return arrivals


def _disturbances(states: Array, inputs: Array, model: PolytopicModel) -> Array:
    """What takes each row to the next, as a point of the model's W."""
    implied: Array = np.roll(states, -1, axis=0) - states @ model.A.T - inputs @ model.B.T
    return implied


def _check_each_step(log: RecordedLog, system: System, model: PolytopicModel) -> None:
    """Refuses what no rounding of the file's numbers can explain."""
    rows, moves = log.rows, ~log.last
    log.require_no_gaps()
    remedy = "Check the units, or remove the roll-out."
    outside = ~may_be_in(model.X, rows.x, rows.x_rounding)
    if outside.any():
        key, _ = model.constraints.broken_by(rows.x[outside.argmax()])
        log.refuse(outside, f"the state breaks {key}. {remedy}")
    outside = moves & ~may_be_in(model.U, log.inputs, rows.u_rounding)
    log.refuse(outside, f"the input breaks constraints.input. {remedy}")

    added, rounding = log.residuals(model)
    differs = np.abs(added - rows.w) > rounding + rows.w_rounding + tolerances.RECORDED
    log.refuse(
        moves & differs.any(axis=1),
        f"it breaks the dynamics: the next state is not A x + B u + w. {_CHECK_THE_MODEL}, or "
        "leave out the w columns.",
    )
    outside = moves & ~may_be_in(model.W, added - model.held_disturbance, rounding)
    if outside.any():
        row = outside.argmax()
        needed = ", ".join(f"{entry:.6g}" for entry in added[row] * model.scaling.state)
        offer = explaining_set(added[moves], rounding[moves], model, system.E is not None)
        raise log.refusal(
            row,
            f"it breaks the dynamics: the next state needs the disturbance ({needed}), which is "
            f"outside disturbance.set. {_CHECK_THE_MODEL}, or enlarge the set. {offer}",
        )
    log.refuse(
        log.last & ~log.anywhere(_may_have_arrived(log, model)),
        "it ends without reaching the goal set. Record for longer, or remove it.",
    )


def _without_rounding(
    log: RecordedLog, arrivals: Mask, model: PolytopicModel
) -> tuple[Array, Array]:
    """The states and inputs. Roll-outs that the model allows as they stand are not changed."""
    rows, moves, slack = log.rows, ~log.last, tolerances.RECORDED
    u = log.inputs
    steps_fit = model.U.contains(u, slack) & model.W.contains(
        _disturbances(rows.x, u, model), slack
    )
    misfits = ~model.X.contains(rows.x, slack) | (moves & ~steps_fit)
    inexact = log.anywhere(misfits) | ~log.anywhere(_has_arrived(rows.x, model))

    values = np.hstack([rows.x, u])
    rounding = np.hstack([rows.x_rounding, rows.u_rounding]) + slack

    def mend(rollouts: list[Indices]) -> None:
        chosen = np.concatenate(rollouts)
        exact = unrounded(values[chosen], rounding[chosen], moves[chosen], arrivals[chosen], model)
        if exact is not None:
            values[chosen] = exact
        elif len(rollouts) > 1:
            for rollout in rollouts:
                mend([rollout])
        else:
            raise log.refusal(
                chosen[misfits[chosen].argmax() if misfits[chosen].any() else -1],
                "no trajectory within the rounding of the file's digits obeys the dynamics and "
                f"the constraints, and reaches the goal set. {_CHECK_THE_MODEL}, or remove the "
                "roll-out.",
            )

    for batch in _batches(log, inexact):
        mend(batch)
    return values[:, : model.n], values[:, model.n :]


def _batches(log: RecordedLog, wanted: Mask) -> Iterator[list[Indices]]:
    """The rows of each wanted roll-out, a few roll-outs at a time."""
    batch, size = [], 0
    for rows in np.split(np.arange(len(wanted)), log.firsts[1:]):
        if wanted[rows[0]]:
            batch.append(rows)
            size += len(rows)
        if size >= _ROWS_AT_ONCE:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


_OPTIMAL, _INFEASIBLE = 0, 2  # of linprog


def unrounded(
    values: Array, rounding: Array, moves: Mask, arrivals: Mask, model: PolytopicModel
) -> Array | None:
    """`values` (m, n + d) holds x and u of whole roll-outs, in order. None if there is no solution.

    `moves` marks the rows that lead on to the next, and `arrivals` those that must lie in O.
    """
    rows, bounds = _constraints(moves, arrivals, model)
    room = bounds - rows @ values.ravel()
    rows = rows @ sparse.diags_array(rounding.ravel())
    reach = abs(rows).sum(axis=1)
    if (room < -reach).any():
        return None
    binding = room < reach
    if not binding.any():
        return values
    rows = sparse.diags_array(1 / reach[binding]) @ sparse.csr_array(rows)[binding]
    # Each change is r times the difference of two variables between 0 and 1.
    solution = scipy.optimize.linprog(
        np.ones(2 * values.size),
        A_ub=sparse.hstack([rows, -rows]),
        b_ub=room[binding] / reach[binding],
        bounds=(0, 1),
        options={"primal_feasibility_tolerance": tolerances.SOLVER},
    )
    if solution.status == _INFEASIBLE:
        return None
    if solution.status != _OPTIMAL:
        raise SolverError(
            f"task.data: HiGHS could not undo the file's rounding ({solution.message}). Save the "
            "data with all its digits."
        )
    up, down = solution.x.reshape(2, *values.shape)
    exact: Array = values + rounding * (up - down)
    return exact


def _constraints(
    moves: Mask, arrivals: Mask, model: PolytopicModel
) -> tuple[sparse.csr_array, Array]:
    """rows @ v <= bounds, for v flattened row by row."""
    every = sparse.eye_array(len(moves), format="csr")
    following = sparse.eye_array(len(moves), k=1, format="csr")
    state, input_ = np.split(np.eye(model.n + model.d), [model.n])
    predicted = np.hstack([model.A, model.B])
    goal_rows, goal_bounds = model.goal.set.rows
    disturbance = sparse.kron(following[moves], state) - sparse.kron(every[moves], predicted)
    quantities = [
        (model.X.rows, sparse.kron(every, state)),
        (model.U.rows, sparse.kron(every[moves], input_)),
        (model.W.rows, disturbance),
        ((goal_rows, goal_bounds + model.goal.tolerance), sparse.kron(every[arrivals], state)),
    ]
    rows, bounds = [], []
    for (H, h), quantity in quantities:
        count = quantity.shape[0] // H.shape[1]
        if count and len(h):
            rows.append(sparse.kron(sparse.eye_array(count), H, format="csr") @ quantity.tocsr())
            bounds.append(np.tile(h, count))
    return sparse.vstack(rows, format="csr"), np.concatenate(bounds)
