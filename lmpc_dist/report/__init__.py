"""The HTML report, and its plots as functions that draw on a matplotlib Axes."""

from lmpc_dist.report.history_plots import plot_costs, plot_risk, plot_signal
from lmpc_dist.report.page import write_report
from lmpc_dist.report.state_plots import (
    plot_hyperplane,
    plot_rollouts,
    plot_safe_sets,
    plot_value_function,
)
from lmpc_dist.report.sweep_plots import plot_sweep

__all__ = [
    "plot_costs",
    "plot_hyperplane",
    "plot_risk",
    "plot_rollouts",
    "plot_safe_sets",
    "plot_signal",
    "plot_sweep",
    "plot_value_function",
    "write_report",
]
