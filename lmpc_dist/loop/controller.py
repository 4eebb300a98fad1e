"""What the loop needs from any controller: an optimal input, or word that there is none."""

from dataclasses import dataclass
from typing import Any, Protocol

from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.loop.planner import Planner, StoredPlans
from lmpc_dist.plant.model import AnyModel


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The optimal first inputs at a batch of m states."""

    inputs: Array  # (m, d): infinite where the problem is infeasible, NaN where the solver failed
    correction_costs: Array | None = (
        None  # (m,): of leaving u = K x, if the controller reports them
    )
    warm_start: Any = None  # makes the solve at these states' successors quicker
    following: Mask | None = None  # where a stored plan stood in for a failed solve
    stored: StoredPlans | None = None  # for the next step, if the controller has a planner


class Controller(Protocol):
    """An optimal control problem that is solved at batches of states (m, n), in internal units.

    It keeps nothing between calls, so threads may share it.
    """

    @property
    def model(self) -> AnyModel: ...

    @property
    def plan_steps(self) -> int:
        """How many steps its plans span."""

    @property
    def planner(self) -> Planner | None:
        """What the loop asks in its place, if the controller is safe only with a stored plan."""

    def solve(self, states: Array, warm_start: Any = None) -> Solution:
        """The inputs. Where the model has set-points, each state is followed by its s.

        A `warm_start` from the step before changes the result by no more than rounding.
        """

    def values(self, states: Array) -> Array:
        """The optimal costs (m,): infinite where infeasible, and NaN where the solver failed."""
