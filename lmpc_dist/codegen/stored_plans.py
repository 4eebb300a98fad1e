"""The steps of C that needs its memory, against the planner in Python.

Rounding may decide a tie between the stored plan and a new one either way, and the two can be far
apart. So each step is judged from the memory that the C had before it, and must leave a right one:

- the estimate and the set-point's rest are Python's,
- the plan is the stored one, if that was still valid, or else it meets the rows of Python's QP,
- neither a valid stored plan nor the QP's optimum is cheaper, and
- the input is that plan's, or Python's best effort if there is none.

Under sampled margins a stored plan never competes. It must be followed, and the status must say so,
just where the QP is infeasible or a deadline has cut its solve short.
"""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.plant import Answers, Samples, held_at, taken
from lmpc_dist.codegen.reference import Reference
from lmpc_dist.codegen.solver import ExportedSolver
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.loop.loop import Memory, Status
from lmpc_dist.loop.planner import Planner
from lmpc_dist.qp.active_set import solve_each

_DOUBT = 30  # times a prediction's rounding. Up to so far outside W, a plan may be kept or dropped
_SAME = 10  # times the solver's slack. Plans or costs that are so near, as a share, are equal


def compare_plans(
    reference: Reference, samples: Samples, answers: Answers, chosen: Indices, deadline: float
) -> tuple[Array, Mask]:
    """How far the C's inputs lie from Python's at the `chosen` steps, and where a step is wrong.

    Under sampled margins, a solve that has taken the `deadline`'s iterations need find no plan.
    """
    solver, planners = reference.solver, reference.solver.planners
    planner = solver.loop.controller.planner
    assert planners is not None, "it needs its memory"
    assert planner is not None
    model, precision, size = solver.model, solver.precision, len(planner.T)
    earlier, before = taken(samples, samples.before[chosen]), taken(answers, samples.before[chosen])
    now, answers = taken(samples, chosen), taken(answers, chosen)
    states, plans, held = answers.estimates, answers.plans[:, :size], answers.held

    must_keep, may_keep = validity(solver, now, earlier.estimates)
    stored = np.where(now.times[:, None] > 0, before.plans[:, :size] @ planner.T.T, np.nan)
    # After an upset, an estimate can lead a stored plan past an input limit. That ends the plan.
    following, memory = states @ model.K.T + stored @ planner.C.T, Memory(held=held)
    gaps = (
        np.abs(answers.inputs - reference.inputs(states, following, memory)) / model.scaling.input
    )
    is_ended = may_keep & np.isnan(answers.plans[:, 0]) & (answers.statuses != Status.INFEASIBLE)
    is_ended &= reference.breaks_limit(states, following, memory)
    is_ended &= gaps.max(axis=1) <= precision.agreement
    plans = np.where(is_ended[:, None], stored, plans)
    same = _SAME * precision.slack * (1 + _lengths(plans))
    is_kept = may_keep & (_lengths(plans - stored) <= same)

    # The C's optimum lies between those of the loosest limits and of the tightest.
    centres, parameters = held @ planner.G.T, np.hstack([states, held])
    tightest = solve_each(planners.tightest.program, parameters).v
    least, kept = _lengths(tightest), np.where(must_keep, _lengths(stored - centres), np.inf)
    meets_rows = _meets_rows(planners.loosest, plans - centres, parameters, precision.violation)
    has_plan = np.isfinite(answers.plans[:, 0]) | is_ended
    distance, tie = _lengths(plans - centres), same + _SAME * precision.slack * _lengths(centres)
    if planner.keeps_cheaper:
        least = np.fmin(least, kept)
        is_right = (is_kept | meets_rows) & (distance <= least + tie)
        agrees = np.where(has_plan, is_right, ~np.isfinite(least))
    else:
        may_fail = ~np.isfinite(least) | (answers.iterations >= deadline)
        is_new = meets_rows & ~(distance > least + tie) & (answers.statuses != Status.FOLLOWING)
        is_followed = np.where(now.times > 0, is_kept, meets_rows)  # at first, that of `lmpc_init`
        is_followed &= may_fail & (answers.statuses != Status.OPTIMAL)
        is_followed &= is_ended | ~_must_end(solver, states, following)
        agrees = np.where(has_plan, is_new | is_followed, may_fail & ~np.isfinite(kept))
        is_kept &= is_followed & ~is_new
    agrees &= now.is_missed | (answers.is_safe == (has_plan & ~is_ended))

    def distances(plans: Array) -> Array:
        optima = states @ model.K.T + plans @ planner.C.T
        optima[~has_plan] = np.nan
        return np.abs(answers.inputs - reference.inputs(states, optima, memory))

    allowed = precision.agreement + reference.leeway(states, ~has_plan, held)
    agrees &= (distances(plans) <= np.outer(allowed, model.scaling.input)).all(axis=1)
    for found, exact in ((held, held_at(model, now)), (states, reference.as_seen(now.estimates))):
        agrees &= _lengths(found - exact) <= precision.agreement * (1 + _lengths(exact))
    pythons = np.where(
        is_kept[:, None], stored, centres + solve_each(planner.program, parameters).v
    )
    is_cut_short = (answers.iterations >= deadline) & (answers.statuses != Status.OPTIMAL)
    is_compared = np.isfinite(pythons) & ~is_cut_short[:, None]
    return distances(np.where(is_compared, pythons, plans)), ~agrees


def validity(solver: ExportedSolver, now: Samples, earlier: Array) -> tuple[Mask, Mask]:
    """Where the C must keep its stored plan, and where it may. `earlier` is the last estimate."""
    model, scaling = solver.model, solver.model.scaling
    sizes = 1 + _lengths(np.hstack([now.estimates, now.applied, earlier]))
    if model.estimator is None:
        origins = np.append(scaling.origin / scaling.state, scaling.target.input / scaling.input)
        growth = 1 + np.abs(np.hstack([model.A, model.B])).sum(axis=1).max()
        terms = growth * (sizes + np.abs(origins).max())
    else:
        terms = solver.tables["innovation_terms"].max() * sizes
    if "plausible_terms" in solver.tables:
        terms = np.maximum(terms, solver.tables["plausible_terms"] * sizes)
    doubt = _DOUBT * solver.precision.prediction * terms
    excess = now.surprises
    return excess <= tolerances.VIOLATION / 2, excess <= 2 * tolerances.VIOLATION + doubt


def _must_end(solver: ExportedSolver, states: Array, inputs: Array) -> Mask:
    """Where a stored plan's input is seen to break a limit, by far more than rounding."""
    model, limits = solver.model, solver.model.constraints
    excess = model.U.excess(inputs)
    if model.estimator is None:
        excess = np.maximum(excess, limits.hard[1].excess(np.hstack([states, inputs])))
    elif limits.rate is not None:
        excess = np.maximum(excess, limits.rate.excess(inputs - model.scaling.last_inputs(states)))
    return np.asarray(excess > _SAME * solver.precision.violation)


def _meets_rows(planner: Planner, v: Array, parameters: Array, unmoved: float) -> Mask:
    """Which plans meet the QP's rows. Those that test only the state may miss by `unmoved`."""
    qp = planner.program
    heights = v @ qp.M.T + parameters @ qp.S.T
    excess = np.maximum(heights - qp.upper, qp.lower - heights) * qp.lengths
    return np.asarray((excess <= np.where(qp.fixed, unmoved, tolerances.VIOLATION)).all(axis=1))


def _lengths(rows: Array) -> Array:
    return np.asarray(np.linalg.norm(rows, axis=1))
