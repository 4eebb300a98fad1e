"""What a run has found out about the true plant, for the terminal and the report alike."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lmpc_dist.api.results import Run, stored
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names
from lmpc_dist.text import number, percent, point
from lmpc_dist.tube.residuals import read_boxes

_Row = Mapping[str, Any]


def extents(run: Run, iteration: int) -> tuple[Array, Array]:
    """Of the W learned by then, along each state and in the user's units."""
    scaling = stored(run).method.model.scaling
    units = scaling.state[: scaling.n]
    [box] = read_boxes(run.disturbance_set(iteration), units)
    lower, upper = box.set.bounds
    return lower * units, upper * units


def learned_set(run: Run, row: _Row) -> str:
    lower, upper = map(_short, extents(run, row["iteration"]))
    return (
        f"The learned W lies between {lower} and {upper}. Under u = K x it uses "
        f"{percent(row['room_used'])} of the tightest limit."
    )


def logs(row: _Row) -> str:
    text = (
        f"Iteration {row['iteration']} has learned from {row['rollouts']:,} logged roll-out(s), "
        f"with {row['steps']:,} steps."
    )
    if math.isnan(row["room_used"]):
        return text
    share = percent(row["outside_W"] / row["steps"])
    return f"{text} {row['outside_W']:,} of those ({share}) lay outside the W before it."


def next_controller(run: Run) -> str:
    starts = run.next_starts
    furthest = starts[np.linalg.norm(starts - run.target, axis=1).argmax()]
    reach = "starts at" if len(starts) == 1 else f"has {len(starts)} starts, the furthest at"
    return (
        f"The next controller {reach} {point(furthest, math.dist(furthest, run.target))}. It is "
        "now what run.controller() gives, and what `lmpc validate` tests."
    )


def holding(run: Run, row: _Row) -> str | None:
    """Where the roll-outs of a validation ended, if they settled."""
    n = run.problem.system.sizes[0]
    steps = row.get("settle_steps", run.problem.learning.settle_steps)
    means, worst = (
        [row.get(name, math.nan) for name in names(key, n)]
        for key in ("offset_x", "worst_offset_x")
    )
    if math.isnan(means[0]):
        return None
    return (
        f"{steps:,} steps after reaching the goal set, the state less the target is "
        f"{_short(means)} on average, and at worst {_short(worst)} in size."
    )


def _short(values: list[float] | Array) -> str:
    return f"({', '.join(number(value, 3) for value in values)})"
