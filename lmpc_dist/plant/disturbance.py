"""The model's W, until both methods take it from `plant.model.scaled_plant`."""

from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.plant import sets
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.problem.set_forms import Set


def centred_disturbances(
    given: Set, dynamics: Dynamics, scaling: Scaling, list_corners: bool
) -> ConvexSet:
    centred = given.seen_from(scaling.target.disturbance)
    if dynamics.E is None:
        return sets.drawable("disturbance.set", centred, scaling.state, list_corners)
    return dynamics.image_of(centred)
