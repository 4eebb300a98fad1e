"""A run's figures as text, for the terminal and the report alike."""

from collections.abc import Sequence

from lmpc_dist import dimensions
from lmpc_dist.learning.method import Wording
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.problem.problem import Problem
from lmpc_dist.registry import SOLVERS
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.summary import OPTIONAL_RISKS, Row
from lmpc_dist.text import duration, number, percent, point

# Shares of steps have no confidence interval, as a rare roll-out may hold any number of steps.
_SHARES_OF_STEPS = ("epsilon", "gamma", "residuals_outside")


def description(directory: RunDirectory) -> str:
    """The run's method and main settings, in one line."""
    problem, learning = directory.problem, directory.problem.learning
    solver, pruning = directory.manifest["solver"], directory.manifest["pruning"]
    chosen = " (chosen automatically)" if learning.solver == "auto" and solver in SOLVERS else ""
    parts = [
        f"{learning.method} learning",
        f"R = {learning.rollouts:,}" if learning.risk is None else f"risk target {learning.risk:g}",
        f"N = {learning.horizon}",
        f"{solver} solver{chosen}",
    ]
    if pruning:
        parts.append(f"pruned to within {percent(pruning)}")
    if problem.task.simulator is not None:
        parts.append(f"on {problem.task.simulator.label}")
    if problem.disturbance.learn:
        parts.append("W learned")
    return ", ".join(parts)


def target(scaling: Scaling) -> str:
    state = point(scaling.target.state, scaling.state[: scaling.n].min())
    return f"{state}, which the input {point(scaling.target.input, scaling.input.min())} holds"


def shown_start(row: Row) -> str:
    return point(row.vector("start_x"), row["reach"])


def cells(row: Row, problem: Problem) -> dict[str, str]:
    """The main figures of an iteration, by heading."""
    heading, where = "start", shown_start(row)
    if problem.system.sizes[0] > dimensions.START_SHOWN:
        heading, where = "reach", number(row["reach"])
    shown = {
        "j": str(row["iteration"]),
        heading: "recorded" if row.is_logged else where,
        "cost mean": number(row["cost_mean"]),
        "max": number(row["cost_max"]),
        "plan" if row.has_tails else "bound": number(row["cost_bound"]),
    }
    if row.has_tails:
        shown["tails"] = f"{row['tails']:,}"
    if problem.task.region is not None:
        shown["coverage"] = percent(row["coverage"])
    if problem.task.simulator is not None or problem.disturbance.learn:
        is_log = row.is_logged and row["steps"]
        share = row["outside_W"] / row["steps"] if is_log else row["residuals_outside"]
        shown["outside W"] = percent(share)
    return shown | {
        "epsilon": percent(row["epsilon"]),
        "gamma": percent(row["gamma"]),
        "broken": f"{row['violations'] + row['validation_violations']:,}",
        "time": duration(row["seconds"]),
    }


def risk_labels(wording: Wording, rows: Sequence[Row]) -> dict[str, str]:
    """The risks to show for these validations, by column. Optional ones need a figure in some."""
    labels = {
        "coverage": "coverage: a drawn start is feasible",
        "epsilon": f"epsilon: a step leaves {wording.region}",
        "gamma": f"gamma: {wording.gamma}",
        "exit_probability": f"a roll-out leaves {wording.region}",
        "violation_probability": "a roll-out breaks a constraint",
        "residuals_outside": "a step's residual is outside W",
        "goal_exit_probability": "a roll-out leaves the goal set as it settles",
    }
    unused = {key for key in OPTIONAL_RISKS if not any(row.has(key) for row in rows)}
    if not any(map(shows_settling, rows)):
        unused.add("goal_exit_probability")
    return {key: label for key, label in labels.items() if key not in unused}


def shows_settling(row: Row) -> bool:
    """Whether settling is worth showing. On the run's own model the goal set is invariant."""
    return row.is_later_validation or row.has("residuals_outside")


def estimate(row: Row, risk: str) -> tuple[str, str]:
    """The figure and its interval; or a dash, and why there is none."""
    if row.has(risk):
        low, high = (percent(row[f"{risk}_{end}"]) for end in ("low", "high"))
        kind = "rough range" if risk in _SHARES_OF_STEPS else "95% interval"
        return percent(row[risk]), f"{kind} {low} to {high}"
    if row["coverage"] == 0:
        return "-", "no start was feasible"
    if risk != "violation_probability" and not row.has("epsilon"):
        return "-", "no step could be checked"
    return "-", "the roll-outs ran out of steps"
