"""What a learning method supplies for its controller to be exported."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lmpc_dist.codegen.precision import Precision
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.loop.loop import Loop
from lmpc_dist.qp.least_norm import LeastNormProgram

Tables: TypeAlias = dict[str, NDArray[Any]]  # constant arrays, by their names in C

# For each QP of a call. No state that was tried on the bundled plants needs half of it.
_ITERATIONS_PER_VARIABLE, _LEAST_ITERATIONS = 30, 250
_WORD = 8  # bytes of a long or of padding, at the most


@dataclass(frozen=True, kw_only=True)
class ExportedSolver:
    """A method's C function `solve` with its tables, and the Python that it must agree with."""

    template: str  # defines `solve`. Its path is from the package's root
    tables: Tables  # they replace any shared ones of the same name
    precision: Precision
    programs: tuple[LeastNormProgram, ...] = ()  # the QPs that it solves
    search_iterations: int = 0  # the most that it spends outside them. No deadline cuts those short

    # For the header.
    title: str
    iteration_text: str  # what one iteration does
    unsolved_text: str  # what the status UNSOLVED means

    # For the checks, in internal units.
    loop: Loop
    # The optimal inputs at a batch of states under limits that allow for rounding, tightest first.
    tightened_laws: tuple[Callable[[Array], Array], ...] = ()
    largest_state: float = np.inf  # beyond these the C is unsolved, though Python goes on
    largest_input: float = np.inf

    @cached_property
    def _all_programs(self) -> tuple[LeastNormProgram, ...]:
        """The best effort's QP and its own, which share one workspace."""
        return (self.loop.best_effort.program, *self.programs)

    @property
    def rows(self) -> int:
        return max(len(qp.M) for qp in self._all_programs)

    @property
    def variables(self) -> int:
        return max(qp.variables for qp in self._all_programs)

    @property
    def multiplications(self) -> int:
        """Roughly the most that one iteration of a QP takes."""
        return max(int(_is_stored(qp.M).sum()) + 12 * qp.variables**2 for qp in self._all_programs)

    @property
    def max_iterations(self) -> int:
        return self.search_iterations + sum(
            _LEAST_ITERATIONS + _ITERATIONS_PER_VARIABLE * qp.variables for qp in self._all_programs
        )

    @property
    def workspace_bytes(self) -> int:
        """An upper bound on the size of the struct in templates/controller.h.jinja."""
        rows, size = self.rows, self.variables
        reals = size * size + size * (size + 1) // 2 + 5 * size + 2 * rows + 1
        return reals * np.dtype(self.precision.dtype).itemsize + rows + _WORD * (size + 4)


# Makes the solver from states (m, n) that the controller visits, which show the range it needs.
Exporter: TypeAlias = Callable[[Array, Precision], ExportedSolver]


def program_tables(name: str, qp: LeastNormProgram, first_step: Array) -> Tables:
    """The tables of a `program` in templates/least_norm.c.jinja, and the map from v to u."""
    is_stored, free = _is_stored(qp.M), np.array([-np.inf, np.inf])
    return {
        f"{name}_first_step": first_step,
        f"{name}_row_start": np.append(0, is_stored.sum(axis=1).cumsum()).astype(np.uint32),
        f"{name}_bounds": np.where(qp.fixed[:, None], free, np.column_stack([qp.lower, qp.upper])),
        f"{name}_S": qp.S,
        f"{name}_M": qp.M[is_stored],
    }


def _is_stored(M: Array) -> Mask:
    """Which entries are kept. A variable acts only on later steps, so rows end in zeros."""
    is_stored = np.logical_or.accumulate(M[:, ::-1] != 0, axis=1)[:, ::-1]
    is_stored[:, 0] = True
    return is_stored


def set_rows(H: Array, h: Array) -> Array:
    """H z <= h as rows (a, b). C has no empty arrays, so a set with no rows gets 0 <= 0."""
    return np.column_stack([H, h]) if len(h) else np.zeros((1, H.shape[1] + 1))
