"""The tube controller's QP, as the tables of templates/tube.c.jinja."""

import numpy as np

from lmpc_dist import limits
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.solver import ExportedSolver, set_rows
from lmpc_dist.control.tube.controller import MARGINS_GIVEN_UP, TubeController
from lmpc_dist.geometry.arrays import Array

# Once the margins are gone, all limits but the actuators' are widened by each of these in turn.
_LIMITS_WIDENED = (0.01, 0.1, 1, 10)
# For all the attempts of a call. No state that was tried on the bundled plants needs half of it.
_ITERATIONS_PER_VARIABLE, _LEAST_ITERATIONS = 60, 500
_WORD = 8  # bytes of a long or of padding, at the most


def tube_solver(controller: TubeController, precision: Precision) -> ExportedSolver:
    program, qp = controller.program, controller.program.tightened
    rows, size = qp.M.shape
    # A correction acts only on later steps, so rows end in zeros.
    is_stored = np.logical_or.accumulate(qp.M[:, ::-1] != 0, axis=1)[:, ::-1]
    is_stored[:, 0] = True
    limits.require_at_most(
        "export: numbers in the controller's matrices",
        int(is_stored.sum()) + qp.S.size,
        limits.EXPORTED_NUMBERS,
        "Export an earlier iteration, or learn again with a longer sampling time or a shorter "
        "horizon.",
    )
    H, h = qp.fixed_rows.rows
    free = np.array([-np.inf, np.inf])
    margins = np.column_stack([program.lower_margins, program.upper_margins])
    reals = size * size + size * (size + 1) // 2 + 5 * size + 2 * rows
    return ExportedSolver(
        kind="tube",
        title=f"tube MPC with {controller.horizon} free and {len(controller.tails)} learned steps",
        tables={
            "admitted": set_rows(H, h + precision.widenings[-1]),
            "attempts": _attempts(precision),
            "first_step": controller.first_step,
            "row_start": np.append(0, is_stored.sum(axis=1).cumsum()),
            "row_bounds": np.where(qp.fixed[:, None], free, np.column_stack([qp.lower, qp.upper])),
            "row_margins": margins / qp.lengths[:, None],
            "row_scale": 1 / qp.lengths,
            "row_is_actuator": program.free_inputs,
            "S": qp.S,
            "M": qp.M[is_stored],
        },
        sizes={"variables": size, "iteration_products": int(is_stored.sum()) + 12 * size**2},
        most_iterations=_LEAST_ITERATIONS + _ITERATIONS_PER_VARIABLE * size,
        workspace_bytes=reals * np.dtype(precision.dtype).itemsize + rows + _WORD * (size + 3),
    )


def _attempts(precision: Precision) -> Array:
    """Rows of: a widening of all limits, a share of the margins, and a widening of soft ones."""
    exact = [(widening, 0, 0) for widening in precision.widenings]
    loosened = [(0, share, 0) for share in MARGINS_GIVEN_UP]
    softened = [(0, 1, widening) for widening in _LIMITS_WIDENED]
    return np.array([*exact, *loosened, *softened], dtype=float)
