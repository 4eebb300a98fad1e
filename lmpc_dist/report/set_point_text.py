"""A problem's set-points as text, and which of them are out of reach."""

from collections.abc import Iterator

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.api.scenario import is_out_of_reach, nearest_rests
from lmpc_dist.claim.risks import named_set, named_signals, named_time, only_set_point
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.reference import diagonals
from lmpc_dist.plant.set_points import SetPoints
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import number, point

_MOST_NAMED = 3  # of a schedule's set-points that are out of reach


def sentences(problem: Problem, set_points: SetPoints) -> Iterator[str]:
    """What is tracked and from which range, and where set-points lead that are out of reach."""
    drawn_from = problem.setting("reference.range")
    if only := only_set_point(problem):
        yield f"Roll-outs hold the set-point {only} of {named_signals(problem)}."
    else:
        within = named_set(drawn_from)
        yield f"Roll-outs draw set-points of {named_signals(problem)} within {within}."
    if "lower" in drawn_from:
        corners = np.concatenate(diagonals(*np.array([drawn_from["lower"], drawn_from["upper"]])))
        rests = nearest_rests(set_points, corners)
        missed = np.flatnonzero(is_out_of_reach(set_points, corners, rests).any(axis=1))
        missed = missed[: 1 if only else 2]
        if found := [f"{_shown(rests[row])} for {_shown(corners[row])}" for row in missed]:
            which = "It is" if only else "Some are"
            yield f"{which} out of reach: the nearest safe rest is {', and '.join(found)}."
    if (schedule := problem.setting("reference.schedule")) is not None:
        yield from _beyond_reach(problem, set_points, np.array(schedule))


def _beyond_reach(problem: Problem, set_points: SetPoints, schedule: Array) -> Iterator[str]:
    times, given = schedule[:, 0], schedule[:, 1:]
    rests = nearest_rests(set_points, given)
    missed = np.flatnonzero(is_out_of_reach(set_points, given, rests).any(axis=1))
    for row in missed[:_MOST_NAMED]:
        yield (
            f"The schedule's {_shown(given[row])} at {named_time(times[row], problem)} is out of "
            f"reach, and its nearest safe rest is {_shown(rests[row])}."
        )
    if len(missed) > _MOST_NAMED:
        yield f"So are {len(missed) - _MOST_NAMED:,} more of its set-points."


def _shown(values: Array) -> str:
    values = np.where(
        np.abs(values) > tolerances.ZERO * np.abs(values).max(), values, 0
    )  # less rounding
    return number(values[0]) if len(values) == 1 else point(values)
