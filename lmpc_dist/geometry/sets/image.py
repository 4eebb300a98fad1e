"""Linear images of sets."""

from dataclasses import dataclass

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets.base import ConvexSet
from lmpc_dist.geometry.sets.polytope import Polytope


@dataclass(frozen=True)
class LinearImage(ConvexSet):
    """{matrix @ w: w in source}, for a bounded source."""

    matrix: Array
    source: ConvexSet

    @property
    def dimension(self) -> int:
        return len(self.matrix)

    @property
    def centre(self) -> Array:
        return self.matrix @ self.source.centre

    def support(self, directions: Array) -> Array:
        return self.source.support(directions @ self.matrix)

    def listed(self) -> Polytope:
        return self.source.listed().image(self.matrix)
