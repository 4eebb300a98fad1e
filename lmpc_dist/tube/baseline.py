"""Tube MPC that has learned nothing, with a horizon beyond which more steps gain nothing."""

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.seeding import doubling

_NO_GAIN = 1e-5  # of a start's cost, for twice the horizon
_PATIENCE = 400  # steps, after which a start that is still infeasible is given up


def long_horizon_controller(
    model: QuadraticModel, starts: Array, horizon: int, known_to_do: int = 0
) -> TubeController:
    """The first of N, 2 N, 4 N and so on that the next does not improve on, at any start.

    `known_to_do` is a horizon that reaches all the starts, if one is known.
    """
    controllers = doubling(model, horizon)
    shorter = next(controllers)
    costs = shorter.values(starts)
    for longer in controllers:
        lower = longer.values(starts)
        is_patient = shorter.horizon < max(_PATIENCE, known_to_do)
        waiting = is_patient and not np.isfinite(costs).all()
        if not waiting and not (lower < (1 - _NO_GAIN) * costs).any():
            break
        shorter, costs = longer, lower
    return shorter
