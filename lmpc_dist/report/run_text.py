"""Sentences on a run, for the terminal and the report alike."""

import math
from collections.abc import Iterator

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.api.bases import searches
from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.scenario import is_out_of_reach, nearest_rests
from lmpc_dist.claim import sampled, words
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.reference import diagonals
from lmpc_dist.plant.set_points import SetPoints
from lmpc_dist.problem.problem import Problem
from lmpc_dist.registry import SOLVERS
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.evidence import PASSED
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import number, percent, point
from lmpc_dist.tube.residuals import read_boxes

_MOST_NAMED = 3  # of a schedule's set-points that are out of reach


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
        parts.append(f"set-points of {words.named_signals(problem)}")
    if problem.measurement is not None:
        parts.append(f"{len(problem.setting('measurement.signals'))} sensor(s)")
    if problem.system.identified is not None:
        parts.append("an identified model")
    if problem.system.linearise:
        parts.append("a linearised model")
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


def set_points(problem: Problem, rests: SetPoints) -> Iterator[str]:
    """What is tracked and from which range, and where set-points lead that are out of reach."""

    def missed(given: Array) -> list[tuple[int, str, str]]:
        nearest = nearest_rests(rests, given)
        rows = np.flatnonzero(is_out_of_reach(rests, given, nearest).any(axis=1))
        return [(int(row), _shown(given[row]), _shown(nearest[row])) for row in rows]

    drawn_from, signals = problem.setting("reference.range"), words.named_signals(problem)
    if only := words.only_set_point(problem):
        yield f"Roll-outs hold the set-point {only} of {signals}."
    else:
        yield f"Roll-outs draw set-points of {signals} within {words.named_set(drawn_from)}."
    if "lower" in drawn_from:
        corners = np.concatenate(diagonals(*np.array([drawn_from["lower"], drawn_from["upper"]])))
        if found := [f"{rest} for {given}" for _, given, rest in missed(corners)]:
            which, shown = ("It is", found[:1]) if only else ("Some are", found[:2])
            yield f"{which} out of reach: the nearest safe rest is {', and '.join(shown)}."
    if (schedule := problem.setting("reference.schedule")) is not None:
        beyond = missed(np.array(schedule)[:, 1:])
        for row, given, rest in beyond[:_MOST_NAMED]:
            yield (
                f"The schedule's {given} at {words.named_time(schedule[row][0], problem)} is out "
                f"of reach, and its nearest safe rest is {rest}."
            )
        if len(beyond) > _MOST_NAMED:
            yield f"So are {len(beyond) - _MOST_NAMED:,} more of its set-points."


def _shown(values: Array) -> str:
    values = values * (np.abs(values) > tolerances.ZERO * np.abs(values).max())  # less rounding
    return number(values[0]) if len(values) == 1 else point(values)


def extents(run: Run, iteration: int) -> tuple[Array, Array]:
    """The lower and upper bounds of the W learned by then, each (n,), in the user's units."""
    scaling = stored(run).method.model.scaling
    units = scaling.state[: scaling.n]
    [box] = read_boxes(run.disturbance_set(iteration), units)
    lower, upper = box.set.bounds
    return lower * units, upper * units


def learned_set(run: Run, row: Row) -> str:
    lower, upper = map(point, extents(run, row["iteration"]))
    return (
        f"The learned W lies between {lower} and {upper}. Under u = K x it uses "
        f"{percent(row['room_used'])} of the tightest limit."
    )


def logs(row: Row, problem: Problem) -> str:
    source = f"{row['closed_loop_rollouts']:,} logged roll-out(s)"
    if row["iteration"] == 0 and problem.system.identified is not None:
        source = words.named_logs(0, problem)
    text = f"Iteration {row['iteration']} has learned from {source}, with {row['steps']:,} steps."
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
