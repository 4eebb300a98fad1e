"""The smallest box for disturbance.set that explains some recorded steps."""

from decimal import ROUND_CEILING, Context

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.model.model import AnyModel

_DIGITS = 4


def explaining_set(residuals: Array, rounding: Array, model: AnyModel, has_E: bool) -> str:
    """A sentence. `rounding` is how far a file's digits may have moved each of the residuals."""
    n, E = model.scaling.n, model.dynamics.E
    residuals, rounding = residuals[:, :n], rounding[:, :n]
    opening, condition = "The smallest box with the same centre that explains all the steps is", ""
    if has_E:
        assert E is not None, "the problem has one"
        inverse = np.linalg.pinv(E[:n], tolerances.ZERO)
        w = residuals @ inverse.T
        missed = np.linalg.norm(residuals - w @ E[:n].T, axis=1)
        if (missed <= np.linalg.norm(rounding, axis=1) + tolerances.RECORDED).all():
            centre, doubt = model.scaling.target.disturbance, rounding @ np.abs(inverse).T
            return f"{opening} {_box(centre, (np.abs(w - centre) + doubt).max(axis=0))}."
        condition = ", with system.E left out, since no E w does"
    centre, units = model.held_disturbance[:n], model.scaling.state[:n]
    half = np.abs(residuals - centre).max(axis=0)
    half[half <= tolerances.RESIDUAL] = 0
    return f"{opening} {_box(centre * units, half * units)}{condition}."


def _box(centre: Array, half_widths: Array) -> str:
    """The centre stays, as the target may be one that no input holds against another."""
    upwards = Context(prec=_DIGITS, rounding=ROUND_CEILING)
    half = np.array([float(upwards.create_decimal(_cleaned(each))) for each in half_widths])
    lower, upper = ([float(_cleaned(x)) + 0.0 for x in centre + sign * half] for sign in (-1, 1))
    return f"disturbance.set = {{ lower = {lower}, upper = {upper} }}"


def _cleaned(value: float) -> str:
    """The digits beyond the twelfth are the sums' own errors, and must not round a number up."""
    return f"{value:.12g}"
