"""A run's figures as text, for the terminal and the report alike."""

import math
from collections.abc import Mapping
from typing import Any

from lmpc_dist import dimensions
from lmpc_dist.learning.method import Wording
from lmpc_dist.registry import SOLVERS
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.text import duration, number, percent, point


def description(directory: RunDirectory) -> str:
    learning = directory.problem.learning
    solver = directory.manifest.get("solver")
    chosen = " (chosen automatically)" if learning.solver == "auto" and solver in SOLVERS else ""
    return (
        f"{learning.method} learning, R = {learning.rollouts:,}, N = {learning.horizon}, "
        f"{solver} solver{chosen}"
    )


def risk_labels(wording: Wording) -> dict[str, str]:
    """By column of the summary."""
    return {
        "epsilon": f"epsilon: a step leaves {wording.region}",
        "gamma": f"gamma: {wording.gamma}",
        "exit_probability": f"a roll-out leaves {wording.region}",
        "violation_probability": "a roll-out breaks a constraint",
    }


def start(row: Mapping[str, Any]) -> list[float]:
    return [value for key, value in row.items() if key.startswith("start_x")]


def has_figure(row: Mapping[str, Any], risk: str) -> bool:
    """Older runs stored an exit_probability of 0 where no step was checked."""
    unchecked = risk == "exit_probability" and math.isnan(row["epsilon"])
    return not unchecked and not math.isnan(row[risk])


def estimate(row: Mapping[str, Any], risk: str) -> tuple[str, str]:
    """The figure and its interval; or a dash, and why there is none."""
    if has_figure(row, risk):
        low, high = (percent(row[f"{risk}_{end}"]) for end in ("low", "high"))
        return percent(row[risk]), f"{low} to {high}"
    if risk != "violation_probability" and math.isnan(row["epsilon"]):
        return "-", "no step could be checked"
    return "-", "the roll-outs ran out of steps"


def says_something(bound: float) -> bool:
    """Whether an upper bound on a chance prints as less than 100%."""
    return bound < 1 and percent(bound) != percent(1)


def reach(row: Mapping[str, Any]) -> float:
    """The start's distance from the origin."""
    return math.hypot(*start(row))


def cells(row: Mapping[str, Any]) -> dict[str, str]:
    """The main figures of a row, by heading."""
    heading, where = "start", point(start(row))
    if len(start(row)) > dimensions.START_SHOWN:
        heading, where = "reach", number(reach(row))
    planned = {"bound": number(row["cost_bound"])}
    if not math.isnan(row["tails"]):  # then it is the cost of an undisturbed plan, and no bound
        planned = {"plan": number(row["cost_bound"]), "tails": f"{row['tails']:,}"}
    return {
        "j": str(row["iteration"]),
        heading: "recorded" if row["solver"] == "data" else where,
        "cost mean": number(row["cost_mean"]),
        "max": number(row["cost_max"]),
        **planned,
        "epsilon": percent(row["epsilon"]),
        "gamma": percent(row["gamma"]),
        "broken": f"{row['violations'] + row['validation_violations']:,}",
        "time": duration(row["seconds"]),
    }
