"""The columns of summary.csv, and a row of it that says what it holds."""

import math
from collections.abc import Mapping
from typing import Any

from lmpc_dist.geometry.tables import names
from lmpc_dist.registry import RECORDED

OPTIONAL_RISKS = ("coverage", "residuals_outside", "goal_exit_probability")
# The column `margins`: with a bound on the linear model, or from a simulator or logs.
SAMPLED, ESTIMATED = "sampled", "estimated"
TROUBLES = ("violations", "unfinished", "fallbacks", "solver_failures")


class Row(dict[str, Any]):
    """The figures of an iteration or of a later validation, by column.

    Every method stores the same columns, with NaN in those that it has no use for. Only this class
    reads from that what kind of result a row is.
    """

    def __init__(self, figures: Mapping[str, Any]) -> None:
        super().__init__(figures)
        self.is_later_validation = "distribution" in self
        self.is_through_c = self.get("code") is not None
        self.is_logged = self.get("solver") == RECORDED
        self.has_certificate = self.has("bellman_residual")  # whether or not its check passed
        self.has_vertices = self.has("vertices")  # of Q
        self.has_tails = self.has("tails")  # then `cost_bound` is an undisturbed plan's cost
        self.has_sampled_margins = self.get("margins") in (SAMPLED, ESTIMATED)
        self.has_learned_W = self.has("room_used") and not self.has_sampled_margins

    def has(self, column: str) -> bool:
        """Whether there is a figure in that column."""
        return not math.isnan(self.get(column, math.nan))

    def vector(self, prefix: str) -> list[float]:
        """The numbered columns with a prefix such as "start_x"."""
        return [value for key, value in self.items() if key.startswith(prefix)]


def columns(n: int, shares: int = 0) -> list[str]:
    """The columns for a plant of n states, and so many entries of share_of_time, in order."""
    return [
        "iteration",
        *names("start_x", n),
        "rollouts",
        "steps",
        "cost_mean",
        "cost_max",
        "cost_bound",
        *with_intervals("epsilon", "gamma", "exit_probability", "violation_probability"),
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
        *with_intervals(*OPTIONAL_RISKS),
        "room_used",
        "risk_met",
        *names("offset_x", n),
        *names("worst_offset_x", n),
        "outside_W",
        "validation_outside_W",
        "left_W",
        "withdrawn",
        "validation_steps",
        "variables",
        "rows",
        "following",
        "duration",
        "margins",
        "risk_bound",
        "closed_loop_rollouts",
        *with_intervals("margin_exit_probability"),
        "worst_window",
        "held_out_window",
        *with_intervals(*names("share_of_time", shares)),
    ]


def with_intervals(*figures: str) -> list[str]:
    return [f"{figure}{end}" for figure in figures for end in ("", "_low", "_high")]
