"""The steps of C that needs its memory, against the planner in Python.

Rounding may decide a tie between the stored plan and a new one either way, and the two can be far
apart. So each step is judged from the memory that the C had before it, and must leave a right one:

- the set-point's rest is Python's,
- the plan is the stored one, if that was still valid, or else it meets the rows of Python's QP,
- neither a valid stored plan nor the QP's optimum is cheaper, and
- the input is that plan's, or Python's best effort if there is none.
"""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.compiled import Answers
from lmpc_dist.codegen.plant import Samples, taken
from lmpc_dist.codegen.reference import Reference
from lmpc_dist.codegen.solver import ExportedSolver
from lmpc_dist.geometry.arrays import Array, Indices, Mask, max_affine
from lmpc_dist.loop.loop import Memory
from lmpc_dist.loop.planner import Planner
from lmpc_dist.qp.active_set import solve_each

_DOUBT = 30  # times a prediction's rounding. Up to so far outside W, a plan may be kept or dropped
_SAME = 10  # times the solver's slack. Plans or costs that are so near, as a share, are equal


def compare_plans(
    reference: Reference, samples: Samples, answers: Answers, chosen: Indices
) -> tuple[Array, Mask]:
    """How far the C's inputs lie from Python's at the `chosen` steps, and where a step is wrong."""
    solver, planners = reference.solver, reference.solver.planners
    planner = solver.loop.controller.planner
    assert planners is not None, "it needs its memory"
    assert planner is not None
    model, precision, size = solver.model, solver.precision, len(planner.T)
    earlier, before = taken(samples, samples.before[chosen]), taken(answers, samples.before[chosen])
    now, answers = taken(samples, chosen), taken(answers, chosen)
    states, plans, held = reference.as_seen(now.estimates), answers.plans[:, :size], answers.held

    foretold = (
        earlier.estimates @ model.A.T + model.scaling.internal_inputs(before.inputs) @ model.B.T
    )
    must_keep, may_keep = validity(solver, now.estimates, foretold)
    stored = np.where(now.times[:, None] > 0, before.plans[:, :size] @ planner.T.T, np.nan)
    same = _SAME * precision.slack * (1 + _lengths(plans))
    is_kept = may_keep & (_lengths(plans - stored) <= same)

    # The C's optimum lies between those of the loosest limits and of the tightest.
    centres, parameters = held @ planner.G.T, np.hstack([states, held])
    tightest = solve_each(planners.tightest.program, parameters).v
    least = np.fmin(_lengths(tightest), np.where(must_keep, _lengths(stored - centres), np.inf))
    is_sound = is_kept | _meets_rows(
        planners.loosest, plans - centres, parameters, precision.violation
    )
    has_plan = np.isfinite(answers.plans[:, 0])
    is_cheapest = _lengths(plans - centres) <= least + same + _SAME * precision.slack * _lengths(
        centres
    )
    agrees = np.where(has_plan, is_sound & is_cheapest, ~np.isfinite(least))
    agrees &= now.is_missed | (answers.is_safe == has_plan)

    def distances(plans: Array) -> Array:
        optima = states @ model.K.T + plans @ planner.C.T
        optima[~has_plan] = np.nan
        return np.abs(answers.inputs - reference.inputs(states, optima, Memory(held=held)))

    allowed = precision.agreement + reference.leeway(states, ~has_plan, held)
    agrees &= (distances(plans) <= np.outer(allowed, model.scaling.input)).all(axis=1)
    exact = held_for(solver, now.set_points)
    agrees &= _lengths(held - exact) <= precision.agreement * (1 + _lengths(exact))
    pythons = np.where(
        is_kept[:, None], stored, centres + solve_each(planner.program, parameters).v
    )
    return distances(np.where(np.isfinite(pythons), pythons, plans)), ~agrees


def validity(solver: ExportedSolver, states: Array, foretold: Array) -> tuple[Mask, Mask]:
    """Where the C must keep its stored plan, and where it may. The states are not rounded."""
    model, (H, h) = solver.model, solver.model.W.outer_rows
    scaling, excess = model.scaling, max_affine(H, -h, states - foretold)
    origins = np.append(scaling.origin / scaling.state, scaling.target.input / scaling.input)
    sizes = 1 + np.abs(origins).max() + np.abs(np.hstack([states, foretold])).max(axis=1)
    growth = 1 + np.abs(np.hstack([model.A, model.B])).sum(axis=1).max()
    doubt = _DOUBT * solver.precision.prediction * growth * sizes
    return excess <= tolerances.VIOLATION / 2, excess <= 2 * tolerances.VIOLATION + doubt


def held_for(solver: ExportedSolver, set_points: Array) -> Array:
    """The s of each internal set-point. It has no entries if the set-point never changes."""
    found = solver.model.set_points
    return set_points if found is None else found.nearest(set_points)


def _meets_rows(planner: Planner, v: Array, parameters: Array, unmoved: float) -> Mask:
    """Which plans meet the QP's rows. Those that test only the state may miss by `unmoved`."""
    qp = planner.program
    heights = v @ qp.M.T + parameters @ qp.S.T
    excess = np.maximum(heights - qp.upper, qp.lower - heights) * qp.lengths
    return np.asarray((excess <= np.where(qp.fixed, unmoved, tolerances.VIOLATION)).all(axis=1))


def _lengths(rows: Array) -> Array:
    return np.asarray(np.linalg.norm(rows, axis=1))
