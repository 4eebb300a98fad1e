"""What the loop needs from any controller: an optimal input, or word that there is none."""

from dataclasses import dataclass
from typing import Any, Protocol

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.model import AnyModel


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The optimal first inputs at a batch of m states."""

    inputs: Array  # (m, d): infinite where the problem is infeasible, NaN where the solver failed
    correction_costs: Array | None = (
        None  # (m,): of leaving u = K x, if the controller reports them
    )
    warm_start: Any = None  # makes the solve at these states' successors quicker


class Controller(Protocol):
    """An optimal control problem that is solved at batches of states (m, n), in internal units.

    It keeps nothing between calls, so threads may share it.
    """

    @property
    def model(self) -> AnyModel: ...

    @property
    def plan_steps(self) -> int:
        """How many steps its plans span."""

    def solve(self, states: Array, warm_start: Any = None) -> Solution:
        """A `warm_start` from the step before changes the result by no more than rounding."""

    def values(self, states: Array) -> Array:
        """The optimal costs (m,): infinite where infeasible, and NaN where the solver failed."""
