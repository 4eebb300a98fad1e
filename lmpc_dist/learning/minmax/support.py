"""What the paper's methods cannot serve, as far as the problem's form and sizes tell."""

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import MethodLimitError
from lmpc_dist.geometry.arrays import argmax_affine, unique_rows
from lmpc_dist.model import sets
from lmpc_dist.model.dynamics import Dynamics
from lmpc_dist.model.signals import has_rates
from lmpc_dist.problem.problem import Problem

_DIRECTIONS = 5000


def require_support(problem: Problem) -> None:
    _require_small(problem)
    if np.isinf(sets.bounds("constraints.input", problem.constraints.input)).any():
        raise MethodLimitError(
            "constraints.input: the set is unbounded", "Give every input limits on both sides."
        )
    _require_no_rates_or_feedthrough(problem)
    if problem.disturbance.learn:
        raise MethodLimitError("disturbance.learn: W is to be learned", "Leave it out.")
    for key in ("cost.state_weight", "cost.input_weight"):
        weight = np.array(problem.setting(key))
        if weight.ndim == 2:
            raise MethodLimitError(f"{key}: it is a matrix", "Give one weight for each entry.")
        if not weight.all():
            raise MethodLimitError(f"{key}: a weight is 0", "Give weights above 0, however small.")


def _require_no_rates_or_feedthrough(problem: Problem) -> None:
    for signal, noun in (("input_rate", "a rate"), ("output", "an output")):
        if problem.cost.weighs(signal):
            raise MethodLimitError(f"cost.{signal}_weight: {noun} is weighed", "Leave it out.")
    if has_rates(problem):
        raise MethodLimitError("constraints.input_rate: a rate is limited", "Leave it out.")
    D, limit = problem.system.D, problem.constraints.output
    if D is not None and limit is not None:
        H, _ = sets.user_rows("constraints.output", limit)
        if (H @ D).any():
            raise MethodLimitError(
                "constraints.output: the input acts on a limited output through system.D",
                "Leave constraints.output out.",
            )


def _require_small(problem: Problem) -> None:
    n, d = problem.system.sizes
    require = limits.require_for_minmax
    require("system.A: states", n, limits.MINMAX_STATES, "Reduce the model or split it into parts.")
    require("system.B: inputs", d, limits.MINMAX_INPUTS, "Combine or drop some inputs.")
    if problem.disturbance.set.is_box:
        columns = problem.system.disturbance_size
        require("system.E: columns", columns, limits.MINMAX_STATES, "Combine some disturbances.")
    elif problem.system.E is not None:
        require(
            "disturbance.set: a lower bound on the vertices of E times it",
            _vertices_at_least(problem),
            limits.DISTURBANCE_VERTICES,
            "Enclose it in a box.",
        )
    require(
        "learning.horizon",
        problem.setting("learning.horizon"),
        limits.MINMAX_HORIZON,
        "Use a shorter horizon and more iterations.",
    )


def _vertices_at_least(problem: Problem) -> int:
    """Of W, from those that random directions find. Its hull could take minutes to tell."""
    key, given, E = "disturbance.set", problem.disturbance.set, Dynamics.of(problem.system).E
    assert E is not None, "the problem gives it"
    units = sets.own_units(key, given)
    points = (sets.listed(key, given, units).vertices * units) @ E.T
    points = points / (np.abs(points).max() or 1)
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(E)))
    furthest = argmax_affine(points, np.zeros(len(points)), directions)[1]
    return len(unique_rows(points[furthest], tolerances.INSIDE))
