"""What a run has found out about the true plant, for the terminal and the report alike."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lmpc_dist.api.results import Run, stored
from lmpc_dist.claim.risks import Conditions
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import number, percent, point
from lmpc_dist.tube.residuals import read_boxes


def extents(run: Run, iteration: int) -> tuple[Array, Array]:
    """The lower and upper bounds of the W learned by then, each (n,), in the user's units."""
    scaling = stored(run).method.model.scaling
    units = scaling.state[: scaling.n]
    [box] = read_boxes(run.disturbance_set(iteration), units)
    lower, upper = box.set.bounds
    return lower * units, upper * units


def learned_set(run: Run, row: Mapping[str, Any]) -> str:
    lower, upper = map(_short, extents(run, row["iteration"]))
    return (
        f"The learned W lies between {lower} and {upper}. Under u = K x it uses "
        f"{percent(row['room_used'])} of the tightest limit."
    )


def logs(row: Mapping[str, Any]) -> str:
    text = (
        f"Iteration {row['iteration']} has learned from {row['rollouts']:,} logged roll-out(s), "
        f"with {row['steps']:,} steps."
    )
    if not Row(row).has_learned_W:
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


def holding(run: Run, row: Row) -> str:
    """Where the roll-outs of a validation ended, after they had settled."""
    steps = Conditions.of(row, run.problem).settle_steps
    mean, worst = _short(row.vector("offset_x")), _short(row.vector("worst_offset_x"))
    return (
        f"{steps:,} steps after reaching the goal set, the state less the target is {mean} on "
        f"average, and at worst {worst} in size."
    )


def _short(values: list[float] | Array) -> str:
    return f"({', '.join(number(value, 3) for value in values)})"
