"""What sampled margins claim: a bound on the linear model, and elsewhere only an estimate."""

from collections.abc import Iterator
from itertools import pairwise

from lmpc_dist import tolerances
from lmpc_dist.claim.risks import (
    OF_TIME,
    a_limit,
    largest_error,
    named_duration,
    named_validation,
    with_interval,
)
from lmpc_dist.plant.sampled_margins import HELD_OUT, WIDENING
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.evidence import PASSED, Evidence, Excess, shares_of_time
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import percent

_UNLUCKY = (
    "One seed in 20 gives margins whose bound is wrong, so run again with another seed or more "
    "roll-outs."
)


def standing_bound(evidence: Evidence, iteration: int) -> float | None:
    """The bound on the risk of a controller's margins, if it has one that nothing refutes."""
    row = evidence.margins_row(iteration)
    is_sound = row.has("risk_bound") and row["bellman_residual"] <= tolerances.CERTIFICATE
    return row["risk_bound"] if is_sound and not evidence.withdraws_risk(iteration) else None


def verdict(evidence: Evidence, iteration: int) -> str:
    problem, row = evidence.problem, evidence.margins_row(iteration)
    if (bound := standing_bound(evidence, iteration)) is None:
        return f"Estimated, and NOT certified, since {_doubt(evidence, iteration)}."
    sensors = "" if problem.measurement is None else ", with these sensors"
    return (
        f"A bounded risk, and no certificate: on this plant{sensors} and from these starts, the "
        f"chance that an error passes a margin within the span is at most {percent(bound)}. Until "
        "one does, the controller has a safe plan and breaks no "
        f"{a_limit(problem).removeprefix('a ')}. The margins come from R = {row['rollouts']:,} "
        "roll-outs of the model's errors, and the bound holds with 95% confidence over those."
    )


def _doubt(evidence: Evidence, iteration: int) -> str:
    row = evidence.margins_row(iteration)
    if row.has("risk_bound"):
        if evidence.withdraws_risk(iteration):
            return f"the evidence against it withdraws its bound of {percent(row['risk_bound'])}"
        return "the check of its QP failed, on which its bound rests"
    earlier = [it for it in evidence.stored_rows if it["iteration"] < iteration]
    is_simulated = evidence.problem.task.simulator is not None
    sources = {
        "the simulator": is_simulated and any(not it.is_logged for it in earlier),
        "logs": any(it.is_logged for it in earlier),
    }
    shown_by = " and ".join(name for name, applies in sources.items() if applies)
    origin = "the linear model's, which are only a first guess for the simulator"
    if shown_by:
        origin = f"estimates: the largest errors seen in {shown_by}, plus {percent(WIDENING - 1)}"
        if not (is_simulated or evidence.problem.disturbance.learn):
            origin += ", or the linear model's where those are wider"
    measure = "validation" if is_simulated else "further logs"
    return f"its margins are {origin}. Their risk has no bound, and only {measure} can measure it"


def span(problem: Problem) -> str:
    """The span of a bound."""
    assert problem.task.duration is not None, "a run with a bound has chosen one"
    return (
        f"{named_duration(problem.task.duration, problem)} from switching on, at the samples. A "
        "longer time has a higher risk. Nothing is claimed between the samples."
    )


def allowances(problem: Problem, validated: Row | None) -> Iterator[str]:
    """For each limit that may be broken: its allowed share of the time, and the measured one."""
    for share in shares_of_time(problem):
        text = f"'{share.signal}' may be outside its limits for {percent(share.allowed)}{OF_TIME}."
        if validated is None or not validated.has(share.column):
            yield f"{text} No iteration has measured that share. `lmpc validate` does."
            continue
        yield (
            f"{text} In validation it was outside for {with_interval(validated, share.column)}. "
            "Its margins are tuned to that, with no bound, and only for the plant, starts, "
            "set-points and span of those roll-outs."
        )


def tested_on_logs(evidence: Evidence, iteration: int) -> Iterator[str]:
    """What the logs that a controller's margins come from, and the next ones, say of them."""
    rows = {row["iteration"]: row for row in evidence.stored_rows}
    if (before := rows.get(iteration - 1)) and before.is_logged:
        yield held_out(before)
    for earlier, row in pairwise(rows.values()):
        # Logs test the margins of the last simulated controller, or else of the one after logs.
        tested = earlier["iteration"] + earlier.is_logged
        if row.is_logged and row.has(PASSED) and tested == iteration:
            yield f"In the logs of iteration {row['iteration']}, {passings(row, 'its margins')}"


def passings(row: Row, margins: str) -> str:
    """What logs did to the `margins` that were in force."""
    passed = f"{percent(row[PASSED])} of the logged spans passed {margins}"
    return f"{passed}. {largest_error(row)}"


def held_out(row: Row) -> str:
    excess = row["held_out_window"] - 1
    part = f"the last {percent(HELD_OUT)} of each log of iteration {row['iteration']}"
    test = f"Margins learned without {part}"
    if excess > 0:
        return f"{test} would have been passed there, by up to {percent(excess)}."
    return f"{test} would have held there too."


def described(excess: Excess) -> str:
    row, promised = excess.row, percent(excess.promised)
    where = f"In {named_validation(row)}"
    only_c = "That counts against that C, and not against the controller in Python."
    if excess.signal is not None:
        found = f"'{excess.signal}' was outside for {with_interval(row, excess.column, OF_TIME)}"
        above, remedy = f"the {promised} allowed", "Run again with another seed or a lower share."
    else:
        event = "passed a margin" if excess.column == PASSED else "broke a limit"
        found = f"{with_interval(row, excess.column, ' of the roll-outs')} {event}"
        above, remedy = f"the bound of {promised}", _UNLUCKY
        if not row.has("risk_bound"):
            above, remedy = f"the risk target of {promised}", "More iterations widen the margins."
    return f"{where}, {found}, which is above {above}. {only_c if row.is_through_c else remedy}"
