"""What a user must be told about a run, from Python as on the terminal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmpc_dist.learning.method import CRAWLING, Wording
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.text import percent

_NO_CHECKED_STEP = (
    "No validation roll-out took a step from inside the safe set and outside the goal set, so "
    "epsilon, gamma and exit_probability have no figure"
)
_HIGH_GAMMA = 1 / 3  # the paper's own studies reach about a quarter
_TROUBLE = {
    "violations": "roll-out(s) broke a constraint. Such roll-outs never enter the safe set.",
    "unfinished": "roll-out(s) did not reach the goal set within learning.max_steps. Such "
    "roll-outs never enter the safe set.",
    "fallbacks": "control step(s) had no solution and used a fallback input.",
    "solver_failures": "solve(s) failed numerically, and a fallback took over.",
}


def early_end_notice(directory: RunDirectory) -> str | None:
    last = max(directory.iterations, default=0)
    if last >= directory.problem.learning.iterations or not directory.converged:
        return None
    return (
        f"The run ended early: iteration {last} learned nothing new, so later ones would repeat it."
    )


def notices(directory: RunDirectory) -> list[str]:
    """What is no trouble, but not what the problem asked for either."""
    return [
        text for text in (directory.manifest.get("reason"), early_end_notice(directory)) if text
    ]


def troubles(counts: Mapping[str, Any]) -> list[str]:
    """`counts` has columns of the summary, each with one number or many."""
    found = []
    for name, text in _TROUBLE.items():
        totals = {
            phase: int(np.sum(counts.get(key, 0)))
            for phase, key in (("learning", name), ("validation", f"validation_{name}"))
        }
        if parts := [f"{total:,} {phase}" for phase, total in totals.items() if total]:
            found.append(f"{' and '.join(parts)} {text}")
    return found


def run_warnings(summary: pd.DataFrame, wording: Wording) -> list[str]:
    """`summary` is a run's, or the rows of a sweep's cells."""
    last = summary.drop_duplicates("cell", keep="last") if "cell" in summary else summary.tail(1)
    return [
        *troubles(summary),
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
            "The disturbance set is not within the W that the controller was learned for, so no "
            "certificate or guarantee applies. To cover it, run again with that disturbance.set."
        )
    elif row["gamma"] > _HIGH_GAMMA:
        found.append(_meaning_of_gamma(row["gamma"]))
    return found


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
    rows = summary[summary[failures].any(axis=1) & (summary["solver"] != "data")]
    if len(rows):
        yield (
            f"To see a roll-out that failed in {_iterations(rows)}, take its number from "
            "run.failed_rollouts(j) and pass it to run.replay. Both take validation=True."
        )


def _failed_certificates(summary: pd.DataFrame, wording: Wording) -> Iterator[str]:
    failed = summary[summary["bellman_residual"].notna() & ~summary["certified"].astype(bool)]
    if len(failed):
        sentence = (
            f"Not certified: the check failed in {_iterations(failed)}, with a "
            f"{wording.certificate} of up to {failed['bellman_residual'].max():.3g}."
        )
        yield f"{sentence} {wording.certificate_remedy}".strip()
