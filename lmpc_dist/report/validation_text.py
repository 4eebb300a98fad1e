"""All the figures of one validation in words, for the terminal and the report alike."""

from collections.abc import Iterator

from lmpc_dist.claim.risks import Conditions, effort_of_code
from lmpc_dist.claim.words import named_code
from lmpc_dist.learning.method import method_class
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.evidence import PASSED, shares_of_time
from lmpc_dist.storage.summary import OPTIONAL_RISKS, Row
from lmpc_dist.text import percent, point

# Shares of steps have no confidence interval, as a rare roll-out may hold any number of steps.
_SHARES_OF_STEPS = ("epsilon", "gamma", "residuals_outside")


def figures(row: Row, problem: Problem) -> tuple[str, list[tuple[str, str]]]:
    """A sentence on what ran, and each figure by its label."""
    ran = f"Iteration {row['iteration']}" + (f", as {named_code(row)}" if row.is_through_c else "")
    title = f"{ran}, in {row['validation']:,} validation roll-outs {Conditions.of(row, problem)}:"
    return title, list(_figures(row, problem))


def _figures(row: Row, problem: Problem) -> Iterator[tuple[str, str]]:
    wording, shares = method_class(problem).wording, shares_of_time(problem)
    leaves, gamma = f"leaves {wording.region}", wording.gamma
    if problem.needs_memory:  # then gamma judges the stored plan's cost
        leaves = "loses its safe plan"
        gamma = "the plan's cost rises" + " under one set-point" * (problem.reference is not None)
    if row.is_through_c:
        leaves = "loses its safe status"
    labels = {
        "coverage": "coverage: a drawn start is feasible",
        "epsilon": f"epsilon: a step {leaves}",
        "gamma": f"gamma: {gamma}",
        PASSED: "a roll-out passes a margin",
        "exit_probability": f"a roll-out {leaves}",
        "violation_probability": f"a roll-out breaks a {'hard ' * bool(shares)}constraint",
        **{it.column: f"share of the time that '{it.signal}' is outside" for it in shares},
        "residuals_outside": "a step's residual is outside W",
        "goal_exit_probability": "a roll-out leaves the goal set as it settles",
    }
    unused = {key for key in (*OPTIONAL_RISKS, PASSED) if not row.has(key)}
    if row.is_through_c or problem.samples_margins:  # with no cost, or one that may rise
        unused.add("gamma")
    yield from ((label, _estimate(row, key)) for key, label in labels.items() if key not in unused)
    if row.has("offset_x1"):
        yield "the last state less the target, on average", point(row.vector("offset_x"))
        yield "and at worst, in size", point(row.vector("worst_offset_x"))
    if row.is_through_c:
        yield "effort", effort_of_code(row)


def _estimate(row: Row, risk: str) -> str:
    """The figure and its interval; or a dash, and why there is none."""
    if row.has(risk):
        low, high = (percent(row[f"{risk}_{end}"]) for end in ("low", "high"))
        kind = "rough range" if risk in _SHARES_OF_STEPS else "95% interval"
        return f"{percent(row[risk])} ({kind} {low} to {high})"
    if row["coverage"] == 0:
        return "- (no start was feasible)"
    if risk != "violation_probability" and not row.has("epsilon"):
        return "- (no step could be checked)"
    return "- (the roll-outs ran out of steps)"
