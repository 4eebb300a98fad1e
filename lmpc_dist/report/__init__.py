"""The HTML report, and its plots as functions that draw on a matplotlib Axes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lmpc_dist.report.disturbance_plots import plot_disturbance_set
    from lmpc_dist.report.history_plots import plot_costs, plot_risk, plot_signal
    from lmpc_dist.report.page import write_report
    from lmpc_dist.report.state_plots import plot_rollouts, plot_safe_sets
    from lmpc_dist.report.sweep_plots import plot_sweep
    from lmpc_dist.report.value_plots import plot_hyperplane, plot_value_function

__all__ = [
    "plot_costs",
    "plot_disturbance_set",
    "plot_hyperplane",
    "plot_risk",
    "plot_rollouts",
    "plot_safe_sets",
    "plot_signal",
    "plot_sweep",
    "plot_value_function",
    "write_report",
]

# Imported on first use, so that the terminal's text does not wait for matplotlib.
_HOMES = {
    "plot_costs": "history_plots",
    "plot_disturbance_set": "disturbance_plots",
    "plot_hyperplane": "value_plots",
    "plot_risk": "history_plots",
    "plot_rollouts": "state_plots",
    "plot_safe_sets": "state_plots",
    "plot_signal": "history_plots",
    "plot_sweep": "sweep_plots",
    "plot_value_function": "value_plots",
    "write_report": "page",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
