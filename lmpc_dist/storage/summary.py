"""The columns of summary.csv."""

import math

from lmpc_dist.geometry.tables import names

RISKS = ["epsilon", "gamma", "exit_probability", "violation_probability"]
TROUBLES = ["violations", "unfinished", "fallbacks", "solver_failures"]
# What a row of an older format says in the columns that it lacks.
OLDER_ROWS = {"tails": math.nan, "converged": False, "crawling": False, "out_of_range": False}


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
        *(f"{risk}{end}" for risk in RISKS for end in ("", "_low", "_high")),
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
    ]
