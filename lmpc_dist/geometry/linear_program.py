"""The adapter to HiGHS."""

from typing import Any, Literal

import highspy
import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array, Indices

Status = Literal["optimal", "infeasible", "unbounded", "failed"]
Snapshot = tuple[Any, Any]  # HiGHS's model and basis
_DUAL = 1  # HiGHS's simplex_strategy
_ANY_THREADS = 0
_NONE = np.zeros(0)
_STATUS: dict[Any, Status] = {
    highspy.HighsModelStatus.kOptimal: "optimal",
    highspy.HighsModelStatus.kInfeasible: "infeasible",
    highspy.HighsModelStatus.kUnbounded: "unbounded",
}


class LinearProgram:
    """min cost . z over lower <= z <= upper and rows. Rows added after a solve re-use its basis."""

    def __init__(
        self, cost: Array = _NONE, lower: Array | float = -np.inf, upper: Array | float = np.inf
    ) -> None:
        self._highs = highspy.Highs()
        options = {
            "output_flag": False,
            "presolve": "off",  # it cannot tell infeasible from unbounded, and discards the basis
            "solver": "simplex",
            "threads": 1,  # by default, every worker would start one for half the machine's cores
            "simplex_strategy": _DUAL,
            "simplex_iteration_limit": 20_000,  # cycling becomes a counted failure, not a hang
            "simplex_scale_strategy": 0,  # callers scale their rows
            "small_matrix_value": tolerances.ZERO,
            "primal_feasibility_tolerance": tolerances.FLAT,
            "dual_feasibility_tolerance": tolerances.SOLVER,
        }
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
        lower, upper = np.full(len(cost), lower), np.full(len(cost), upper)
        self._highs.addCols(len(cost), cost, lower, upper, *_sparse(np.zeros((len(cost), 0))))

    def add_rows(
        self, rows: Array, upper: Array, lower: Array | None = None, columns: Indices | None = None
    ) -> None:
        """Add lower <= rows @ z <= upper. With `columns`, those are the variable of each entry."""
        lower = np.full(len(upper), -np.inf) if lower is None else lower
        status = self._highs.addRows(len(upper), lower, upper, *_sparse(rows, columns))
        if status == highspy.HighsStatus.kError:
            raise SolverError(
                "HiGHS refused a constraint. Bring the problem's numbers closer to 1."
            )

    def add_columns(self, cost: Array, columns: Array) -> None:
        """Add variables of 0 or more, each with its row of `columns` as entries in the rows."""
        lower, upper = np.zeros(len(cost)), np.full(len(cost), np.inf)
        self._highs.addCols(len(cost), cost, lower, upper, *_sparse(columns))

    def fix_rows(self, values: Array) -> None:
        """Make the rows equalities with these values."""
        for row, value in enumerate(values.tolist()):
            self._highs.changeRowBounds(row, value, value)

    def bound_first(self, lower: Array, upper: Array) -> None:
        """Change the bounds of the leading variables."""
        self._highs.changeColsBounds(
            len(lower), np.arange(len(lower), dtype=np.int32), lower, upper
        )

    def snapshot(self) -> Snapshot:
        return self._highs.getLp(), self._highs.getBasis()

    def restore(self, snapshot: Snapshot) -> None:
        """Forget everything, and continue from a snapshot of any program."""
        model, basis = snapshot
        self._highs.passModel(model)
        if basis.valid:
            self._highs.setBasis(basis)

    def solve(self) -> Status:
        if self._highs.run() == highspy.HighsStatus.kError:
            # HiGHS refuses any thread count but the one that the calling program first gave it.
            self._highs.setOptionValue("threads", _ANY_THREADS)
        if self.status == "failed":  # a stale basis is the usual cause
            self._highs.clearSolver()
            self._highs.run()
        return self.status

    @property
    def status(self) -> Status:
        return _STATUS.get(self._highs.getModelStatus(), "failed")

    @property
    def point(self) -> Array:
        return np.array(self._highs.getSolution().col_value)

    @property
    def basic_columns(self) -> Indices:
        """The variables in the optimal basis."""
        basic = np.asarray(self._highs.getBasicVariables()[1], dtype=np.intp)
        return np.asarray(basic[basic >= 0])

    @property
    def row_duals(self) -> Array:
        return np.array(self._highs.getSolution().row_dual)


def _sparse(lines: Array, places: Indices | None = None) -> tuple[Any, ...]:
    """Rows or columns as HiGHS takes them: the count of entries, starts, places and entries."""
    line, place = np.nonzero(lines)
    starts = np.searchsorted(line, np.arange(len(lines)))
    indices = place if places is None else places[line, place]
    return len(line), starts.astype(np.int32), indices.astype(np.int32), lines[line, place]


def minimise(cost: Array, rows: Array, upper: Array) -> LinearProgram:
    """The solved program: min cost . z subject to rows @ z <= upper."""
    program = LinearProgram(cost)
    program.add_rows(rows, upper)
    if program.solve() == "failed":
        raise SolverError(
            "HiGHS could not solve a linear program on one of the problem's sets. "
            "Look for limits or matrix entries that differ by many orders of magnitude."
        )
    return program
