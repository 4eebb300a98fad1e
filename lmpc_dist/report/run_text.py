"""A run's figures as text, for the terminal and the report alike."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lmpc_dist import dimensions, tolerances
from lmpc_dist.api.bases import searches
from lmpc_dist.api.compare import allowed_shares
from lmpc_dist.api.results import Run, stored
from lmpc_dist.claim import sampled
from lmpc_dist.claim.risks import Conditions, named_signals
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning.comparison import LEARNED, LQG
from lmpc_dist.learning.method import Wording, method_class
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.problem import Problem
from lmpc_dist.registry import SOLVERS
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.evidence import PASSED, ShareOfTime, shares_of_time
from lmpc_dist.storage.summary import OPTIONAL_RISKS, Row
from lmpc_dist.text import duration, number, one_line, percent, point
from lmpc_dist.tube.residuals import read_boxes

# Shares of steps have no confidence interval, as a rare roll-out may hold any number of steps.
_SHARES_OF_STEPS = ("epsilon", "gamma", "residuals_outside")
_SIZES = ("variables", "rows")


def description(directory: RunDirectory) -> str:
    """The run's method and main settings, in one line."""
    problem, learning = directory.problem, directory.problem.learning
    solver, pruning = directory.manifest["solver"], directory.manifest["pruning"]
    chosen = " (chosen automatically)" if learning.solver == "auto" and solver in SOLVERS else ""
    parts = [
        f"{learning.method} learning",
        f"R = {learning.rollouts:,}" if learning.risk is None else f"risk target {learning.risk:g}",
    ]
    if problem.samples_margins:
        parts.insert(1, "sampled margins")
    if not searches(problem):
        parts += [f"N = {learning.horizon}", f"{solver} solver{chosen}"]
    elif "learning.max_variables" in directory.manifest["chosen"]:
        parts.append("the smallest basis")
    else:
        parts.append(f"at most {learning.max_variables} variables")
    if problem.is_compact:
        parts.append("thinned rows")
    if problem.reference is not None:
        parts.append(f"set-points of {named_signals(problem)}")
    if problem.measurement is not None:
        parts.append(f"{len(problem.setting('measurement.signals'))} sensor(s)")
    if pruning:
        parts.append(f"pruned to within {percent(pruning)}")
    if problem.task.simulator is not None:
        parts.append(f"on {problem.task.simulator.label}")
    if problem.disturbance.learn and not problem.samples_margins:
        parts.append("W learned")
    return ", ".join(parts)


def target(model: AnyModel) -> str | None:
    """The target and its input, unless all is 0. A transfer model's is given by its outputs."""
    scaling, outputs = model.scaling, model.outputs
    values, span, kind = scaling.target.state, scaling.state[: scaling.n].min(), ""
    if outputs is not None and scaling.layout.hides_states:
        sizes, kind = np.abs(outputs.rows).max(axis=1), "The outputs "
        values = np.where(np.abs(outputs.origin) > tolerances.ZERO * sizes, outputs.origin, 0)
        span = sizes.min()
    if not (values.any() or scaling.target.input.any()):
        return None
    held_by = point(scaling.target.input, scaling.input.min())
    return f"{kind}{point(values, span)}, which the input {held_by} holds"


def shown_start(row: Row) -> str:
    return point(row.vector("start_x"), row["reach"])


def cells(row: Row, problem: Problem) -> dict[str, str]:
    """The main figures of an iteration, by heading."""
    heading, where = "start", shown_start(row)
    if problem.system.sizes[0] > dimensions.START_SHOWN:
        heading, where = "reach", number(row["reach"])
    shown = {"j": str(row["iteration"])}
    if problem.task.start_keys:
        shown[heading] = "recorded" if row.is_logged else where
    shown |= {"cost mean": number(row["cost_mean"]), "max": number(row["cost_max"])}
    if problem.reference is None:  # else roll-outs do not follow the plan to the target
        shown["plan" if row.has_tails else "bound"] = number(row["cost_bound"])
    elif row.is_logged:  # and logs have no set-points to measure a cost from
        shown |= {"cost mean": "recorded", "max": "-"}
    if searches(problem):
        shown |= {name: f"{row[name]:,.0f}" if row.has(name) else "-" for name in _SIZES}
    elif row.has_tails:
        shown["tails"] = f"{row['tails']:,}"
    if problem.task.region is not None:
        shown["coverage"] = percent(row["coverage"])
    ending = {
        "broken": f"{row['violations'] + row['validation_violations']:,}",
        "time": duration(row["seconds"]),
    }
    if problem.samples_margins:
        return shown | _margin_cells(row, problem) | ending
    if problem.task.simulator is not None or problem.disturbance.learn:
        is_log = row.is_logged and row["steps"]
        share = row["outside_W"] / row["steps"] if is_log else row["residuals_outside"]
        shown["outside W"] = percent(share)
    return shown | {"epsilon": percent(row["epsilon"]), "gamma": percent(row["gamma"])} | ending


def _margin_cells(row: Row, problem: Problem) -> dict[str, str]:
    shown = {"room": percent(row["room_used"])}
    if problem.task.simulator is None:
        shown["risk bound"] = percent(row["risk_bound"])
    shown["passed"] = percent(row[PASSED])
    shares = shares_of_time(problem)
    return shown | {outside(it): percent(row.get(it.column, math.nan)) for it in shares}


def outside(share: ShareOfTime) -> str:
    """The heading of a share of the time."""
    return f"{one_line(share.signal)} outside"


def meaning_of_cells(problem: Problem) -> str:
    """What the columns of `cells` mean that only sampled margins have."""
    whose = "the margins take" if problem.task.simulator is None else "the next margins will take"
    return (
        f"Room is the most that {whose} of a limit. Passed is the share of validation roll-outs, "
        "or of logged spans, in which an error passed a margin."
    )


def wording_of(problem: Problem) -> Wording:
    """The method's wording. With a memory, gamma judges the stored plan's cost."""
    wording = method_class(problem).wording
    if not problem.needs_memory:
        return wording
    rises = "the plan's cost rises"
    gamma = rises if problem.reference is None else f"{rises} under one set-point"
    return replace(wording, gamma=gamma, gamma_in_short=gamma)


def risk_labels(problem: Problem, rows: Sequence[Row]) -> dict[str, str]:
    """The risks to show for these validations, by column. Optional ones need a figure in some."""
    wording, shares = wording_of(problem), shares_of_time(problem)
    leaves = "loses its safe plan" if problem.needs_memory else f"leaves {wording.region}"
    if only_c := bool(rows) and all(row.is_through_c for row in rows):
        leaves = "loses its safe status"
    labels = {
        "coverage": "coverage: a drawn start is feasible",
        "epsilon": f"epsilon: a step {leaves}",
        "gamma": f"gamma: {wording.gamma}",
        PASSED: "a roll-out passes a margin",
        "exit_probability": f"a roll-out {leaves}",
        "violation_probability": f"a roll-out breaks a {'hard ' * bool(shares)}constraint",
        **{it.column: f"share of the time that '{it.signal}' is outside" for it in shares},
        "residuals_outside": "a step's residual is outside W",
        "goal_exit_probability": "a roll-out leaves the goal set as it settles",
    }
    unused = {key for key in (*OPTIONAL_RISKS, PASSED) if not any(row.has(key) for row in rows)}
    if not any(map(shows_settling, rows)):
        unused.add("goal_exit_probability")
    if only_c or problem.samples_margins:  # whose plans may cost more at any step
        unused.add("gamma")
    return {key: label for key, label in labels.items() if key not in unused}


def shows_settling(row: Row) -> bool:
    """Whether settling is worth showing. On the run's own model the goal set is invariant."""
    has_settled = row.has("goal_exit_probability")  # which roll-outs of a fixed duration do not
    is_off_model = row.has("residuals_outside") or row.has_sampled_margins
    return has_settled and (row.is_later_validation or is_off_model)


def estimate(row: Row, risk: str) -> tuple[str, str]:
    """The figure and its interval; or a dash, and why there is none."""
    if row.has(risk):
        low, high = (percent(row[f"{risk}_{end}"]) for end in ("low", "high"))
        kind = "rough range" if risk in _SHARES_OF_STEPS else "95% interval"
        return percent(row[risk]), f"{kind} {low} to {high}"
    if risk == "gamma" and row.is_through_c:
        return "-", "the C gives no cost"
    if row["coverage"] == 0:
        return "-", "no start was feasible"
    if risk != "violation_probability" and not row.has("epsilon"):
        return "-", "no step could be checked"
    return "-", "the roll-outs ran out of steps"


def extents(run: Run, iteration: int) -> tuple[Array, Array]:
    """The lower and upper bounds of the W learned by then, each (n,), in the user's units."""
    scaling = stored(run).method.model.scaling
    units = scaling.state[: scaling.n]
    [box] = read_boxes(run.disturbance_set(iteration), units)
    lower, upper = box.set.bounds
    return lower * units, upper * units


def learned_set(run: Run, row: Row) -> str:
    lower, upper = map(_short, extents(run, row["iteration"]))
    return (
        f"The learned W lies between {lower} and {upper}. Under u = K x it uses "
        f"{percent(row['room_used'])} of the tightest limit."
    )


def logs(row: Row) -> str:
    text = (
        f"Iteration {row['iteration']} has learned from {row['closed_loop_rollouts']:,} logged "
        f"roll-out(s), with {row['steps']:,} steps."
    )
    if row.has_sampled_margins:
        tested = f" {sampled.passings(row, 'the margins until then')}" * row.has(PASSED)
        return f"{text}{tested} The margins now take up to {percent(row['room_used'])} of a limit."
    if not row.has_learned_W:
        return text
    share = percent(row["outside_W"] / row["steps"])
    return f"{text} {row['outside_W']:,} of those ({share}) lay outside the W before it."


def next_controller(run: Run) -> str:
    use = "is now what run.{}() gives, and what `lmpc validate` tests."
    use = use.format("loop" if run.problem.needs_memory else "controller")
    if not run.problem.task.start_keys:
        return f"The next controller {use}"
    starts = run.next_starts
    furthest = starts[np.linalg.norm(starts - run.target, axis=1).argmax()]
    reach = "starts at" if len(starts) == 1 else f"has {len(starts)} starts, the furthest at"
    where = point(furthest, math.dist(furthest, run.target))
    return f"The next controller {reach} {where}. It {use}"


def settled_offset(run: Run, row: Row) -> str:
    """The offset from the target at which a validation's roll-outs settled."""
    steps = Conditions.of(row, run.problem).settle_steps
    mean, worst = _short(row.vector("offset_x")), _short(row.vector("worst_offset_x"))
    return (
        f"{steps:,} steps after reaching the goal set, the state less the target is {mean} on "
        f"average, and at worst {worst} in size."
    )


def _short(values: list[float] | Array) -> str:
    return f"({', '.join(number(value, 3) for value in values)})"


def comparison_caption(rows: Sequence[Mapping[str, Any]]) -> str:
    row = rows[0]
    plant, linear = row["simulator"] or "the linear model", ""
    if any(other["controller"] == LQG for other in rows):
        linear = (
            " LQR and LQG have the learned one's weights and estimator, and aim at the same rests. "
            "LQG has integral action with anti-windup. LQR has none, so a steady load leaves it an "
            "offset."
        )
    if allowed_shares(row):
        linear += " Outside is a share of the time, and counts the rest of a broken roll-out too."
    return (
        f"Iteration {row['iteration']}'s controller and others, each on the same "
        f"{row['rollouts']:,} roll-outs of {row['steps']:,} steps on {plant}. A cost is the mean "
        "of those that kept the limits. Extra cost is over the learned one's, roll-out by "
        "roll-out where both kept the limits, with its 95% interval. The time is that of a step in "
        f"a batch.{linear}"
    )


def comparison_table(rows: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    sizes = {"horizon": "N", "variables": "variables"}
    sizes = {
        key: name for key, name in sizes.items() if any(_size(row, key) != "-" for row in rows)
    }
    shares = allowed_shares(rows[0])
    troubles = ["broken", "fallbacks", *map(outside, shares)]
    lines = [["controller", *sizes.values(), *troubles, "cost", "extra cost", "time"]]
    for row in rows:
        counts = [f"{row[name]:,}" for name in ("violations", "fallbacks")]
        counts += [percent(row[share.column]) for share in shares]
        microseconds = number(1e6 * row["step_seconds"], 2)
        figures = number(row["cost_mean"], 5), _extra_cost(row), f"{microseconds} us"
        lines.append([row["controller"], *(_size(row, key) for key in sizes), *counts, *figures])
    return lines


def _size(row: Mapping[str, Any], key: str) -> str:
    return number(row.get(key) or math.nan)


def _extra_cost(row: Mapping[str, Any]) -> str:
    if row["controller"] == LEARNED or math.isnan(row["extra_cost"]):
        return "-"
    value, low, high = (
        f"{round(100 * row[f'extra_cost{end}'], 3) + 0.0:+.3f}" for end in ("", "_low", "_high")
    )
    return f"{value}%" if math.isnan(row["extra_cost_low"]) else f"{value}% ({low} to {high})"
