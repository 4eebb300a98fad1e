"""What sampled margins claim: a bound on the linear model, and elsewhere only an estimate."""

from collections.abc import Iterator
from itertools import pairwise

from lmpc_dist import tolerances
from lmpc_dist.claim import words
from lmpc_dist.claim.risks import largest_error
from lmpc_dist.claim.words import OF_TIME, Statement, with_interval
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


def verdict(evidence: Evidence, iteration: int) -> Statement:
    if (bound := standing_bound(evidence, iteration)) is None:
        doubt, detail = _doubt(evidence, iteration)
        return Statement(f"Estimated, and NOT certified, since {doubt}.", detail)
    return Statement(
        "A bounded risk, and no certificate: on these premises, the chance that an error passes a "
        f"margin within the span is at most {percent(bound)}, with 95% confidence.",
        "Until one does, the controller has a safe plan and breaks no "
        f"{words.a_limit(evidence.problem).removeprefix('a ')}. That confidence is over the R = "
        f"{evidence.margins_row(iteration)['rollouts']:,} roll-outs of the model's errors that the "
        "margins come from.",
    )


def estimated_from(evidence: Evidence, iteration: int) -> list[str]:
    """What has shown the errors that a controller's margins cover. The model's own have nothing."""
    problem = evidence.problem
    earlier = [it for it in evidence.stored_rows if it["iteration"] < iteration]
    is_simulated = problem.task.simulator is not None
    is_identified = problem.system.identified is not None
    sources = {
        "the simulator": is_simulated and any(not it.is_logged for it in earlier),
        "the identified model's held-back logs": is_identified,
        "logs": sum(it.is_logged for it in earlier) > is_identified,
    }
    return [name for name, applies in sources.items() if applies]


def _doubt(evidence: Evidence, iteration: int) -> tuple[str, str]:
    row = evidence.margins_row(iteration)
    if row.has("risk_bound"):
        if evidence.withdraws_risk(iteration):
            return (
                f"the evidence against it withdraws its bound of {percent(row['risk_bound'])}",
                "",
            )
        return "the check of its QP failed, on which its bound rests", ""
    problem, shown_by = evidence.problem, " and ".join(estimated_from(evidence, iteration))
    is_simulated = problem.task.simulator is not None
    is_identified = problem.system.identified is not None
    measure = "validation" if is_simulated else "further logs"
    detail = f"Their risk has no bound, and only {measure} can measure it."
    if is_identified and not is_simulated:
        detail += " Roll-outs on the model cannot show what the logs missed."
    if not shown_by:
        return (
            "its margins are the linear model's, which are only a first guess for the simulator",
            detail,
        )
    if not (is_simulated or problem.disturbance.learn):
        detail = f"They are the model's own where those are wider. {detail}"
    largest = f"the largest errors seen in {shown_by}, plus {percent(WIDENING - 1)}"
    return f"its margins are estimates: {largest}", detail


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
        excess, logs = (
            before["held_out_window"] - 1,
            words.named_logs(iteration - 1, evidence.problem),
        )
        fate = f"been passed there, by up to {percent(excess)}" if excess > 0 else "held there too"
        yield f"Margins learned without the last {percent(HELD_OUT)} of {logs} would have {fate}."
    for earlier, row in pairwise(rows.values()):
        # Logs test the margins of the last simulated controller, or else of the one after logs.
        tested = earlier["iteration"] + earlier.is_logged
        if row.is_logged and row.has(PASSED) and tested == iteration:
            yield f"In the logs of iteration {row['iteration']}, {passings(row, 'its margins')}"


def passings(row: Row, margins: str) -> str:
    """What logs did to the `margins` that were in force."""
    passed = f"{percent(row[PASSED])} of the logged spans passed {margins}"
    return f"{passed}. {largest_error(row)}"


def described(excess: Excess) -> str:
    row, promised = excess.row, percent(excess.promised)
    where = f"In {words.named_validation(row)}"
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
