"""Logs as the roll-outs of sampled learning, which must obey the model and reach the goal set.

A row may miss a set by as much as the file's rounding explains. It is then moved inside, so that
rounding never carries the safe set past a limit.
"""

from dataclasses import replace

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.geometry.arrays import Mask
from lmpc_dist.learning.logged_steps import LoggedSteps
from lmpc_dist.loop.rollouts import Rollouts, Step, add_up_costs
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.plant.logs.recorded_log import RecordedLog, may_be_in
from lmpc_dist.problem.system import System


def as_rollouts(log: RecordedLog, system: System, model: PolytopicModel) -> Rollouts:
    """The logged roll-outs, each cut where it arrives in the goal set."""
    log, failed = _without_failures(log, model)
    _require_model(log, system, model)
    log, arrived = _inside_the_sets(log, model)
    disturbances, firsts = log.residuals(model)[0], log.firsts
    steps: list[Step] = []
    members = np.arange(len(firsts))
    while len(members):
        rows = firsts[members] + len(steps)
        limits.require_at_most(
            "task.data: steps of a roll-out", len(steps), limits.STEPS, "Cut off its beginning."
        )
        moving = ~arrived[rows]
        x, u, w = (column[rows[moving]] for column in (log.x, log.u, disturbances))
        step = Step(
            members=members,
            states=log.x[rows],
            moving=moving,
            inputs=u,
            disturbances=w,
            stage_costs=model.cost.state(x) + model.cost.input(u),
            costs_to_go=np.zeros(len(rows)),
        )
        steps.append(step)
        members = members[moving]
    add_up_costs(steps)
    numbers, starts = log.rollout[firsts], np.zeros_like(firsts)
    return Rollouts(numbers=numbers, starts=starts, steps=steps, violations=0, unfinished=failed)


def _without_failures(log: RecordedLog, model: PolytopicModel) -> tuple[RecordedLog, int]:
    """The log less its failed roll-outs, and their count. A run marks them by blank costs."""
    marked = ~log.anywhere(~log.has_blank_cost)
    if marked.all() or not marked.any():
        return log, 0
    broke = ~model.X.contains(log.x, tolerances.VIOLATION)
    broke |= ~log.last & ~model.U.contains(log.inputs, tolerances.VIOLATION)
    failed = marked & (log.anywhere(broke) | ~log.anywhere(_may_have_arrived(log, model)))
    return log.take(~failed), len(np.unique(log.rollout[failed]))


def _may_have_arrived(log: RecordedLog, model: PolytopicModel) -> Mask:
    rounding = np.linalg.norm(log.x_rounding, axis=1)
    return model.goal.set.contains(log.x, rounding + max(tolerances.RECORDED, model.goal.tolerance))


def _require_model(log: RecordedLog, system: System, model: PolytopicModel) -> None:
    """Refuses a step that no rounding of the file's numbers reconciles with the model."""
    steps, remedy = LoggedSteps.of(log, model), "Check the units, or remove the roll-out."
    outside = ~may_be_in(model.X, log.x, log.x_rounding)
    if outside.any():
        key, _ = model.constraints.broken_by(log.x[outside.argmax()])
        log.refuse(outside, f"the state breaks {key}. {remedy}")
    log.refuse(steps.broken, f"the input breaks constraints.input. {remedy}")
    allowed = steps.rounding + log.w_rounding + tolerances.RECORDED
    log.refuse(
        steps.used & (np.abs(steps.residuals - log.w) > allowed).any(axis=1),
        "it breaks the dynamics: the next state is not A x + B u + w. Check the model and the "
        "units, save more digits, or leave out the w columns.",
    )
    steps.require_within_W(system, "save the log with more digits")
    log.refuse(
        log.last & ~log.anywhere(_may_have_arrived(log, model)),
        "it ends without reaching the goal set. Record for longer, or remove it.",
    )


def _inside_the_sets(log: RecordedLog, model: PolytopicModel) -> tuple[RecordedLog, Mask]:
    """The log with x in X, u in U and each arrival in O, and which rows are arrivals.

    If no row is in O as written, the last that may be is the surest, since O is invariant.
    """
    goal, near = model.goal.set, np.flatnonzero(_may_have_arrived(log, model))
    written_inside = goal.contains(log.x, max(tolerances.RECORDED, model.goal.tolerance))
    arrived = written_inside.copy()
    arrived[near[np.append(np.diff(log.rollout[near]) != 0, True)]] = True
    states = model.X.pull_inside(log.x.copy())
    if goal.is_point:
        states[arrived & ~written_inside] = goal.centre
    else:
        states[arrived] = goal.pull_inside(states[arrived])
    return replace(log, x=states, u=model.U.pull_inside(log.inputs)), arrived
