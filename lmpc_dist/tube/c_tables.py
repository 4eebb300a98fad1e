"""The tube controller's QP and its stored plan, as the tables of solve.c.jinja.

The rows are tightened so that the C's rounding passes no limit. That allowance is an estimate,
which the export's checks test. In double precision it is 0.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.codegen.estimation import expectation_tables, rounding_errors
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.probes import far_set_points, spread
from lmpc_dist.codegen.program import CProgram
from lmpc_dist.codegen.solver import ExportedSolver, Planners, Search, Tables, set_rows
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.sets import Box
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.planner import Planner
from lmpc_dist.plant.prediction_errors import PredictionErrors
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.qp.least_norm import LeastNormProgram
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.selection import SPARE

_SIZED_PLANS = 20  # states whose plans show how large a plan gets
_LEAST_SPACING = 4  # of the rows that are met first. Any closer, they cost more than they save
# The tables each of whose rows takes one product in a step.
_TESTED = "admitted", "disturbance", "plausible", "plausible_terms", "direct_limits"


def tube_solver(controller: TubeController, visited: Array, precision: Precision) -> ExportedSolver:
    """The QP with its limits tightened for the rounding of numbers as large as those `visited`."""
    model, basis, planner = controller.model, controller.basis, controller.planner
    qp, allowances = controller.qp, Allowances.of(controller, visited, precision)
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
    selection, fixed = controller.selection, controller.qp.fixed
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


@dataclass(frozen=True, kw_only=True)
class Allowances:
    excess: float  # by which the solver may leave a row of length 1 broken
    # For each row, in its own units.
    least: Array  # the error of one solve
    most: Array  # with the errors of the steps before the row's
    spare: Array  # by which a row that is pulled in may be broken. It counts against `most`

    @classmethod
    def of(cls, controller: TubeController, visited: Array, precision: Precision) -> "Allowances":
        """The allowances for numbers as large as the states `visited`, and as far set-points'."""
        model, qp, scaling = controller.model, controller.qp, controller.model.scaling
        states, plan = _largest(controller, visited)
        errors = precision.rounding * states.clip(min=1)
        if not scaling.layout.hides_states:  # a state may come in the user's coordinates
            errors += precision.rounding * np.abs(scaling.origin / scaling.state)
        size = 1 + plan + np.abs(scaling.target.input / scaling.input).max()
        each = (np.abs(qp.S) @ errors + precision.rounding * size) * qp.lengths
        if precision.rounding:
            excess = 2 * (precision.slack + precision.noise * size)
            solving = excess * qp.lengths
        else:
            excess, solving = tolerances.VIOLATION / 2 / qp.lengths.max(initial=1), 0 * qp.lengths
        if controller.planner is None:
            most, spare = _summed(controller, each) + solving, np.zeros(len(each))
        else:
            inputs = np.full(model.d, size) * model.constraints.free
            if model.estimator is None:
                pushes = errors + precision.rounding * np.abs(model.B) @ inputs
                added = PredictionErrors(model.dynamics, model.K, Box(-pushes, pushes))
            else:
                added = rounding_errors(model, precision.rounding, states.clip(min=1), inputs)
            needed = _margins(controller, added) + each + solving
            # Rows that are pulled in leave room for rounding, in the rows that they imply.
            spare = np.minimum(SPARE * controller.pull_in(qp.M).min(axis=0), needed)
            most = needed - spare
        # A row with no room, such as that of a pinned input, must still be met.
        room = (qp.upper - qp.lower).clip(min=0) * qp.lengths
        least, most = np.minimum([each + solving, most], room / 4)
        # No plan moves a fixed row, so it is widened instead: earlier plans have allowed for it.
        widened = np.abs(qp.S) @ errors
        least, most = np.where(qp.fixed, 0, least), np.where(qp.fixed, -widened, most)
        return cls(excess=excess, least=least, most=most, spare=spare)


def _largest(controller: TubeController, visited: Array) -> tuple[Array, float]:
    """The largest size of each state, and the greatest length of a plan."""
    model, planner = controller.model, controller.planner
    costliest = visited[[model.cost.final(visited).argmax()]]
    if model.set_points is None or planner is None:
        plans = solve_each(controller.qp, costliest).v
    else:
        held = model.set_points.nearest(far_set_points(model.set_points))
        states = np.vstack([costliest, spread(visited, _SIZED_PLANS)])
        held = np.resize(held, (len(states), held.shape[1]))
        plans = solve_each(planner.program, np.hstack([states, held])).v
        plans = np.abs(plans) + np.abs(held @ planner.G.T)
        visited = np.vstack([visited, held @ model.set_points.steady[: model.n].T])
    lengths = np.linalg.norm(plans, axis=1)
    return np.abs(visited).max(axis=0), float(lengths[np.isfinite(lengths)].max(initial=0))


def _summed(controller: TubeController, each: Array) -> Array:
    """One error for each step so far.

    A plan that rounding has moved then still meets the rows that state its limits a step sooner.
    """
    selection, summed = controller.selection, (controller.plan_steps + 1) * each
    # A row that is not held has about the error of the next one of its limit that is.
    for limit in np.unique(selection.limits):
        own = np.flatnonzero(selection.limits == limit)
        summed[own] = (np.diff(selection.steps[own], prepend=-1) * each[own]).cumsum()
    return summed


def _margins(controller: TubeController, errors: PredictionErrors) -> Array:
    """The margins of further errors in each row, for a plan that is followed for ever."""
    selection, steps = controller.selection, controller.margins.step.shape[1]
    found = errors.margins(controller.rows.step.rows, steps)
    return np.asarray(found[selection.steps.clip(max=steps), selection.limits])
