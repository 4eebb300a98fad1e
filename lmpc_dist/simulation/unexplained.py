"""The smallest box for disturbance.set that explains some recorded steps."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.model.model import AnyModel

_DIGITS = 4


def explaining_set(residuals: Array, rounding: Array, model: AnyModel, has_E: bool) -> str:
    """A sentence. `rounding` is how far a file's digits may have moved each of the residuals."""
    n, E = model.scaling.n, model.dynamics.E
    residuals, rounding = residuals[:, :n], rounding[:, :n]
    opening, condition = "The smallest box that explains all the steps is", ""
    if has_E:
        assert E is not None, "the problem has one"
        inverse = np.linalg.pinv(E[:n], tolerances.ZERO)
        w = residuals @ inverse.T
        missed = np.linalg.norm(residuals - w @ E[:n].T, axis=1)
        if (missed <= np.linalg.norm(rounding, axis=1) + tolerances.RECORDED).all():
            doubt = rounding @ np.abs(inverse).T
            return f"{opening} {_box((w - doubt).min(axis=0), (w + doubt).max(axis=0))}."
        condition = ", with system.E left out, since no E w does"
    w = np.where(np.abs(residuals) > tolerances.RESIDUAL, residuals, 0) * model.scaling.state[:n]
    return f"{opening} {_box(w.min(axis=0), w.max(axis=0))}{condition}."


def _box(lower: Array, upper: Array) -> str:
    lowest, highest = _rounded(lower, ROUND_FLOOR), _rounded(upper, ROUND_CEILING)
    return f"disturbance.set = {{ lower = {lowest}, upper = {highest} }}"


def _rounded(values: Array, direction: str) -> list[float]:
    """The digits beyond the twelfth are the sums' own errors, and must not round a number up."""
    context = Context(prec=_DIGITS, rounding=direction)
    return [float(context.create_decimal(f"{value:.12g}")) + 0.0 for value in values]
