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
    from lmpc_dist.api.compare import compare
    from lmpc_dist.api.export import export
    from lmpc_dist.api.identify import identify
    from lmpc_dist.api.learn import learn
    from lmpc_dist.api.results import Run, open_run
    from lmpc_dist.api.run import run
    from lmpc_dist.api.sweep import open_sweep, sweep
    from lmpc_dist.api.validate import validate
    from lmpc_dist.problem.file import load_problem
    from lmpc_dist.problem.problem import Problem

__all__ = [
    "ClusterError",
    "InfeasibleError",
    "InputError",
    "LmpcError",
    "Problem",
    "Run",
    "SolverError",
    "StorageError",
    "compare",
    "export",
    "identify",
    "learn",
    "load_problem",
    "open_run",
    "open_sweep",
    "run",
    "sweep",
    "validate",
]

# Each is imported on first use, so that `lmpc --help` waits for no numerical library. A function
# that is not listed here has a module of its own name in `api`.
_HOMES = {
    "Problem": "problem.problem",
    "load_problem": "problem.file",
    "Run": "api.results",
    "open_run": "api.results",
    "open_sweep": "api.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, f'api.{name}')}"), name)


def __dir__() -> list[str]:
    return __all__
