"""Parallel sample-based Learning Model Predictive Control. The public names are in `__all__`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lmpc_dist.errors import (
    ClusterError,
    InfeasibleError,
    InputError,
    LmpcError,
    SolverError,
    StorageError,
)

if TYPE_CHECKING:
    from lmpc_dist.problem.file import load_problem
    from lmpc_dist.problem.problem import Problem
    from lmpc_dist.runtime.later_validation import validate
    from lmpc_dist.runtime.launch import run
    from lmpc_dist.runtime.sweeps import sweep
    from lmpc_dist.storage.run import Run, open_run
    from lmpc_dist.storage.sweep_directory import open_sweep

__all__ = [
    "ClusterError",
    "InfeasibleError",
    "InputError",
    "LmpcError",
    "Problem",
    "Run",
    "SolverError",
    "StorageError",
    "load_problem",
    "open_run",
    "open_sweep",
    "run",
    "sweep",
    "validate",
]

# Imported on first use, so that `lmpc --help` waits for no numerical library.
_HOMES = {
    "Problem": "problem.problem",
    "Run": "storage.run",
    "load_problem": "problem.file",
    "open_run": "storage.run",
    "open_sweep": "storage.sweep_directory",
    "run": "runtime.launch",
    "sweep": "runtime.sweeps",
    "validate": "runtime.later_validation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
