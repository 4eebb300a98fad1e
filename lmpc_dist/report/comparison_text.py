"""A comparison as text, for the terminal and the report alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from lmpc_dist.learning.comparison import LEARNED
from lmpc_dist.text import number


def caption(rows: Sequence[Mapping[str, Any]]) -> str:
    row = rows[0]
    plant = row["simulator"] or "the linear model"
    return (
        f"Iteration {row['iteration']}'s controller and others, each on the same "
        f"{row['rollouts']:,} roll-outs of {row['steps']:,} steps on {plant}. Extra cost is over "
        "the learned one's, roll-out by roll-out where both kept the limits, with its 95% "
        "interval. The time is that of a step in a batch."
    )


def table(rows: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    lines = [["controller", "N", "broken", "fallbacks", "cost", "extra cost", "time"]]
    for row in rows:
        horizon = math.nan if row["horizon"] is None else row["horizon"]
        counts = (f"{row[name]:,}" for name in ("violations", "fallbacks"))
        microseconds = number(1e6 * row["step_seconds"], 2)
        figures = number(row["cost_mean"], 5), _extra_cost(row), f"{microseconds} us"
        lines.append([row["controller"], number(horizon), *counts, *figures])
    return lines


def _extra_cost(row: Mapping[str, Any]) -> str:
    if row["controller"] == LEARNED or math.isnan(row["extra_cost"]):
        return "-"
    value, low, high = (
        f"{round(100 * row[f'extra_cost{end}'], 3) + 0.0:+.3f}" for end in ("", "_low", "_high")
    )
    return f"{value}%" if math.isnan(row["extra_cost_low"]) else f"{value}% ({low} to {high})"
