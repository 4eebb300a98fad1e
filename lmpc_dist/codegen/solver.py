"""What the C templates need from each kind of controller that can be exported."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lmpc_dist.codegen.precision import Precision
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.loop.best_effort import BestEffort
from lmpc_dist.loop.controller import Controller
from lmpc_dist.loop.loop import Loop
from lmpc_dist.qp.least_norm import LeastNormProgram

Arrays: TypeAlias = dict[str, NDArray[Any]]

# For each program of a call. No state that was tried on the bundled plants needs half of it.
_ITERATIONS_PER_VARIABLE, _LEAST_ITERATIONS = 30, 250
_WORD = 8  # bytes of a long or of padding, at the most


@dataclass(frozen=True, kw_only=True)
class ExportedSolver:
    template: str  # the C function `solve`, by its path in this package
    controller: Controller  # what that function is held to
    title: str
    tables: Arrays  # by their names in that template
    attempts: tuple[LeastNormProgram, ...] = ()  # a tube's QP, with ever less room for rounding
    rounded: tuple[Controller, ...] = ()  # the controller with each of those, if they differ
    searches: int = 0  # the most iterations that it spends outside any program
    largest_state: float = np.inf  # beyond these it is unsolved, though Python's goes on
    largest_input: float = np.inf

    @cached_property
    def best_effort(self) -> BestEffort:
        return Loop(self.controller).best_effort

    @property
    def all_tables(self) -> Arrays:
        effort = self.best_effort
        tables = program_tables("effort", effort.program, effort.first_step)
        return {"effort_gain": effort.gain, **tables, **self.tables}

    @property
    def sizes(self) -> dict[str, int]:
        """The most of each over its programs, which share a workspace."""
        matrices = [qp.M for qp in (self.best_effort.program, *self.attempts[:1])]
        rows, variables = map(max, zip(*(M.shape for M in matrices), strict=True))
        products = max(int(_stored(M).sum()) + 12 * M.shape[1] ** 2 for M in matrices)
        return {"rows": rows, "variables": variables, "iteration_products": products}

    @property
    def most_iterations(self) -> int:
        sizes = (qp.variables for qp in (self.best_effort.program, *self.attempts[:1]))
        return self.searches + sum(_LEAST_ITERATIONS + _ITERATIONS_PER_VARIABLE * v for v in sizes)

    def workspace_bytes(self, dtype: type[np.floating]) -> int:
        rows, size = self.sizes["rows"], self.sizes["variables"]
        reals = size * size + size * (size + 1) // 2 + 5 * size + 2 * rows + 1
        return reals * np.dtype(dtype).itemsize + rows + _WORD * (size + 4)


# Makes the tables of one controller. The states that its roll-outs visit show their range.
Exporter: TypeAlias = Callable[[Array, Precision], ExportedSolver]


def program_tables(name: str, qp: LeastNormProgram, first_step: Array) -> Arrays:
    """Those of a `program` of templates/least_norm.c.jinja, and the map from v to the input."""
    is_stored, free = _stored(qp.M), np.array([-np.inf, np.inf])
    return {
        f"{name}_first_step": first_step,
        f"{name}_row_start": np.append(0, is_stored.sum(axis=1).cumsum()).astype(np.uint32),
        f"{name}_bounds": np.where(qp.fixed[:, None], free, np.column_stack([qp.lower, qp.upper])),
        f"{name}_S": qp.S,
        f"{name}_M": qp.M[is_stored],
    }


def _stored(M: Array) -> Mask:
    """A variable acts only on later steps, so rows end in zeros. Those are left out."""
    is_stored = np.logical_or.accumulate(M[:, ::-1] != 0, axis=1)[:, ::-1]
    is_stored[:, 0] = True
    return is_stored


def set_rows(H: Array, h: Array) -> Array:
    """H z <= h as rows (a, b). C has no empty arrays, so a set with no rows gets 0 <= 0."""
    return np.column_stack([H, h]) if len(h) else np.zeros((1, H.shape[1] + 1))
