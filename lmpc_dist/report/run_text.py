"""A run's figures as text, for the terminal and the report alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from lmpc_dist import dimensions
from lmpc_dist.claim.risks import is_later
from lmpc_dist.learning.method import Wording
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.problem.problem import Problem
from lmpc_dist.registry import RECORDED, SOLVERS
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.text import duration, number, percent, point

OPTIONAL = ("coverage", "residuals_outside", "goal_exit_probability")
# Shares of steps have no confidence interval, as a rare roll-out may hold any number of steps.
_SHARES_OF_STEPS = ("epsilon", "gamma", "residuals_outside")


def description(directory: RunDirectory) -> str:
    learning = directory.problem.learning
    solver = directory.manifest.get("solver")
    chosen = " (chosen automatically)" if learning.solver == "auto" and solver in SOLVERS else ""
    count = (
        f"R = {learning.rollouts:,}" if learning.risk is None else f"risk target {learning.risk:g}"
    )
    parts = [
        f"{learning.method} learning",
        count,
        f"N = {learning.horizon}",
        f"{solver} solver{chosen}",
    ]
    if pruning := directory.manifest.get("pruning"):
        parts.append(f"pruned to within {percent(pruning)}")
    if (simulator := directory.problem.task.simulator) is not None:
        parts.append(f"on {simulator.label}")
    if directory.problem.disturbance.learn:
        parts.append("W learned")
    return ", ".join(parts)


def risk_labels(wording: Wording, rows: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """By column of the summary. Some are shown only if any of these validations has a figure."""
    labels = {
        "coverage": "coverage: a drawn start is feasible",
        "epsilon": f"epsilon: a step leaves {wording.region}",
        "gamma": f"gamma: {wording.gamma}",
        "exit_probability": f"a roll-out leaves {wording.region}",
        "violation_probability": "a roll-out breaks a constraint",
        "residuals_outside": "a step's residual is outside W",
        "goal_exit_probability": "a roll-out leaves the goal set as it settles",
    }
    unused = {key for key in OPTIONAL if all(math.isnan(row.get(key, math.nan)) for row in rows)}
    if not any(map(shows_settling, rows)):
        unused.add("goal_exit_probability")
    return {key: label for key, label in labels.items() if key not in unused}


def shows_settling(row: Mapping[str, Any]) -> bool:
    """On the model itself O is invariant, so a run's own validation has little to say of it."""
    return is_later(row) or not math.isnan(row["residuals_outside"])


def target(scaling: Scaling) -> str:
    state = point(scaling.target.state, scaling.state[: scaling.n].min())
    return f"{state}, which the input {point(scaling.target.input, scaling.input.min())} holds"


def start(row: Mapping[str, Any]) -> list[float]:
    return [value for key, value in row.items() if key.startswith("start_x")]


def shown_start(row: Mapping[str, Any]) -> str:
    return point(start(row), row["reach"])


def has_figure(row: Mapping[str, Any], risk: str) -> bool:
    """Older runs stored an exit_probability of 0 where no step was checked."""
    unchecked = risk == "exit_probability" and math.isnan(row["epsilon"])
    return not unchecked and not math.isnan(row[risk])


def estimate(row: Mapping[str, Any], risk: str) -> tuple[str, str]:
    """The figure and its interval; or a dash, and why there is none."""
    if has_figure(row, risk):
        low, high = (percent(row[f"{risk}_{end}"]) for end in ("low", "high"))
        kind = "rough range" if risk in _SHARES_OF_STEPS else "95% interval"
        return percent(row[risk]), f"{kind} {low} to {high}"
    if row.get("coverage") == 0:
        return "-", "no start was feasible"
    if risk != "violation_probability" and math.isnan(row["epsilon"]):
        return "-", "no step could be checked"
    return "-", "the roll-outs ran out of steps"


def cells(row: Mapping[str, Any], problem: Problem) -> dict[str, str]:
    """The main figures of a row, by heading."""
    heading, where = "start", shown_start(row)
    if len(start(row)) > dimensions.START_SHOWN:
        heading, where = "reach", number(row["reach"])
    planned = {"bound": number(row["cost_bound"])}
    if not math.isnan(row["tails"]):  # then it is the cost of an undisturbed plan, and no bound
        planned = {"plan": number(row["cost_bound"]), "tails": f"{row['tails']:,}"}
    optional = {}
    if problem.task.region is not None:
        optional["coverage"] = percent(row["coverage"])
    if problem.task.simulator is not None or problem.disturbance.learn:
        is_log = row["solver"] == RECORDED and row["steps"]
        optional["outside W"] = percent(
            row["outside_W"] / row["steps"] if is_log else row["residuals_outside"]
        )
    return {
        "j": str(row["iteration"]),
        heading: "recorded" if row["solver"] == RECORDED else where,
        "cost mean": number(row["cost_mean"]),
        "max": number(row["cost_max"]),
        **planned,
        **optional,
        "epsilon": percent(row["epsilon"]),
        "gamma": percent(row["gamma"]),
        "broken": f"{row['violations'] + row['validation_violations']:,}",
        "time": duration(row["seconds"]),
    }
