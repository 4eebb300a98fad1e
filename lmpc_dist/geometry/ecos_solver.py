"""The adapter to ECOS, through cvxpy. That is slow to import, so it is imported on first use."""

import threading
import warnings
from typing import Any

# Held while building or solving any problem. cvxpy numbers its variables from one global counter,
# ECOS keeps global state, and `catch_warnings` swaps the filters of the whole process.
CVXPY_LOCK = threading.RLock()


def solve_with_ecos(problem: Any, **options: float) -> str:
    """Solves a cvxpy problem and returns its status, also if ECOS fails."""
    import cvxpy as cp

    try:
        with warnings.catch_warnings(action="ignore"):  # the status says the same
            problem.solve(solver=cp.ECOS, **options)
    except cp.SolverError:
        return str(cp.SOLVER_ERROR)
    return str(problem.status)
