"""The tube controller's QP and its stored plan, as the tables of solve.c.jinja."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.codegen.estimation import expectation_tables
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.program import CProgram
from lmpc_dist.codegen.solver import ExportedSolver, Planners, Search, Tables, set_rows
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.planner import Planner
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.qp.least_norm import LeastNormProgram
from lmpc_dist.tube.c_rounding import Allowances
from lmpc_dist.tube.controller import TubeController

_LEAST_SPACING = 4  # of the rows that are met first. Any closer, they cost more than they save
# The tables each of whose rows takes one product in a step.
_TESTED = "admitted", "disturbance", "plausible", "plausible_terms", "direct_limits"


def tube_solver(controller: TubeController, visited: Array, precision: Precision) -> ExportedSolver:
    """The QP with its limits tightened for the rounding of numbers as large as those `visited`."""
    model, basis, planner = controller.model, controller.basis, controller.planner
    qp, allowances = controller.program.tightened, Allowances.of(controller, visited, precision)
    limits.require_at_most(
        "export: numbers in the controller's matrices",
        qp.M.size + qp.S.size,
        limits.EXPORTED_NUMBERS,
        "Export an earlier iteration, or learn again with a longer sampling time or a shorter "
        "horizon.",
    )
    most = allowances.most
    exported = qp.widened(-most, -most)
    H, h = exported.fixed_rows.rows
    missing = int(not basis.variables)  # C has no empty arrays
    tables: Tables = {
        "admitted": set_rows(H, h + tolerances.QP_WIDENINGS[-1]),
        **expectation_tables(model, precision),
        "plan_input": np.pad(basis.C, ((0, 0), (0, missing))),
        "plan_shift": np.pad(basis.T, (0, missing)),
    }
    size = basis.variables + missing
    checks = sum(len(tables.get(name, ())) for name in _TESTED) + model.n + 3 * size
    solver = ExportedSolver(
        template="tube/solve.c.jinja",
        tables=tables,
        precision=precision,
        search=Search(fixed=checks * (2 * (model.n + model.d + size) + 12), stack=size),
        title=f"tube MPC with {basis.variables} variables and {len(qp.M):,} rows",
        iteration_text="scans the QP's rows and adds the most violated one",
        unsolved_text="The solve did not finish, and there is no stored plan.",
        loop=Loop(controller),
    )
    program = partial(CProgram.of, "tube", exported, _tiers(controller), allowances.excess)
    if planner is not None:
        planners = Planners(
            exported=_tightened(planner, most),
            tightest=_tightened(planner, np.abs(most) + allowances.least),
            loosest=_tightened(planner, -allowances.spare),
        )
        law = partial(_planned_inputs, solver.loop, planners.exported)
        return replace(
            solver,
            tables=tables | ({"plan_at_rest": planner.G} if planner.G.size else {}),
            program=program(),
            tightened_laws=(law,) if precision.rounding else (),
            planners=planners,
        )
    # With no stored plan to fall back on, a state at the feasible set's edge needs retries.
    shares, spare = np.array(precision.spare_shares), (most - allowances.least).clip(min=0)
    attempts = [qp.widened(-kept, -kept) for kept in most - np.outer(shares, spare)]
    laws = tuple(partial(_optimal_inputs, controller, attempt) for attempt in attempts)
    # Near the goal set's edge u = K x rides the limits, so there the tightened QP takes over.
    goal_H, goal_h = model.goal.set.rows
    goal = set_rows(goal_H, goal_h + model.goal.tolerance - most.max(initial=0))
    return replace(
        solver,
        tables=tables | {"goal": goal, "widenings": shares},
        program=program((spare + tolerances.QP_WIDENINGS[-1]) / qp.lengths),
        attempts=len(shares),
        tightened_laws=laws if precision.rounding else (),
    )


def _tiers(controller: TubeController) -> list[Indices]:
    """A few evenly spaced rows, and then the others, with each limit's steps together.

    A plan that meets the first nearly meets all, so most iterations scan only those.
    """
    selection, fixed = controller.selection, controller.program.tightened.fixed
    order = np.lexsort((selection.steps, selection.limits))
    order = np.append(order, np.arange(len(order), len(fixed)))  # any rows of the goal set
    order = order[~fixed[order]]
    spacing = math.isqrt(len(order) // max(controller.basis.variables, 1))
    is_first = np.arange(len(order)) % (spacing if spacing >= _LEAST_SPACING else 1) == 0
    return [order[is_first], order[~is_first]]


def _tightened(planner: Planner, allowances: Array) -> Planner:
    return replace(planner, program=planner.program.widened(-allowances, -allowances))


def _planned_inputs(loop: Loop, planner: Planner, states: Array) -> Array:
    """A planner's inputs (m, d) with no stored plan, and for the target's set-point."""
    held = loop.begin(len(states)).held
    return planner.replan(states, states[:, :0] if held is None else held, None).inputs


def _optimal_inputs(controller: TubeController, qp: LeastNormProgram, states: Array) -> Array:
    """The controller's inputs (m, d) with `qp` in place of its own QP."""
    found = solve_each(qp, states)
    plans = np.where(np.isfinite(found.v), found.v, np.nan)
    return states @ controller.model.K.T + plans @ controller.basis.C.T
