"""The rows that stand for all the rows of a plan that never ends, and the proof that they do.

Exact rows are those that the earlier ones do not imply. They allow just the plans that all rows
do, so the shifted plan always meets them.

Thinned rows are a few, each pulled in by `PULL_IN`. They imply all rows, so the shifted plan is
safe. But it may break one that is pulled in, so a controller with thinned rows stores its plan.
"""

from dataclasses import replace

import numpy as np

from lmpc_dist import activity, limits, tolerances
from lmpc_dist.errors import TooManyStepsError
from lmpc_dist.geometry.arrays import Indices
from lmpc_dist.geometry.implied_rows import ImpliedRows
from lmpc_dist.geometry.maximal_invariant import dying_steps
from lmpc_dist.tube.basis import Basis
from lmpc_dist.tube.margins import Rows
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.program import EXACT_STEPS, STEADY, Selection, TubeProgram, plan_system

SPARE = 0.1  # of the pull-in. Implied rows keep this much clear of their bounds, for rounding
_CLEARANCE = 1e-6  # of a bound, so that a fresh proof of a row that was left out succeeds too
_DIED_AWAY = 1e-3  # of a plan, where the rows of a trial end
_LEAST_RUN, _RUN = 4, 0.15  # exact rows that are kept together, and more as a share of the step
_TRIAL_STEPS, _PROVING_STEPS = 256, 64  # that are dense in a trial, and in a proof of exact rows


def trial_rows(model: QuadraticModel, rows: Rows, basis: Basis, is_thinned: bool) -> Selection:
    """Rows that nearly give the feasible set, at once and with no proof."""
    last = max(dying_steps(plan_system(model, basis)[0], _DIED_AWAY), basis.steps)
    steps = np.append(spaced_steps(last), STEADY) if basis.constants else spaced_steps(last)
    return Selection.all_at(steps, rows, is_thinned)


def spaced_steps(last: float, dense: int = _TRIAL_STEPS) -> Indices:
    """Steps up to the last: the first `dense` ones, and then half as many in each doubling."""
    parts, end = [np.arange(dense)], dense
    while end < last:
        parts.append(np.arange(end, 2 * end, 2 * end // dense))
        end *= 2
    steps = np.concatenate(parts)
    return steps[steps <= last]


def all_rows(model: QuadraticModel, rows: Rows, basis: Basis, is_thinned: bool) -> Selection:
    """Every row up to the step from which they equal the steady state's but for rounding."""
    motion = plan_system(model, basis)[0]
    last = max(dying_steps(motion, tolerances.DIED_AWAY), EXACT_STEPS)
    require_few_rows(last, rows, len(motion))
    return Selection.all_at(np.append(np.arange(last), STEADY), rows, is_thinned)


def proven_rows(whole: TubeProgram) -> Selection:
    """Of `all_rows`, the first steps', the steady state's, and each that those do not imply."""
    activity.working_on("choosing the rows")
    every, basis, implied = whole.selection, whole.basis, _implied(whole, _CLEARANCE)
    steps, count = every.steps, len(whole.rows.step.rows)
    is_steady = (steps == STEADY) & bool(basis.constants)
    implied.keep(np.flatnonzero((steps < EXACT_STEPS) | is_steady))
    if every.is_thinned:
        # Coarse strides come first. A step's stride is the largest power of two that divides it.
        strides = (steps & -steps).clip(max=max(basis.steps // 2, 1))
        for row in np.argsort(-strides, kind="stable").tolist():
            while (broken := implied.most_broken_near(row)) is not None:
                implied.keep(np.array([broken]))
    else:
        # The neighbours of a row that is needed mostly are too, and are not worth an LP each.
        for row in range(len(steps)):
            if implied.most_broken_near(row) is not None:
                run = _LEAST_RUN + int(_RUN * steps[row])
                implied.keep(np.arange(row, min(row + run * count, len(steps)), count))
    return every.where(implied.kept)


def unproven_excess(program: TubeProgram) -> float:
    """What the basis and the rows add to the certificate, found afresh. It should be at most 0."""
    model, rows, basis, selection = program.model, program.rows, program.basis, program.selection
    defect = basis.closure_defect(model.cost.Psi)
    if len(rows.goal.rows):  # which stand for all later rows
        return defect
    activity.working_on("checking the rows")
    every = all_rows(model, rows, basis, selection.is_thinned)
    implied = _implied(replace(program, selection=every), 0)
    all_codes, kept = (it.steps * len(rows.step.rows) + it.limits for it in (every, selection))
    implied.keep(np.flatnonzero(np.isin(all_codes, kept)))
    return max(defect, implied.excess())


def require_few_rows(steps: int, rows: Rows, columns: int) -> None:
    """Refuses plans that take so many steps to die away that their rows cannot be listed."""
    if steps * len(rows.step.rows) * columns > limits.QP_ENTRIES:
        raise TooManyStepsError(
            f"learning: a plan takes {steps:,} steps to die away, and their rows are above the "
            f"limit of {limits.QP_ENTRIES:,} entries. Choose a faster gain, as by weighting the "
            "inputs less, or a longer sampling time."
        )


def _implied(whole: TubeProgram, clearance: float) -> ImpliedRows:
    """The LPs on a program of `all_rows`, of which none is kept yet."""
    every, (matrix, bounds) = whole.selection, whole.selected_rows()
    pull_in = whole.pull_in(matrix[:, : whole.basis.variables])
    spaced = spaced_steps(every.steps[every.steps < STEADY].max() + 1, _PROVING_STEPS)
    usable = every.is_thinned | np.isin(every.steps, np.append(spaced, STEADY))
    needed = bounds - SPARE * pull_in - clearance * np.abs(bounds)
    return ImpliedRows(matrix, needed, bounds - pull_in, every.limits, usable)
