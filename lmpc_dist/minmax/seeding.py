"""The controller of iteration 0, for a fixed start that the first min-max controller cannot reach.

There are two, and both are tube MPC. The lp solver's minimises the problem's own cost at every
step, but must plan all the way into the small goal set, and is slow and fragile over many steps.
Tube learning's only has to reach the states at which u = K x is safe, and its roll-outs follow one
plan, so it is quick at any horizon.
"""

from bisect import bisect_left
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from lmpc_dist import limits
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.spec import ControllerSpec

Seeder: TypeAlias = Literal["lp", "daqp"]

# Up to these horizons the lp solver seeds. A quadratic cost takes it far more cuts.
_QUICK_L1_HORIZON, _QUICK_QUADRATIC_HORIZON = 30, 10


def lp_is_quick(model: PolytopicModel, Q: ConvexFunction, starts: Array) -> bool:
    """Whether the starts are near enough for the lp solver to seed them."""
    steps = _QUICK_QUADRATIC_HORIZON if model.cost.quadratic else _QUICK_L1_HORIZON
    return _lp_reaches(model, Q, starts, steps)


def lp_tube(horizon: int) -> ControllerSpec:
    """Tube MPC in the lp solver, which never branches."""
    return ControllerSpec("lp", horizon, robust_horizon=0)


def lp_horizon(model: PolytopicModel, Q: ConvexFunction, starts: Array, guess: int) -> int | None:
    """The fewest steps in which the lp solver's tube takes every start to the goal set."""
    short, long, reaches = 0, guess, partial(_lp_reaches, model, Q, starts)
    while not reaches(long):
        if long == limits.MINMAX_HORIZON:
            return None
        short, long = long, min(2 * long, limits.MINMAX_HORIZON)
    return bisect_left(range(long), True, short + 1, key=reaches)


def _lp_reaches(model: PolytopicModel, Q: ConvexFunction, starts: Array, steps: int) -> bool:
    """Whether the tube of this horizon is feasible at every start. If HiGHS fails, it is not."""
    return bool(np.isfinite(lp_tube(steps).build(model, Q).values(starts)).all())
