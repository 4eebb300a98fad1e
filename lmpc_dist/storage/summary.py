"""The columns of summary.csv."""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.tables import names, to_table
from lmpc_dist.registry import RECORDED

RISKS = ["epsilon", "gamma", "exit_probability", "violation_probability"]
TROUBLES = ["violations", "unfinished", "fallbacks", "solver_failures"]


def columns(n: int) -> list[str]:
    """For a plant of n states. They are the same for every method."""
    return [
        "iteration",
        *names("start_x", n),
        "rollouts",
        "steps",
        "cost_mean",
        "cost_max",
        "cost_bound",
        *_with_intervals(*RISKS),
        "hull_risk_bound",
        "support_rollouts",
        *TROUBLES,
        "validation",
        *(f"validation_{name}" for name in TROUBLES),
        "costliest_rollout",
        "vertices",
        "dropped_vertices",
        "stalled",
        "certified",
        "bellman_residual",
        "solver",
        "seconds",
        "tails",
        "converged",
        "crawling",
        "out_of_range",
        "starts",
        "reach",
        *_optional(n),
        "outside_W",
        "validation_outside_W",
        "left_W",
        "withdrawn",
        "validation_steps",
    ]


def _with_intervals(*figures: str) -> list[str]:
    return [f"{figure}{end}" for figure in figures for end in ("", "_low", "_high")]


def _optional(n: int) -> list[str]:
    """Those that are NaN unless the problem has a use for them."""
    return [
        *_with_intervals("coverage", "residuals_outside", "goal_exit_probability"),
        "room_used",
        "risk_met",
        *names("offset_x", n),
        *names("worst_offset_x", n),
    ]


def completed(row: dict[str, Any]) -> dict[str, Any]:
    """With what a row of an older format says in the columns that it lacks."""
    start = [value for key, value in row.items() if key.startswith("start_x")]
    older = {
        "tails": math.nan,
        "converged": False,
        "crawling": False,
        "out_of_range": False,
        "starts": int(row["solver"] != RECORDED),
        "reach": math.hypot(*start),
        "outside_W": 0,
        "validation_outside_W": 0,
        "validation_steps": math.nan,
        **dict.fromkeys(_optional(len(start)), math.nan),
    }
    return older | row


def only_start(row: dict[str, Any], n: int) -> pa.Table:
    """The table of starts, for a row that has at most one."""
    entries = {
        "start": 0,
        **{name: row[f"start_{name}"] for name in names("x", n)},
        "rollouts": row["rollouts"],
        "failed": row["violations"] + row["unfinished"],
        **{name: row[name] for name in ("cost_mean", "cost_max", "cost_bound")},
    }
    return to_table({name: np.full(row["starts"], value) for name, value in entries.items()})
