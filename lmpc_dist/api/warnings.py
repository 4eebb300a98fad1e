"""What a user must be told about a run, from Python as on the terminal."""

import math
from collections.abc import Iterable, Iterator, Sequence

from lmpc_dist import limits, tolerances
from lmpc_dist.api.bases import ends_at_once, price_of_cap, searches
from lmpc_dist.learning.method import CRAWLING, method_class
from lmpc_dist.problem.problem import Problem
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import percent

_NO_CHECKED_STEP = (
    "No validation roll-out took a step from inside the safe set and outside the goal set, so "
    "epsilon, gamma and exit_probability have no figure"
)
UNUSED_HORIZON = (
    "learning.horizon has no effect: with a [reference], sensors, a delay, learning.compact or "
    "learning.max_variables, learning searches for the basis."
)
_UNLESS = "unless no controller can keep the limits from there."
_UNLEARNED = f"Learning with them in task.region may reach them, {_UNLESS}"
_HIGH_GAMMA = 1 / 3  # the paper's own studies reach about a quarter
_TROUBLE = {
    "violations": "roll-out(s) broke a constraint. Such roll-outs never enter the safe set.",
    "unfinished": "roll-out(s) did not reach the goal set within learning.max_steps. Such "
    "roll-outs never enter the safe set.",
    "fallbacks": "control step(s) had no solution and used a fallback input.",
    "solver_failures": "solve(s) failed numerically, and a fallback took over.",
}


def notices(directory: RunDirectory) -> list[str]:
    """What is no trouble, but not what the problem asked for either."""
    reason = directory.manifest["reason"]
    return [*([reason] if reason else []), *closing_notices(directory)]


def closing_notices(directory: RunDirectory) -> Iterator[str]:
    """The notices that a run's heading has not given already."""
    problem, rows = directory.problem, directory.rows()
    if searches(problem):
        yield from _search_notices(directory)
    elif rows:
        last = rows[-1]
        j, is_early = last["iteration"], last["iteration"] < problem.learning.iterations
        can_converge = last.has_tails and not (last.has_learned_W or last.is_logged)
        if is_early and last["converged"]:
            yield f"The run ended early: iteration {j} has converged, so more would gain nothing."
        if not is_early and can_converge and not last["converged"]:
            yield f"Iteration {j} was still gaining. More --iterations would gain reach or cost."
    if problem.disturbance.learn and problem.task.simulator is None:
        yield (
            "W is learned from logs. With no simulator, roll-outs draw from that W itself, so they "
            "cannot show what the logs missed. Only fresh logs can."
            if any(row.is_logged for row in rows)
            else "W is still the guess in disturbance.set, as there is nothing to learn it from. "
            "Give task.simulator or task.data, or add logs with `lmpc learn`."
        )
    where = _iterations(row for row in rows if row["solver"] == "lp")
    if where and directory.manifest["build_budget"] is not None:
        yield (
            f"In {where} the explicit controller was too large or defeated Qhull, so the slower lp "
            "solver took over."
        )


def _search_notices(directory: RunDirectory) -> Iterator[str]:
    chosen, stored = directory.manifest["chosen"], StoredRun(directory)
    if "learning.horizon" not in chosen:
        yield UNUSED_HORIZON
    if "learning.max_variables" not in chosen and directory.last:
        controller = stored.controller(stored.controller_number(None))
        if price := price_of_cap(directory.problem, controller):
            yield price


def planned_iterations(directory: RunDirectory) -> int:
    """The number of the iteration with which a run is due to end."""
    most = max(directory.problem.learning.iterations, directory.last)
    return directory.last + (not directory.complete) if ends_at_once(directory.problem) else most


def run_warnings(rows: Sequence[Row], problem: Problem) -> Iterator[str]:
    """The warnings besides what a claim says, for the rows of a run or of a sweep's cells."""
    wording = method_class(problem).wording
    last = list({row.get("cell"): row for row in rows}.values())
    simulated = [row for row in rows if not row.is_logged]
    # Tube learning has a use for logs that never reach the goal set.
    logged = [row for row in rows if row.is_logged and not row.has_tails]
    yield from _troubles(simulated, logged, simulated)
    if missed := [row for row in last if row["risk_met"] is False]:
        yield f"The risk target was not shown in {_iterations(missed)}: {_cause_of_miss(missed)}."
    if dropping := [row for row in rows if row["dropped_vertices"] > 0]:
        yield _dropped_points(dropping)
    if where := _iterations(row for row in rows if row["cost_bound"] == math.inf):
        yield (
            f"cost_bound is infinite in {where}: no plan from the start reaches the safe set under "
            "every disturbance, so its roll-outs began with a fallback input, which guarantees "
            "nothing. Use a longer learning.horizon. More roll-outs seldom help."
        )
    yield from _missing_risks(rows)
    yield from _uncovered(last, _way_to_cover(problem))
    if where := _iterations(row for row in rows if row["following"] > 0):
        yield (
            f"In {where} the solver did not finish at up to "
            f"{percent(max(row['following'] for row in simulated))} of the steps, which followed "
            "the stored plan. That costs performance, and no safety."
        )
    # A method with a certificate has the warning that it failed instead.
    if high := [r["gamma"] for r in last if r["gamma"] > _HIGH_GAMMA and not r.has_certificate]:
        yield (
            f"{_meaning_of_gamma(max(high))} More learning.rollouts can lower it, but not to 0. "
            'For that use method = "certified" with one or two states, or "tube" with a quadratic '
            "cost."
        )
    if any(row["stalled"] for row in last):
        yield (
            "Exploration stalled: a start has stopped moving outwards, and a longer horizon "
            "would take it further."
        )
    if any(row["crawling"] for row in last):
        yield CRAWLING
    if where := _iterations(row for row in rows if row["out_of_range"]):
        yield (
            f"In {where} the start stops at the end of lmpc_dist's numerical range, not at a limit "
            "of the problem: starts further out are feasible too. To learn from one of them, give "
            "it as task.start."
        )
    if where := _iterations(filter(_has_failures, simulated)):
        yield (
            f"To see a roll-out that failed in {where}, take its number from "
            "run.failed_rollouts(j) and pass it to run.replay. Both take validation=True."
        )
    if failed := [row for row in rows if row.has_certificate and _check_failed(row)]:
        yield (
            f"The certificate's check failed in {_iterations(failed)}, with a "
            f"{wording.certificate} of up to {max(row['bellman_residual'] for row in failed):.3g}. "
            f"{wording.certificate_remedy}"
        ).strip()


def validation_warnings(row: Row) -> list[str]:
    """The warnings of a later validation."""
    found = [*_troubles([], [], [row]), *_uncovered([row], _UNLEARNED)]
    if not row.has("epsilon") and row["coverage"] != 0:
        found.append(f"{_NO_CHECKED_STEP}.")
    if row["beyond_W"]:
        found.append(
            "The disturbance set is not within the W that the controller was learned for. To cover "
            "it, run again with that disturbance.set."
        )
    elif row["gamma"] > _HIGH_GAMMA:
        found.append(_meaning_of_gamma(row["gamma"]))
    return found


def _iterations(rows: Iterable[Row]) -> str:
    """The iterations of these rows, in words. It is empty if there are none."""
    numbers = ", ".join(f"{j:g}" for j in sorted({row["iteration"] for row in rows}))
    return numbers and f"iteration(s) {numbers}"


def _troubles(learning: list[Row], logged: list[Row], validated: list[Row]) -> Iterator[str]:
    for name, text in _TROUBLE.items():
        totals = {
            "learning": sum(row[name] for row in learning),
            "logged": sum(row[name] for row in logged),
            "validation": sum(row[f"validation_{name}"] for row in validated),
        }
        if parts := [f"{total:,.0f} {phase}" for phase, total in totals.items() if total]:
            yield f"{' and '.join(parts)} {text}"


def _has_failures(row: Row) -> bool:
    """Whether a roll-out broke a constraint or ran out of steps."""
    return any(row[name] or row[f"validation_{name}"] for name in ("violations", "unfinished"))


def _cause_of_miss(rows: list[Row]) -> str:
    if any(map(_has_failures, rows)):
        return "roll-outs broke a constraint or ran out of steps"
    if any(row["withdrawn"] for row in rows):
        return "other evidence stands against it"
    if any(row["coverage"] < 1 for row in rows):
        return "infeasible starts count as broken"
    return "no number of roll-outs within the limit would do"


def _dropped_points(rows: list[Row]) -> str:
    dropped = f"{sum(row['dropped_vertices'] for row in rows):,.0f} point(s) were left out of Q"
    effect = "which can only shrink the safe set and raise values"
    if where := _iterations(row for row in rows if row["solver_failures"]):
        return (
            f"{dropped}, {effect}. A solve failed in {where}, and when Qhull fails on Q, points "
            "are dropped until it succeeds. A larger budget does not prevent that; a smaller "
            "learning.max_vertices gives Qhull a simpler hull."
        )
    return f"{dropped} to meet its budget, {effect}. Raise learning.max_vertices to keep more."


def _missing_risks(rows: Sequence[Row]) -> Iterator[str]:
    by_cause: dict[str, list[Row]] = {}
    for row in rows:
        # A coverage of 0 is cause enough, and has its own warning if it lasts.
        if row["validation"] and not row.has("epsilon") and row["coverage"] != 0:
            cause = "" if row["steps"] else " The start is in the goal set already."
            if row["violations"] + row["unfinished"] == row["rollouts"]:
                cause = " No learning roll-out reached the goal set, so none joined the safe set."
            by_cause.setdefault(cause, []).append(row)
    for cause, alike in by_cause.items():
        yield f"{_NO_CHECKED_STEP} in {_iterations(alike)}.{cause}"


def _uncovered(rows: list[Row], remedy: str) -> Iterator[str]:
    if shares := [1 - row["coverage"] for row in rows if row["coverage"] < 1]:
        yield (
            f"The controller has no safe input at {percent(max(shares))} of the starts drawn from "
            f"the region, so those were not rolled out. {remedy}"
        )


def _way_to_cover(problem: Problem) -> str:
    if not searches(problem):
        return f"More iterations or a longer horizon may reach them, {_UNLESS}"
    if (problem.learning.max_variables or limits.VARIABLES) < limits.VARIABLES:
        return f"A higher learning.max_variables may reach them, {_UNLESS}"
    return (
        "Longer plans gained hardly any reach in the search, so look for limits that cannot be "
        "kept from there."
    )


def _meaning_of_gamma(gamma: float) -> str:
    return (
        f"gamma is {percent(gamma)}: at that share of steps Q falls by less than the step costs, "
        "so Q need not bound the cost. It does not measure broken constraints."
    )


def _check_failed(row: Row) -> bool:
    # A learned W, or evidence against it, voids a certificate whatever its check found.
    is_void = row["left_W"] or row["withdrawn"] or row.has_learned_W
    is_unsound = row.has_tails and row["bellman_residual"] > tolerances.CERTIFICATE
    return is_unsound or not (row["certified"] or is_void)
