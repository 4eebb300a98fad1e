"""What a user must be told about a run, from Python as on the terminal."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from lmpc_dist import limits, tolerances
from lmpc_dist.api.bases import ends_at_once, price_of_cap, searches
from lmpc_dist.learning.method import CRAWLING, method_class
from lmpc_dist.learning.risk import clopper_pearson
from lmpc_dist.plant.sampled_margins import HELD_OUT
from lmpc_dist.problem.problem import Problem
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.evidence import PASSED, is_as_tuned, is_under_own_conditions, shares_of_time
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
_FAR_BEYOND = 2  # times a margin, which more logs of the same plant seldom reach
_NEVER_SAFE = " Such roll-outs never enter the safe set."
_TROUBLE = {
    "violations": "roll-out(s) broke a constraint.",
    "unfinished": "roll-out(s) did not reach the goal set within learning.max_steps.",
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
    if problem.task.simulator is None:
        yield from _on_the_source(problem, rows)
    where = _iterations(row for row in rows if row["solver"] == "lp")
    if where and directory.manifest["build_budget"] is not None:
        yield (
            f"In {where} the explicit controller was too large or defeated Qhull, so the slower lp "
            "solver took over."
        )


def _on_the_source(problem: Problem, rows: list[Row]) -> Iterator[str]:
    """Where W or sampled margins have come from, when there is no simulator."""
    learns, what = (
        problem.disturbance.learn,
        "The margins are" if problem.samples_margins else "W is",
    )
    if (learns or problem.samples_margins) and any(row.is_logged for row in rows):
        yield (
            f"{'The model is identified' if problem.system.identified else f'{what} learned'} from "
            "logs. With no simulator, roll-outs run on the model, so they cannot show what the "
            "logs missed. Only fresh logs can, through `lmpc learn`."
        )
    elif learns:
        yield (
            f"{what} still as [disturbance] guesses, as there is nothing to learn from. Give "
            "task.simulator or task.data, or add logs with `lmpc learn`."
        )
    if rows and rows[-1].has("risk_bound") and rows[-1]["rollouts"] > problem.learning.rollouts:
        yield (
            f"R was raised from {problem.learning.rollouts:,} to {rows[-1]['rollouts']:,}, the "
            f"fewest that bound the risk by {problem.learning.risk:g}."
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
    simulated = [row for row in rows if not (row.is_logged or _is_within_bound(row))]
    # Tube learning has a use for logs that never reach the goal set.
    logged = [row for row in rows if row.is_logged and not row.has_tails]
    yield from _troubles([*logged, *simulated])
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
    # Under sampled margins, a stored plan is also followed where the QP has no solution.
    unfinished = [row for row in rows if row["following"] > 0 and not row.has_sampled_margins]
    if where := _iterations(unfinished):
        yield (
            f"In {where} the solver did not finish at up to "
            f"{percent(max(row['following'] for row in unfinished))} of the steps, which followed "
            "the stored plan. That costs performance, and no safety."
        )
    # A method with a certificate has the warning that it failed instead.
    if high := [r["gamma"] for r in last if r["gamma"] > _HIGH_GAMMA and not r.has_certificate]:
        yield (
            f"{_meaning_of_gamma(max(high))} More learning.rollouts can lower it, but not to 0. "
            'For that use method = "certified" with one or two states, or "tube" with a quadratic '
            "cost."
        )
    if stalled := [row for row in last if row["stalled"]]:
        cells = f" in {len(stalled)} cell(s), such as {stalled[0].get('cell')}" * (
            "cell" in stalled[0]
        )
        yield (
            f"Exploration stalled{cells}: a start has stopped moving outwards, and a longer "
            "horizon would take it further."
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
        check, residual = "certificate's check", wording.certificate
        if problem.samples_margins:
            check, residual = "check of the QP's basis and rows", "residual"
        yield (
            f"The {check} failed in {_iterations(failed)}, with a {residual} of up to "
            f"{max(row['bellman_residual'] for row in failed):.3g}. {wording.certificate_remedy}"
        ).strip()
    yield from log_warnings(rows)


def log_warnings(rows: Sequence[Row]) -> Iterator[str]:
    """A warning, if the last logs belie the model, or their held-out part passed their margins."""
    last = {row.get("cell"): row for row in rows if row.is_logged}.values()
    if far := [row["worst_window"] for row in last if row["worst_window"] > _FAR_BEYOND]:
        yield (
            "The logs pass the last controller's margins by far: the largest error of a "
            f"prediction was {max(far):,.1f} times its margin. Unless the disturbances have grown "
            "that much, check the model's signs, gains, delays and units, or identify it again. "
            "Wider margins do not put a wrong model right."
        )
    elif short := [row["held_out_window"] for row in last if row["held_out_window"] > 1]:
        yield (
            "The logs are too short for the margins to have settled: their last "
            f"{percent(HELD_OUT)} pass those from the rest by up to {percent(max(short) - 1)}. Add "
            "more with `lmpc learn`."
        )


def validation_warnings(row: Row, problem: Problem) -> list[str]:
    """The warnings of a later validation."""
    troubled = [] if _is_within_bound(row) else [row]
    found = [*_troubles(troubled), *_uncovered([row], _UNLEARNED)]
    if not row.has("epsilon") and row["coverage"] != 0:
        found.append(f"{_NO_CHECKED_STEP}.")
    if row["beyond_W"] and "set" not in json.loads(row["disturbance"]):
        found.append(
            "This w has no bound, so it goes beyond the W that the controller was learned for. To "
            "allow for it, run tube learning with that [disturbance], whose margins are sampled."
        )
    elif row["beyond_W"]:
        found.append(
            "The disturbance set is not within the W that the controller was learned for. To cover "
            "it, run again with that disturbance.set."
        )
    elif row["gamma"] > _HIGH_GAMMA and not row.has_sampled_margins:
        found.append(_meaning_of_gamma(row["gamma"]))
    return [*found, *_beyond_the_promise(row, problem)]


def _beyond_the_promise(row: Row, problem: Problem) -> Iterator[str]:
    """What sampled margins did not keep under other conditions. Their own make it evidence."""
    excuse = "but for other conditions. To allow for these, run again with them."
    is_over = row.has("risk_bound") and row[f"{PASSED}_low"] > row["risk_bound"]
    if is_over and not is_under_own_conditions(row):
        yield (
            f"{percent(row[PASSED])} of the roll-outs passed a margin. The bound is "
            f"{percent(row['risk_bound'])}, {excuse}"
        )
    for share in shares_of_time(problem):
        if row.get(f"{share.column}_low", 0) > share.allowed and not is_as_tuned(row, problem):
            yield (
                f"'{share.signal}' was outside for {percent(row[share.column])} of the time. It is "
                f"tuned to {percent(share.allowed)}, {excuse}"
            )


def _iterations(rows: Iterable[Row]) -> str:
    """The iterations of these rows, in words. It is empty if there are none."""
    numbers = ", ".join(f"{j:g}" for j in sorted({row["iteration"] for row in rows}))
    return numbers and f"iteration(s) {numbers}"


def _is_within_bound(row: Row) -> bool:
    """Whether a row's only troubles are those of the few roll-outs that a bound allows."""
    if not row.has("risk_bound") or not is_under_own_conditions(row):
        return False

    def total(name: str) -> int:
        return int(row.get(name, 0) + row[f"validation_{name}"])

    count = row.get("closed_loop_rollouts", 0) + row["validation"]
    is_over = clopper_pearson(total("violations"), count).low > row["risk_bound"]
    is_unexplained = row["validation_fallbacks"] and not row[PASSED] > 0
    return not (is_over or is_unexplained or total("solver_failures"))


def _troubles(rows: list[Row]) -> Iterator[str]:
    for name, text in _TROUBLE.items():
        totals, troubled = Counter[str](), []
        for row in rows:
            counts = {
                "logged" if row.is_logged else "learning": row.get(name, 0),
                "validation": row[f"validation_{name}"],
            }
            totals.update(counts)
            troubled += [row] * any(counts.values())
        if parts := [f"{total:,.0f} {phase}" for phase, total in totals.items() if total]:
            # Under sampled margins there is no safe set that roll-outs enter.
            is_lost = name in ("violations", "unfinished") and not troubled[0].has_sampled_margins
            where = "" if troubled[0].is_later_validation else f"In {_iterations(troubled)}, "
            yield f"{where}{' and '.join(parts)} {text}{_NEVER_SAFE * is_lost}"


def _has_failures(row: Row) -> bool:
    """Whether a roll-out broke a constraint or ran out of steps."""
    return any(row[name] or row[f"validation_{name}"] for name in ("violations", "unfinished"))


def _cause_of_miss(rows: list[Row]) -> str:
    if any(_has_failures(row) and not _is_within_bound(row) for row in rows):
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
            if row["violations"] + row["unfinished"] == row["closed_loop_rollouts"]:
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
    # A learned W, sampled margins or other evidence void a certificate whatever its check found.
    is_void = row["left_W"] or row["withdrawn"] or row.has_learned_W or row.has_sampled_margins
    is_unsound = row.has_tails and row["bellman_residual"] > tolerances.CERTIFICATE
    return is_unsound or not (row["certified"] or is_void)
