"""What the simulator and the user need from any controller."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask, select
from lmpc_dist.plant.constraints import Constraints
from lmpc_dist.plant.model import AnyModel


@dataclass(frozen=True, kw_only=True)
class Decision:
    inputs: Array  # (m, d), all finite
    fallbacks: int = 0  # states at which the optimal control problem gave no input
    solver_failures: int = 0  # those of them that were not infeasible, but defeated the solver
    corrections: Array | None = None  # (m,) optimal costs of leaving u = K x, if the solver knows
    # The controller's `decide`, made quicker for the states that these lead to.
    decide_next: "Callable[[Array], Decision] | None" = None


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


def is_infeasible(controller: Controller, states: Array) -> Mask:
    """Where there is no safe input. A solver's failure does not show that, and is counted later."""
    infeasible = ~controller.model.goal.reached(states)
    if infeasible.any():
        infeasible[infeasible] = np.isinf(controller.inputs(select(states, infeasible))[:, 0])
    return infeasible


def without_rounding(limits: Constraints, states: Array, inputs: Array) -> tuple[Array, Mask]:
    """Inputs that only rounding left outside U or a rate limit are moved in.

    The mask marks those that truly break a limit, which are left as they are.
    """
    outside = limits.breaks_mixed(states, inputs)
    if limits.rate is None and limits.input.contains(inputs, 0.0).all():
        return inputs, outside
    outside |= ~limits.input.contains(inputs, tolerances.VIOLATION)
    return np.where(outside[:, None], inputs, limits.saturated(states, inputs)), outside
