"""What the roll-outs of one controller measured, and under which conditions, in words."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmpc_dist import dimensions
from lmpc_dist.learning.method import Wording
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.evidence import (
    PASSED,
    is_under_own_conditions,
    shares_of_time,
    simulator_label,
)
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import exactly, number, percent, point

_DRAWN = {
    "uniform": "drawn uniformly from",
    "vertices": "at the vertices of",
    "truncated-normal": "drawn from a normal distribution within",
    "custom": "drawn by a sampler from",
}
OF_TIME = " of the time"
_OTHER_CONDITIONS = "The bound does not speak of these conditions."


def own_risk(row: Row, problem: Problem, wording: Wording) -> Iterator[str]:
    """The sentences on what an iteration's learning roll-outs and its validation measured."""
    if row["validation"]:
        yield from validated_risk(row, problem, wording)
    else:
        yield "No validation was run. `lmpc validate` adds one."
    if row["violations"] or row["fallbacks"]:
        yield (
            f"On {named_plant(simulator_label(problem))}, {row['violations']:,} of "
            f"{row['closed_loop_rollouts']:,} learning roll-outs broke {a_limit(problem)}, and "
            f"{row['fallbacks']:,} step(s) took a best effort."
        )
    if _is_informative(row["hull_risk_bound"]):
        whose = f" from any of the {row['starts']} starts" if row["starts"] > 1 else ""
        yield (
            f"With 95% confidence, under {percent(row['hull_risk_bound'])} of new roll-outs{whose} "
            "on the run's own plant leave the per-step hulls on their way to the goal set."
        )
    if row["following"] > 0:
        yield f"{percent(row['following'])} of the iteration's steps followed the stored plan."
    if row.has("risk_met"):
        yield _risk_target(row, problem)


def validated_risk(row: Row, problem: Problem, wording: Wording) -> Iterator[str]:
    """The sentences on what a validation measured, whether an iteration's own or a later one."""
    yield (
        f"In {named_validation(row)}, {row['validation_violations']:,} of {_rolled_out(row):,} "
        f"roll-outs broke {a_limit(problem)}, {Conditions.of(row, problem)}."
    )
    if _is_informative(bound := row["violation_probability_high"]):
        yield f"With 95% confidence, the chance of that is at most {percent(bound)}."
    elif not row["validation_violations"]:
        yield "That puts no bound on the chance of it."
    if row.has(PASSED):
        yield (
            f"{round(row[PASSED] * _rolled_out(row)):,} passed a margin, which is "
            f"{with_interval(row, PASSED)}. {largest_error(row)}"
        )
    if row.has("risk_bound") and not is_under_own_conditions(row):
        yield _OTHER_CONDITIONS
    if row.is_later_validation:
        for share in shares_of_time(problem):
            yield f"'{share.signal}' was outside for {with_interval(row, share.column, OF_TIME)}."
    if row["coverage"] < 1:
        yield (
            f"Only {percent(row['coverage'])} of the starts drawn were feasible and rolled out, "
            "and the bound counts the others as broken."
        )
    if unfinished := row["validation_unfinished"]:
        yield f"{unfinished:,} ran out of steps, and the bound counts them as broken."
    if fallbacks := row["validation_fallbacks"]:
        yield f"{fallbacks:,} step(s) took a best effort."
    if row.is_through_c:
        yield effort_of_code(row)
    elif row.is_later_validation and row.get("following", 0) > 0:
        yield f"{percent(row['following'])} of the steps followed the stored plan."
    if row["validation_outside_W"]:
        yield f"{percent(row['residuals_outside'])} of the residuals lay outside W."
    if row["certified"] and wording.certified_validation and not row.is_through_c:
        yield wording.certified_validation


def named_validation(row: Row) -> str:
    name = (
        f"a later validation with seed {row['seed']}" if row.is_later_validation else "validation"
    )
    return f"{name} through {named_code(row)}" if row.is_through_c else name


def a_limit(problem: Problem) -> str:
    """What a broken roll-out broke. A limit with a share of the time ends none."""
    return "a hard limit" if problem.constraints.share_of_time else "a limit"


def with_interval(row: Mapping[str, Any], column: str, of: str = "") -> str:
    share, low, high = (percent(row[f"{column}{end}"]) for end in ("", "_low", "_high"))
    return f"{share}{of} (95% interval {low} to {high})"


def largest_error(row: Row) -> str:
    return f"The largest error of a prediction was {percent(row['worst_window'])} of its margin."


def _rolled_out(row: Row) -> int:
    """The number of a validation's roll-outs. Infeasible starts of a region have none."""
    share: float = row["coverage"] if row.has("coverage") else 1
    return round(share * int(row["validation"]))


def _risk_target(row: Row, problem: Problem) -> str:
    risk = f"{problem.learning.risk:g}"
    if row.has("risk_bound"):
        verb = "met by the bound" if row["risk_met"] else "not met"
        return f"The risk target of {risk} is {verb}."
    if row["risk_met"]:
        return f"The risk target is shown: that chance is under {risk}, for that plant and span."
    if row["withdrawn"] and row["violation_probability_high"] <= problem.learning.risk:
        return f"The risk target of {risk} is withdrawn, on the evidence against it."
    return f"The risk target of {risk} is not shown."


def _is_informative(bound: float) -> bool:
    """Whether an upper bound on a chance prints as less than 100%."""
    return bound < 1 and percent(bound) != percent(1)


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The conditions of a validation, outside which its figures say nothing."""

    plant: str
    disturbance: str
    starts: str
    span: str
    settle_steps: int

    @classmethod
    def of(cls, row: Row, problem: Problem) -> "Conditions":
        """An iteration's own validation has the problem's. A later one stores its own."""
        own, task = problem.setting("disturbance"), problem.setting("task")
        simulator, parameters = simulator_label(problem), task.get("parameters")
        given, settle_steps = own, problem.learning.settle_steps or 0
        if row.is_later_validation:
            simulator, parameters = row["simulator"], json.loads(row["parameters"] or "null")
            given, settle_steps = json.loads(row["disturbance"]), row["settle_steps"]
            task = json.loads(row["task"] or "null") or task
        varied = f" for parameters in {named_set(parameters)}" if parameters else ""
        source = named_set(given["set"]) if "set" in given else None
        is_shaped = given["distribution"] == "custom" or "mean" in given or "std" in given
        learns_W = problem.disturbance.learn and not problem.samples_margins
        if source and given["set"] != own.get("set"):
            source = f"another set{' that goes beyond W' if row['beyond_W'] else ''}, {source}"
        elif learns_W and not simulator and not is_shaped:
            source = "W as learned so far"
        disturbance = named_draws(given, problem, source)
        if "set" not in given and row.get("beyond_W"):
            disturbance += ", which has no bound and so goes beyond W"
        if has_noise(problem):
            drawn = "at its corners" if given["distribution"] == "vertices" else "drawn uniformly"
            is_normal = problem.setting("measurement.std") is not None
            disturbance += f", and the sensors' noise {'normal' if is_normal else drawn}"
        return cls(
            plant=named_plant(simulator) + varied,
            disturbance=disturbance,
            starts=_named_starts(task),
            span=_span(row, problem, settle_steps),
            settle_steps=settle_steps,
        )

    def __str__(self) -> str:
        return f"on {self.plant}, with {self.disturbance}, from {self.starts}, over {self.span}"


def has_noise(problem: Problem) -> bool:
    noise = problem.setting("measurement.noise") or {}
    return any(map(np.any, [*noise.values(), problem.setting("measurement.std")]))


def named_draws(given: Mapping[str, Any], problem: Problem, source: str | None = None) -> str:
    """How w is drawn under these keys of [disturbance]. A `source` names its set otherwise."""
    if "set" in given:
        text = f"w {_DRAWN[given['distribution']]} {source or named_set(given['set'])}"
    elif given["distribution"] == "custom":
        text = "w drawn by a sampler"
    else:
        mean = f"mean {listed(given['mean'])} and " if np.any(given["mean"]) else ""
        text = f"w normal of {mean}std {listed(given['std'])}"
    if (time := given.get("correlation_time")) is not None:
        return f"{text}, correlated over {named_times(time, problem)}"
    return text


def named_times(times: object, problem: Problem) -> str:
    system = problem.system
    unit = "step(s)" if system.sampling_time is None else system.time_unit or "s"
    return f"{listed(times)} {unit}"


def listed(values: object) -> str:
    """One number for all the signals, or else one for each."""
    shown = [number(value, 6) for value in np.ravel(np.array(values, float))]
    return shown[0] if len(set(shown)) == 1 else f"({', '.join(shown)})"


def named_plant(simulator: str | None) -> str:
    return "the linear model" if simulator is None else f"the simulator ({simulator})"


def named_code(row: Row) -> str:
    """The C that a validation ran through. Its digest tells edited copies apart."""
    return (
        f"the C {row['code']} ({row['precision']} precision, at most {row['max_iterations']:,} "
        "iteration(s) a step)"
    )


def effort_of_code(row: Row) -> str:
    return (
        f"The C took up to {row['worst_iterations']:,} iteration(s) in a step, and followed its "
        f"stored plan at {percent(row['following'])} of the steps."
    )


def named_signals(problem: Problem) -> str:
    """The signals that have set-points."""
    return quoted(problem.setting("reference.signals"))


def only_set_point(problem: Problem) -> str | None:
    """The set-point of all the roll-outs, if reference.range holds no other."""
    given = problem.setting("reference.range")
    return listed(given["lower"]) if "lower" in given and given["lower"] == given["upper"] else None


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def named_time(time: float, problem: Problem) -> str:
    system = problem.system
    is_in_steps = system.sampling_time is None
    return f"step {number(time)}" if is_in_steps else f"{number(time)} {system.time_unit or 's'}"


def named_duration(duration: float, problem: Problem) -> str:
    steps = f"{max(problem.system.steps_in(duration), 1):,} steps"
    has_period = problem.system.sampling_time is not None
    return f"{steps} ({named_time(duration, problem)})" if has_period else steps


def named_set(given: Mapping[str, Any]) -> str:
    if "H" in given:
        return f"a polytope of {len(given['h'])} rows"
    if "vertices" in given:
        return f"a polytope of {len(given['vertices'])} vertices"
    lower, upper = np.array([given["lower"], given["upper"]])
    if len(lower) > dimensions.START_SHOWN:
        return f"a box with sides between {number(lower.min())} and {number(upper.max())}"
    span = (upper - lower).max()
    return f"the box from {point(lower, span)} to {point(upper, span)}"


def _named_starts(task: Mapping[str, Any]) -> str:
    if "region" in task:
        return f"random starts in {named_set(task['region'])}"
    if "start" not in task and "direction" not in task:
        return "rest at the target"
    points = np.atleast_2d(task.get("start") or task["direction"])
    if "direction" in task:
        return "its furthest start" if len(points) == 1 else f"its {len(points)} furthest starts"
    if len(points) > 1:
        return f"{len(points)} given starts"
    is_short = points.size <= dimensions.START_SHOWN
    return f"the start {exactly(points[0])}" if is_short else "the given start"


def _span(row: Row, problem: Problem, settle_steps: int) -> str:
    if row.has("duration"):
        span = named_duration(row["duration"], problem)
        if problem.reference is None:
            return span
        if only := only_set_point(problem):
            return f"{span}, at the set-point {only}"
        drawn_from = named_set(problem.setting("reference.range"))
        return f"{span}, with set-points drawn at random times from {drawn_from}"
    end = f"{settle_steps:,} steps after reaching" if settle_steps else "on reaching"
    if not (row.has("validation_steps") and _rolled_out(row)):
        return f"roll-outs that end {end} the goal set"
    steps = row["validation_steps"] / _rolled_out(row)
    period, unit = problem.system.sampling_time, problem.system.time_unit or "s"
    time = "" if period is None else f" ({number(steps * period, 3)} {unit})"
    return f"{number(steps, 3)} steps{time} on average, ending {end} the goal set"
