"""The set of w, and the set W of the terms E w that it adds to the state."""

from dataclasses import dataclass

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import ConvexSet, LinearImage
from lmpc_dist.plant import sets
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.problem.set_forms import Set

_KEY = "disturbance.set"


@dataclass(frozen=True, kw_only=True)
class DisturbanceSet:
    source: ConvexSet  # of w, measured in `units`
    units: Array
    E: Array | None  # from there to the scaled state; None if w is added as it is

    @classmethod
    def of(
        cls, given: Set, dynamics: Dynamics, scaling: Scaling, list_corners: bool
    ) -> "DisturbanceSet":
        """A box stays a box unless `list_corners`. Any other set is listed, to draw from it."""
        sets.finite_bounds(_KEY, given)
        E = dynamics.E
        units = scaling.state if E is None else sets.own_units(_KEY, given)
        source = (sets.listed if list_corners else sets.drawable)(_KEY, given, units)
        return cls(source=source, units=units, E=None if E is None else E * units)

    @property
    def W(self) -> ConvexSet:
        return self.source if self.E is None else LinearImage(self.E, self.source)


def centred_disturbances(
    given: Set, dynamics: Dynamics, scaling: Scaling, list_corners: bool
) -> ConvexSet:
    """The model's W: what E w adds beyond the part that the target's input makes up for."""
    centred = given.seen_from(scaling.target.disturbance)
    return DisturbanceSet.of(centred, dynamics, scaling, list_corners).W
