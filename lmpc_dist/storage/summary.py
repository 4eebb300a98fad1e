"""The columns of summary.csv."""

from lmpc_dist.geometry.tables import names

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
        *optional_columns(n),
        "outside_W",
        "validation_outside_W",
        "left_W",
        "withdrawn",
        "validation_steps",
    ]


def _with_intervals(*figures: str) -> list[str]:
    return [f"{figure}{end}" for figure in figures for end in ("", "_low", "_high")]


def optional_columns(n: int) -> list[str]:
    """Those that are NaN unless the problem has a use for them."""
    return [
        *_with_intervals("coverage", "residuals_outside", "goal_exit_probability"),
        "room_used",
        "risk_met",
        *names("offset_x", n),
        *names("worst_offset_x", n),
    ]
