"""What the simulator and the user need from any controller."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.model.model import AnyModel


@dataclass(frozen=True, kw_only=True)
class Decision:
    inputs: Array  # (m, d), all finite
    fallbacks: int = 0  # states at which the optimal control problem gave no input
    solver_failures: int = 0  # those of them that were not infeasible, but defeated the solver
    corrections: Array | None = None  # (m,) optimal costs of leaving u = K x, if the solver knows


class Controller(Protocol):
    """Takes batches of states (m, n), in internal units.

    `inputs` and `values` are infinite where the problem is infeasible, and NaN where the solver
    failed. No result depends on an earlier call, or on another thread's.
    """

    @property
    def model(self) -> AnyModel: ...

    def inputs(self, states: Array) -> Array:
        """(m, d) optimal first inputs."""

    def values(self, states: Array) -> Array:
        """(m,) optimal costs."""

    def decide(self, states: Array) -> Decision:
        """An input for every state: the optimal one, or else a counted fallback."""


def without_rounding(U: ConvexSet, inputs: Array) -> tuple[Array, Mask]:
    """Inputs that only rounding left outside U are moved in. The mask marks those truly outside."""
    excess = U.excess(inputs)
    outside = ~(excess <= tolerances.VIOLATION)
    if not (excess > 0).any():
        return inputs, outside
    return np.where(outside[:, None], inputs, U.pull_inside(inputs)), outside
