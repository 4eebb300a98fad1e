"""What a user must be told about a run, from Python as on the terminal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmpc_dist import tolerances
from lmpc_dist.learning.method import CRAWLING, Wording
from lmpc_dist.registry import RECORDED
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.text import percent

_NO_CHECKED_STEP = (
    "No validation roll-out took a step from inside the safe set and outside the goal set, so "
    "epsilon, gamma and exit_probability have no figure"
)
_HIGH_GAMMA = 1 / 3  # the paper's own studies reach about a quarter
_PHASES = {"learning": "", "logged": "logged_", "validation": "validation_"}  # columns' prefixes
_TROUBLE = {
    "violations": "roll-out(s) broke a constraint. Such roll-outs never enter the safe set.",
    "unfinished": "roll-out(s) did not reach the goal set within learning.max_steps. Such "
    "roll-outs never enter the safe set.",
    "fallbacks": "control step(s) had no solution and used a fallback input.",
    "solver_failures": "solve(s) failed numerically, and a fallback took over.",
}


def ending_notice(directory: RunDirectory) -> str | None:
    """Where tube learning has needed fewer iterations than the problem gives, or needs more."""
    problem, last = directory.problem, max(directory.iterations, default=0)
    if last < problem.learning.iterations:
        early = (
            f"The run ended early: iteration {last} learned nothing that later ones would gain by."
        )
        return early if directory.converged else None
    row = directory.iteration(last).row()
    can_converge = not (
        math.isnan(row["tails"]) or row["solver"] == RECORDED or row["room_used"] > 0
    )
    if can_converge and not row["converged"]:
        return f"Iteration {last} was still gaining. More --iterations would gain reach or cost."
    return None


def notices(directory: RunDirectory) -> list[str]:
    """What is no trouble, but not what the problem asked for either."""
    reason = directory.manifest.get("reason")
    return ([reason] if reason else []) + closing_notices(directory)


def closing_notices(directory: RunDirectory) -> list[str]:
    """Those that a run's heading has not given already."""
    texts = ending_notice(directory), source_of_W(directory), replaced_solver(directory)
    return [text for text in texts if text]


def replaced_solver(directory: RunDirectory) -> str | None:
    if directory.manifest.get("build_budget") is None:
        return None
    summary = directory.summary()
    replaced = summary[summary["solver"] == "lp"]
    if replaced.empty:
        return None
    return (
        f"In {_iterations(replaced)} the explicit controller was too large or defeated Qhull, so "
        "the slower lp solver took over."
    )


def source_of_W(directory: RunDirectory) -> str | None:
    """Where W is learned with no simulator, roll-outs show less than they seem to."""
    problem = directory.problem
    if not problem.disturbance.learn or problem.task.simulator is not None:
        return None
    if any(row["solver"] == RECORDED for row in directory.rows()):
        return (
            "W is learned from logs. With no simulator, roll-outs draw from that W itself, so they "
            "cannot show what the logs missed. Only fresh logs can."
        )
    return (
        "W is still the guess in disturbance.set, as there is nothing to learn it from. Give "
        "task.simulator or task.data, or add logs with `lmpc learn`."
    )


def troubles(counts: Mapping[str, Any]) -> list[str]:
    """`counts` has columns of the summary, each with one number or many."""
    found = []
    for name, text in _TROUBLE.items():
        totals = {
            phase: int(np.sum(counts.get(f"{key}{name}", 0))) for phase, key in _PHASES.items()
        }
        if parts := [f"{total:,} {phase}" for phase, total in totals.items() if total]:
            found.append(f"{' and '.join(parts)} {text}")
    return found


def run_warnings(summary: pd.DataFrame, wording: Wording) -> list[str]:
    """Besides what a claim says. `summary` is a run's, or the rows of a sweep's cells."""
    last = summary.drop_duplicates("cell", keep="last") if "cell" in summary else summary.tail(1)
    is_logged = summary["solver"] == RECORDED
    # Tube learning has a use for logs that never reach the goal set.
    logs = summary[is_logged & summary["tails"].isna()].add_prefix(_PHASES["logged"])
    return [
        *troubles({**summary[~is_logged], **logs}),
        *_missed_target(last),
        *_dropped_points(summary),
        *_infeasible_starts(summary),
        *_missing_risks(summary),
        *_uncovered(last["coverage"].min()),
        *_high_gamma(last),
        *_slow_exploration(last),
        *_out_of_range(summary),
        *_failed_rollouts(summary),
        *_failed_certificates(summary, wording),
    ]


def validation_warnings(row: Mapping[str, Any]) -> list[str]:
    """For a later validation."""
    found = [*troubles(row), *_uncovered(row.get("coverage", math.nan))]
    if math.isnan(row["epsilon"]) and row.get("coverage") != 0:
        found.append(f"{_NO_CHECKED_STEP}.")
    if row.get("beyond_W") is True:  # older validations lack the key
        found.append(
            "The disturbance set is not within the W that the controller was learned for. To cover "
            "it, run again with that disturbance.set."
        )
    elif row["gamma"] > _HIGH_GAMMA:
        found.append(_meaning_of_gamma(row["gamma"]))
    return found


def _missed_target(last: pd.DataFrame) -> Iterator[str]:
    rows = last[last["risk_met"].eq(False)]
    if len(rows):
        causes = ["violations", "unfinished", "validation_violations", "validation_unfinished"]
        cause = "no number of roll-outs within the limit would do"
        if (rows["coverage"] < 1).any():
            cause = "infeasible starts count as broken"
        if rows["withdrawn"].any():
            cause = "other evidence stands against it"
        if rows[causes].any(axis=None):
            cause = "roll-outs broke a constraint or ran out of steps"
        yield f"The risk target was not shown in {_iterations(rows)}: {cause}."


def _iterations(rows: pd.DataFrame) -> str:
    return f"iteration(s) {', '.join(f'{j:g}' for j in sorted(rows['iteration'].unique()))}"


def _dropped_points(summary: pd.DataFrame) -> Iterator[str]:
    rows = summary[summary["dropped_vertices"] > 0]
    if rows.empty:
        return
    dropped, failed = int(rows["dropped_vertices"].sum()), rows[rows["solver_failures"] > 0]
    effect = "which can only shrink the safe set and raise values"
    if failed.empty:
        yield (
            f"{dropped:,} point(s) were left out of Q to meet its budget, {effect}. Raise "
            "learning.max_vertices to keep more."
        )
    else:
        yield (
            f"{dropped:,} point(s) were left out of Q, {effect}. A solve failed in "
            f"{_iterations(failed)}, and when Qhull fails on Q, points are dropped until it "
            "succeeds. A larger budget does not prevent that; a smaller learning.max_vertices "
            "gives Qhull a simpler hull."
        )


def _infeasible_starts(summary: pd.DataFrame) -> Iterator[str]:
    rows = summary[summary["cost_bound"] == np.inf]
    if len(rows):
        yield (
            f"cost_bound is infinite in {_iterations(rows)}: no plan from the start reaches the "
            "safe set under every disturbance, so its roll-outs began with a fallback input, "
            "which guarantees nothing. Use a longer learning.horizon. More roll-outs seldom help."
        )


def _missing_risks(summary: pd.DataFrame) -> Iterator[str]:
    """A coverage of 0 is cause enough, and has its own warning if it lasts."""
    rows = summary[(summary["validation"] > 0) & summary["epsilon"].isna()]
    rows = rows[rows["coverage"] != 0]
    at_goal = rows["steps"] == 0
    none_finished = rows["violations"] + rows["unfinished"] == rows["rollouts"]
    for chosen, cause in (
        (at_goal, " The start is in the goal set already."),
        (none_finished, " No learning roll-out reached the goal set, so none joined the safe set."),
        (~at_goal & ~none_finished, ""),
    ):
        if chosen.any():
            yield f"{_NO_CHECKED_STEP} in {_iterations(rows[chosen])}.{cause}"


def _uncovered(coverage: float) -> Iterator[str]:
    if coverage < 1:
        yield (
            f"The controller has no safe input at {percent(1 - coverage)} of the starts drawn from "
            "the region, so those were not rolled out. More iterations or a longer horizon may "
            "reach them, unless no controller can keep the limits from there."
        )


def _meaning_of_gamma(gamma: float) -> str:
    return (
        f"gamma is {percent(gamma)}: at that share of steps Q falls by less than the step costs, "
        "so Q need not bound the cost. It does not measure broken constraints."
    )


def _high_gamma(last: pd.DataFrame) -> Iterator[str]:
    """A method with a certificate has the warning that it failed instead."""
    gamma = last["gamma"][last["bellman_residual"].isna()].max()
    if gamma > _HIGH_GAMMA:
        yield (
            f"{_meaning_of_gamma(gamma)} More learning.rollouts can lower it, but not to 0. For "
            'that use method = "certified" with one or two states, or "tube" with a quadratic cost.'
        )


def _slow_exploration(last: pd.DataFrame) -> Iterator[str]:
    if last["stalled"].any():
        yield (
            "Exploration stalled: a start has stopped moving outwards, and a longer horizon "
            "would take it further."
        )
    if last["crawling"].any():
        yield CRAWLING


def _out_of_range(summary: pd.DataFrame) -> Iterator[str]:
    rows = summary[summary["out_of_range"].eq(True)]
    if len(rows):
        yield (
            f"In {_iterations(rows)} the start stops at the end of lmpc_dist's numerical range, "
            "not at a limit of the problem: starts further out are feasible too. To learn from one "
            "of them, give it as task.start."
        )


def _failed_rollouts(summary: pd.DataFrame) -> Iterator[str]:
    failures = ["violations", "unfinished", "validation_violations", "validation_unfinished"]
    rows = summary[summary[failures].any(axis=1) & (summary["solver"] != RECORDED)]
    if len(rows):
        yield (
            f"To see a roll-out that failed in {_iterations(rows)}, take its number from "
            "run.failed_rollouts(j) and pass it to run.replay. Both take validation=True."
        )


def _failed_certificates(summary: pd.DataFrame, wording: Wording) -> Iterator[str]:
    """A learned W, or evidence against it, voids a certificate whatever its check found."""
    is_void = summary[["left_W", "withdrawn"]].any(axis=1) | summary["room_used"].notna()
    is_unsound = summary["tails"].notna() & (summary["bellman_residual"] > tolerances.CERTIFICATE)
    has_none = summary["bellman_residual"].notna() & ~summary["certified"].astype(bool)
    failed = summary[is_unsound | (has_none & ~is_void)]
    if len(failed):
        sentence = (
            f"The certificate's check failed in {_iterations(failed)}, with a "
            f"{wording.certificate} of up to {failed['bellman_residual'].max():.3g}."
        )
        yield f"{sentence} {wording.certificate_remedy}".strip()
