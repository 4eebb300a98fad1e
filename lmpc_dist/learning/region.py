"""The set of starts that a controller is to learn, in internal units."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, unique_rows
from lmpc_dist.geometry.linear_program import minimise
from lmpc_dist.geometry.sets import Box, ConvexSet
from lmpc_dist.model import sets
from lmpc_dist.model.model import AnyModel
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.simulation.distributions import uniform_on
from lmpc_dist.simulation.random import Purpose, stream_key, uniforms
from lmpc_dist.simulation.starts import DrawnStarts

_KEY = "task.region"
_MOST_CORNERS = 32  # each costs a search for the furthest start, and a share of the roll-outs


@dataclass(frozen=True)
class Region:
    model: AnyModel
    set: ConvexSet  # of the user's states

    @classmethod
    def of(cls, given: Set, model: AnyModel) -> "Region":
        scaling = model.scaling
        sets.finite_bounds(_KEY, given)
        moved = given.seen_from(scaling.target.state)
        region = cls(model, sets.drawable(_KEY, moved, scaling.state[: scaling.n]))
        region._require_overlap()
        return region

    @property
    def starts(self) -> DrawnStarts:
        return DrawnStarts(uniform_on(self.set, _KEY, "Give it as a box."), self.model.n)

    @property
    def has_many_corners(self) -> bool:
        if isinstance(self.set, Box):
            return bool(2 ** int((self.set.lower < self.set.upper).sum()) > _MOST_CORNERS)
        return len(self.set.listed().vertices) > _MOST_CORNERS

    def corners(self, seed: int) -> Array:
        """All of them, or a sample if there are many."""
        key = stream_key(seed, Purpose.CORNERS, 0)
        if isinstance(self.set, Box):
            corners = self._box_corners(self.set, key)
        else:
            corners = self.set.listed().vertices
            ranks = uniforms(key, np.arange(len(corners)), 0, 1)[:, 0]
            corners = corners[np.sort(np.argsort(ranks)[:_MOST_CORNERS])]
        return self.model.scaling.padded(corners)

    def probes(self, seed: int, count: int) -> Array:
        """Draws that validation never sees, so that learning from them biases no figure."""
        return self.starts.draw(stream_key(seed, Purpose.PROBES, 0), np.arange(count))[0]

    def _box_corners(self, box: Box, key: int) -> Array:
        if not self.has_many_corners:
            ends = (sorted({low, high}) for low, high in zip(box.lower, box.upper, strict=True))
            return np.array(list(product(*ends)))
        # With each corner its opposite, so that every side of the box is met.
        high = uniforms(key, np.arange(_MOST_CORNERS // 2), 0, box.dimension) > 0.5
        corners = np.where(np.vstack([high, ~high]), box.upper, box.lower)
        return corners[unique_rows(corners, tolerances.FLAT)]

    def _require_overlap(self) -> None:
        H, h = self.model.X.rows
        H = H[:, : self.set.dimension]
        cutting = self.set.support(H) > h + tolerances.INSIDE
        if not cutting.any():
            return
        sides, bounds = self.set.rows
        rows, bounds = np.vstack([sides, H[cutting]]), np.append(bounds, h[cutting])
        if minimise(np.zeros(rows.shape[1]), rows, bounds).status == "optimal":
            return
        key, limit = self.model.constraints.broken_by(self.model.scaling.padded(self.set.centre))
        raise InputError(
            f"{_KEY}: the region lies wholly outside the limits. Its centre breaks {limit} of "
            f"{key}. Move the region within the limits, or widen them."
        )
