"""The tube controller's QP, as the tables of solve.c.jinja."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.solver import ExportedSolver, program_tables, set_rows
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.loop.controller import Solution
from lmpc_dist.qp.batch import solve_batch
from lmpc_dist.qp.least_norm import LeastNormProgram, solve
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.model import QuadraticModel


def tube_solver(controller: TubeController, visited: Array, precision: Precision) -> ExportedSolver:
    """The `visited` states show how large the numbers are that it must round."""
    model, qp = controller.model, controller.program.tightened
    origin = np.abs(model.scaling.origin / model.scaling.state)
    errors = precision.rounding * (origin + np.abs(visited).max(axis=0).clip(min=1))  # of the state
    least, allowances = _allowances(controller, visited, errors, precision)
    tables = program_tables(
        "tube", qp.widened(-allowances, -allowances), controller.basis.first_step
    )
    limits.require_at_most(
        "export: numbers in the controller's matrices",
        tables["tube_M"].size + qp.S.size,
        limits.EXPORTED_NUMBERS,
        "Export an earlier iteration, or learn again with a longer sampling time or a shorter "
        "horizon.",
    )
    shares, spare = np.array(precision.spare_shares), allowances - least
    (H, h), (goal_H, goal_h) = qp.fixed_rows.rows, model.goal.set.rows
    # Near the goal set's edge u = K x rides the limits, so there the tightened QP takes over.
    inset = allowances[controller.program.terminal].max()
    learned_steps = controller.plan_steps - controller.horizon
    attempts = tuple(qp.widened(-kept, -kept) for kept in allowances - np.outer(shares, spare))
    return ExportedSolver(
        template="tube/solve.c.jinja",
        controller=_OneByOne(controller, qp),
        title=f"tube MPC with {controller.horizon} free and {learned_steps} learned steps",
        tables={
            "goal": set_rows(goal_H, goal_h + model.goal.tolerance - inset),
            "admitted": set_rows(H, h + tolerances.QP_WIDENINGS[-1] + np.abs(H) @ errors),
            "reserve": (allowances + tolerances.VIOLATION) / qp.lengths,
            "spare": (spare + tolerances.QP_WIDENINGS[-1]) / qp.lengths,
            "spare_shares": shares,
            **tables,
        },
        attempts=attempts,
        rounded=tuple(_OneByOne(controller, each) for each in attempts if precision.rounding),
    )


@dataclass(frozen=True)
class _OneByOne:
    """A tube controller with these bounds, at states too scattered to share their active sets."""

    tube: TubeController
    program: LeastNormProgram

    @property
    def model(self) -> QuadraticModel:
        return self.tube.model

    @property
    def plan_steps(self) -> int:
        return self.tube.plan_steps

    def solve(self, states: Array, warm_start: None = None) -> Solution:
        corrections, solver = (
            np.full((len(states), self.model.d), np.inf),
            self.program.cold_solver(),
        )
        for index in np.flatnonzero(self.program.admits(states)):
            v = solve(self.program, solver, states[index]).v
            if np.isfinite(v).all():
                corrections[index] = self.tube.basis.first_step @ v
        return Solution(inputs=states @ self.model.K.T + corrections)

    def values(self, states: Array) -> Array:
        return self.tube.values(states)


def _allowances(
    controller: TubeController, visited: Array, errors: Array, precision: Precision
) -> Array:
    """(2, rows): the least and the most that each is tightened for rounding, in its own units.

    The least is one error. The most has one for each step so far, so that a plan which rounding has
    moved still meets the rows that state the same limits a step sooner.
    """
    model, program, qp = controller.model, controller.program, controller.program.tightened
    costliest = visited[[model.cost.final(visited).argmax()]]
    squares = solve_batch(qp, costliest, controller.basis.first_step).squares
    size = 1 + np.sqrt(squares[np.isfinite(squares)].max(initial=0))
    size += np.abs(model.scaling.target.input / model.scaling.input).max()
    each = (np.abs(qp.S) @ errors + precision.rounding * size) * qp.lengths
    steps = controller.plan_steps
    summed = each[~program.terminal].reshape(steps, -1).cumsum(axis=0)
    allowances = np.append(summed, (steps + 1) * each[program.terminal])
    # A row with no room, such as that of a pinned input, must still be met.
    room = (qp.upper - qp.lower).clip(min=0) * qp.lengths
    return np.asarray(np.minimum([each, allowances], room / 4))
