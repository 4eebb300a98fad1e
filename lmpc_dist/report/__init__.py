"""The HTML report, and its plots as functions that draw on a matplotlib Axes.

They are imported on first use, so that the terminal's text does not wait for matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lmpc_dist.report.history_plots import (
        plot_bases,
        plot_costs,
        plot_disturbance_set,
        plot_hyperplane,
        plot_margins,
        plot_risk,
    )
    from lmpc_dist.report.plane_plots import plot_rollouts, plot_safe_sets, plot_value_function
    from lmpc_dist.report.run_page import write_report
    from lmpc_dist.report.signal_plots import plot_scenario, plot_signal
    from lmpc_dist.report.sweep_page import plot_sweep, plot_sweep_risk

__all__ = [
    "plot_bases",
    "plot_costs",
    "plot_disturbance_set",
    "plot_hyperplane",
    "plot_margins",
    "plot_risk",
    "plot_rollouts",
    "plot_safe_sets",
    "plot_scenario",
    "plot_signal",
    "plot_sweep",
    "plot_sweep_risk",
    "plot_value_function",
    "write_report",
]
_HOMES = "history_plots", "plane_plots", "signal_plots", "sweep_page", "run_page"


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if found := getattr(import_module(f"{__name__}.{home}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
