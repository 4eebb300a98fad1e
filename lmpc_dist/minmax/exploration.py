"""The furthest starts of a min-max controller, and whether they still move outwards."""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.geometry.maximal_invariant import final_margins, free_response
from lmpc_dist.geometry.sets import Points
from lmpc_dist.learning.starts import Aim, ExploredStart, explored_start
from lmpc_dist.minmax.controller import MinMaxController
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.seeding import lp_tube

_STALLED_SHARE = 0.01  # a start that moves outwards by less has stopped
_WORTHWHILE_SHARE = 0.05  # a longer horizon must gain this much to be worth advising
_CRAWLING_ITERATIONS = 50
_BRISK_GROWTH = 1.5  # of the safe set in an iteration, which soon covers any distance


def furthest_start(controller: MinMaxController, aim: Aim) -> ExploredStart:
    furthest = controller.furthest(aim.direction)
    out_of_range = furthest is not None and furthest >= tolerances.RANGE
    furthest = tolerances.RANGE if out_of_range else furthest
    point = explored_start(aim, furthest, tolerances.START_MARGIN)
    return ExploredStart(aim, point, out_of_range=out_of_range)


def is_endless(model: PolytopicModel, aim: Aim, horizon: int) -> bool:
    """Whether the plant forgets a start in this direction within the horizon, unhindered by X."""
    if aim.corner is not None:
        return False
    direction = aim.direction
    for _ in range(horizon):
        if (model.X.rows[0] @ direction > tolerances.FLAT).any():
            return False
        direction = model.A @ direction
    return bool(np.abs(direction).max() <= tolerances.ZERO)


def is_crawling(model: PolytopicModel, Q: ConvexFunction, start: ExploredStart) -> bool:
    """Whether, at this pace, it takes very many iterations to get as far as u = K x is safe."""
    if start.has_arrived:
        return False
    direction, (H, h) = start.aim.direction, Q.domain.rows
    here = float(start.point @ direction)
    known = _distance_within(H @ direction, h)
    if here > _BRISK_GROWTH * known > tolerances.INSIDE:
        return False
    closed_loop, (H, h) = model.A + model.B @ model.K, model.constraints.under_gain(model.K)
    heights = Points(free_response(closed_loop, direction)).support(H)
    safe = _distance_within(heights, h - final_margins(closed_loop, model.W, H))
    safe = min(safe, start.aim.distance)
    return bool(safe < np.inf and safe - here > max(_CRAWLING_ITERATIONS * (here - known), here))


def _distance_within(rates: Array, bounds: Array) -> float:
    """The largest t for which t * rates <= bounds, as far as the rising rows say."""
    rising = rates > tolerances.FLAT
    return float((bounds[rising] / rates[rising]).min(initial=np.inf))


def has_stalled(
    model: PolytopicModel, Q: ConvexFunction, horizon: int, aim: Aim, start: Array, progress: float
) -> bool:
    """Whether a start that last moved out by `progress` has stopped short of a longer horizon's."""
    direction = aim.direction
    here = start @ direction
    stopped = progress < _STALLED_SHARE * abs(here) or model.goal.reached(start[None])[0]
    beyond = here + _WORTHWHILE_SHARE * abs(here)
    if not stopped or beyond >= min(aim.distance, tolerances.RANGE):
        return False
    if not model.X.contains(beyond * direction[None])[0]:
        return False
    further = lp_tube(2 * horizon + 2).build(model, Q).furthest(direction)
    return further is not None and bool(further > beyond)
