"""What a learning method supplies for its controller to be exported, and the sizes of that C."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.program import CProgram
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Halfspaces
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.planner import Planner
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.qp.least_norm import Bands

Tables: TypeAlias = dict[str, NDArray[Any]]  # constant arrays, by their names in C

_UNROLLED = 32  # entries of a vector. Longer ones would not stay in registers
_WORD = 8  # bytes of a long, at the most


class Search(NamedTuple):
    """The most that a method's `solve` takes outside any QP. No deadline cuts that short."""

    iterations: int = 0
    fixed: int = 0  # floating-point operations
    each: int = 0  # more of those for each iteration
    stack: int = 0  # numbers


class Planners(NamedTuple):
    """Python's planner under the C's limits, and under those between which its rounding stays."""

    exported: Planner
    tightest: Planner
    loosest: Planner


class Operations(NamedTuple):
    """The most floating-point operations of a step: a fixed number, and more for each iteration."""

    fixed: int
    iteration: int
    effort_iteration: int


@dataclass(frozen=True, kw_only=True)
class ExportedSolver:
    """A method's C function `solve` with its tables, and the Python that it must agree with."""

    template: str  # defines `solve`. Its path is from the package's root
    tables: Tables  # they replace any shared ones of the same name
    precision: Precision
    program: CProgram | None = None  # the QP that it solves, whose plan is stored
    attempts: int = 1  # at that QP in one step, at the most
    search: Search

    # For the header.
    title: str
    iteration_text: str  # what one iteration does
    unsolved_text: str  # what the status UNSOLVED means

    # For the checks, in internal units.
    loop: Loop
    # The optimal inputs at a batch of states under limits that allow for rounding, tightest first.
    tightened_laws: tuple[Callable[[Array], Array], ...] = ()
    planners: Planners | None = None  # if it needs its memory
    largest_state: float = np.inf  # beyond these the C is unsolved, though Python goes on
    largest_input: float = np.inf

    @property
    def model(self) -> AnyModel:
        return self.loop.controller.model

    @property
    def needs_memory(self) -> bool:
        return self.planners is not None

    @cached_property
    def effort(self) -> CProgram:
        return CProgram.with_slacks("effort", self.loop.best_effort.program)

    @cached_property
    def rest(self) -> CProgram | None:
        """The QP for a set-point's nearest safe rest, if there are set-points."""
        if self.model.set_points is None:
            return None
        return CProgram.of("rest", self.model.set_points.program)

    @property
    def all_programs(self) -> list[CProgram]:
        """The QPs that share the C's one solver."""
        return [qp for qp in (self.program, self.effort, self.rest) if qp is not None]

    @property
    def variables(self) -> int:
        return max(qp.variables for qp in self.all_programs)

    @property
    def parameters(self) -> int:
        return max(qp.parameters for qp in self.all_programs)

    @property
    def measurements(self) -> int:
        return len(self.model.sensing)

    @property
    def references(self) -> int:
        return 0 if self.rest is None else self.rest.parameters

    @property
    def held(self) -> int:
        """The entries of a set-point's s."""
        return 0 if self.model.set_points is None else self.model.set_points.size

    @property
    def unrolled(self) -> int:
        """The length up to which the solver's loops are unrolled, or 0 if they are too long."""
        return _UNROLLED if max(self.variables, self.parameters) <= _UNROLLED else 0

    @property
    def max_iterations(self) -> int:
        return self.search.iterations if self.program is None else self.program.budget

    @property
    def operations(self) -> Operations:
        (n, d), limits = self.model.B.shape, self.model.constraints
        sets = [limits.input] if limits.rate is None else [limits.input, limits.rate]
        sides = sum(len(each.rows[1]) + 1 for each in sets)
        goal = 0 if self.needs_memory else len(self.model.goal.set.rows[1]) + 1
        # The loop's own products are all of a few short vectors.
        width = n + d + self.measurements + self.held + self.variables + self.parameters
        products = 3 * n + self.measurements + 3 * d + 2 * self.held + self.references + 10
        fixed = products * (2 * width + 16)
        fixed += sides * (7 * d + 2) + goal * (2 * n + 6) + self.search.fixed
        effort_start, effort_iteration = self.effort.operations(self.variables)
        iteration = self.search.each
        if self.program is not None:
            start, iteration = self.program.operations(self.variables)
            fixed += self.attempts * start
        if self.rest is not None:
            start, each = self.rest.operations(self.variables)
            fixed += start + each * self.rest.budget
        return Operations(fixed + effort_start, iteration, effort_iteration)

    @property
    def max_operations(self) -> int:
        """The most floating-point operations of a step, under the default limits."""
        fixed, iteration, effort_iteration = self.operations
        return fixed + iteration * self.max_iterations + effort_iteration * self.effort.budget

    @property
    def memory_arrays(self) -> dict[str, int]:
        """The lengths of the arrays in the header's `memory`."""
        sizes = {"state": self.model.n, "input": self.model.d}
        if self.model.has_blind_start:
            sizes["blind"] = self.measurements
        if self.program is not None:
            sizes["plan"] = self.program.variables
        if self.rest is not None:
            sizes |= {"set_point": self.references, "bias": self.references, "held": self.held}
        return sizes

    @property
    def solver_arrays(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the arrays in the header's `solver`."""
        size = self.variables
        vectors = ("centre", "point", "coordinates", "multipliers", "rates", "along", "across")
        return {
            **dict.fromkeys(vectors, (size,)),
            "parameter": (self.parameters,),
            "block_excess": (max(qp.blocks for qp in self.all_programs),),
            "triangle": (size * (size + 1) // 2,),
            "basis": (size, size),
        }

    @property
    def memory_bytes(self) -> int:
        """An upper bound on the size of the header's `memory`, which may need padding."""
        reals = (
            2 + sum(self.memory_arrays.values()) + sum(map(math.prod, self.solver_arrays.values()))
        )
        return reals * self.precision.size + 4 * (self.variables + 6) + 2 * _WORD

    @property
    def stack_bytes(self) -> int:
        """An estimate of a step's stack on a Cortex-M4: its local arrays, and its calls' frames."""
        (n, d), size = self.model.B.shape, self.variables
        reals = (
            2 * (n + d + self.measurements)
            + self.held
            + self.parameters
            + 2 * size
            + self.search.stack
        )
        return _rounded_up(reals * self.precision.size + 4 * size + 280, 50)

    @property
    def code_bytes(self) -> int:
        """An estimate of the code's size on a Cortex-M4 at -O2, where unrolled loops take most."""
        scanned = sum(qp.variables + qp.parameters for qp in self.all_programs)
        unrolled = (200 * self.variables + 10 * scanned) * bool(self.unrolled)
        return _rounded_up((4200 + unrolled) * self.precision.size // 4, 500)


# Makes the solver from states (m, n) that the controller visits, which show the range it needs.
Exporter: TypeAlias = Callable[[Array, Precision], ExportedSolver]


def set_rows(H: Array, h: Array) -> Array:
    """H z <= h as rows (a, upper, lower), in which opposite half-spaces are paired."""
    can_fail = H.any(axis=1) | (h < 0)
    if not can_fail.any():  # C has no empty arrays
        return np.zeros((1, H.shape[1] + 2))
    bands = Bands.of(Halfspaces(H[can_fail], h[can_fail]))
    return np.column_stack([bands.rows, bands.upper, bands.lower])


def _rounded_up(count: int, unit: int) -> int:
    return math.ceil(count / unit) * unit
