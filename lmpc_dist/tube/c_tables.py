"""The tube controller's QP, as the tables of solve.c.jinja."""

from functools import partial

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.solver import ExportedSolver, program_tables, set_rows
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.loop.loop import Loop
from lmpc_dist.qp.batch import solve_batch
from lmpc_dist.qp.least_norm import LeastNormProgram
from lmpc_dist.tube.controller import TubeController


def tube_solver(controller: TubeController, visited: Array, precision: Precision) -> ExportedSolver:
    """The QP with its limits tightened for the rounding of numbers as large as those `visited`."""
    model, qp = controller.model, controller.program.tightened
    origin = np.abs(model.scaling.origin / model.scaling.state)
    errors = precision.rounding * (origin + np.abs(visited).max(axis=0).clip(min=1))  # of the state
    least, allowances = _allowances(controller, visited, errors, precision)
    shares, spare = np.array(precision.spare_shares), allowances - least
    attempts = [qp.widened(-kept, -kept) for kept in allowances - np.outer(shares, spare)]
    tables = program_tables("tube", attempts[0], controller.basis.C)
    limits.require_at_most(
        "export: numbers in the controller's matrices",
        tables["tube_M"].size + qp.S.size,
        limits.EXPORTED_NUMBERS,
        "Export an earlier iteration, or learn again with a longer sampling time or a shorter "
        "horizon.",
    )
    (H, h), (goal_H, goal_h) = qp.fixed_rows.rows, model.goal.set.rows
    # Near the goal set's edge u = K x rides the limits, so there the tightened QP takes over.
    inset = allowances.max()
    learned_steps = controller.plan_steps - controller.horizon
    laws = tuple(partial(_optimal_inputs, controller, attempt) for attempt in attempts)
    return ExportedSolver(
        template="tube/solve.c.jinja",
        tables={
            "goal": set_rows(goal_H, goal_h + model.goal.tolerance - inset),
            "admitted": set_rows(H, h + tolerances.QP_WIDENINGS[-1] + np.abs(H) @ errors),
            "reserve": (allowances + tolerances.VIOLATION) / qp.lengths,
            "spare": (spare + tolerances.QP_WIDENINGS[-1]) / qp.lengths,
            "spare_shares": shares,
            **tables,
        },
        precision=precision,
        programs=(qp,),
        title=f"tube MPC with {controller.horizon} free and {learned_steps} learned steps",
        iteration_text="adds or drops one row of a QP",
        unsolved_text="The iterations ran out, or rounding defeated the solver.",
        loop=Loop(controller),
        tightened_laws=laws if precision.rounding else (),
    )


def _optimal_inputs(controller: TubeController, qp: LeastNormProgram, states: Array) -> Array:
    """The controller's inputs (m, d) with `qp` in place of its own QP."""
    corrections = solve_batch(qp, states, controller.basis.C).outputs
    return states @ controller.model.K.T + corrections


def _allowances(
    controller: TubeController, visited: Array, errors: Array, precision: Precision
) -> Array:
    """The least and the most that each row is tightened by, in its own units. Shape (2, rows).

    The least is one error. The most has one for each step so far, so that a plan which rounding has
    moved still meets the rows that state the same limits a step sooner.
    """
    model, program, qp = controller.model, controller.program, controller.program.tightened
    costliest = visited[[model.cost.final(visited).argmax()]]
    squares = solve_batch(qp, costliest, controller.basis.C).squares
    size = 1 + np.sqrt(squares[np.isfinite(squares)].max(initial=0))
    size += np.abs(model.scaling.target.input / model.scaling.input).max()
    each = (np.abs(qp.S) @ errors + precision.rounding * size) * qp.lengths
    # A row that is not held has about the error of the next one of its limit that is.
    selection, allowances = program.selection, (controller.plan_steps + 1) * each
    for limit in np.unique(selection.limits):
        own = np.flatnonzero(selection.limits == limit)
        allowances[own] = (np.diff(selection.steps[own], prepend=-1) * each[own]).cumsum()
    # A row with no room, such as that of a pinned input, must still be met.
    room = (qp.upper - qp.lower).clip(min=0) * qp.lengths
    return np.asarray(np.minimum([each, allowances], room / 4))
