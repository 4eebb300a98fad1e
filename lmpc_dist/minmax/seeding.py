"""The controller of iteration 0, for a fixed start that the first min-max controller cannot reach.

There are two, and both are tube MPC. The lp solver's minimises the problem's own cost at every
step, but must plan all the way into the small goal set, and is slow and fragile over many steps.
Tube learning's only has to reach the states at which u = K x is safe, and its roll-outs follow one
plan, so it is quick at any horizon.
"""

from typing import Literal, TypeAlias

import numpy as np

from lmpc_dist import limits
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.spec import ControllerSpec

Seeder: TypeAlias = Literal["lp", "daqp"]

# Up to these horizons the lp solver seeds. A quadratic cost takes it far more cuts.
_QUICK_L1_HORIZON, _QUICK_QUADRATIC_HORIZON = 30, 10


def lp_is_quick(model: PolytopicModel, Q: ConvexFunction, starts: Array) -> bool:
    steps = _QUICK_QUADRATIC_HORIZON if model.cost.quadratic else _QUICK_L1_HORIZON
    return _lp_reaches(model, Q, starts, steps)


def lp_tube(horizon: int) -> ControllerSpec:
    return ControllerSpec("lp", horizon, robust_horizon=0)


def lp_seeding_spec(
    model: PolytopicModel, Q: ConvexFunction, starts: Array, horizon: int
) -> ControllerSpec:
    steps = lp_horizon(model, Q, starts, horizon)
    if steps is None:
        raise SolverError(
            "HiGHS no longer finds the plan that seeded this run. Use the versions of the "
            "libraries that its run.json lists."
        )
    return lp_tube(steps)


def lp_horizon(model: PolytopicModel, Q: ConvexFunction, starts: Array, guess: int) -> int | None:
    """The fewest steps in which the lp solver's tube takes every start to the goal set."""
    short, long = 0, guess
    while not _lp_reaches(model, Q, starts, long):
        if long == limits.MINMAX_HORIZON:
            return None
        short, long = long, min(2 * long, limits.MINMAX_HORIZON)
    while long - short > 1:
        middle = (short + long) // 2
        short, long = (short, middle) if _lp_reaches(model, Q, starts, middle) else (middle, long)
    return long


def _lp_reaches(model: PolytopicModel, Q: ConvexFunction, starts: Array, steps: int) -> bool:
    """A horizon at which HiGHS fails is of no more use than one that is too short."""
    return bool(np.isfinite(lp_tube(steps).build(model, Q).values(starts)).all())
