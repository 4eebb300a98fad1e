"""What every solver provides."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from lmpc_dist.geometry.arrays import Array


class Controller(Protocol):
    """The min-max problem for one plant, terminal function Q and horizon, in internal units.

    Results are infinite where the problem is infeasible and NaN where the solver failed. The
    result for a state depends on nothing but that state: not on the batch, nor on earlier calls.
    """

    def inputs(self, states: Array) -> Array:
        """(m, d) optimal first inputs."""

    def values(self, states: Array) -> Array:
        """(m,) optimal worst-case costs."""

    def furthest(self, direction: Array) -> float | None:
        """The largest t for which t * direction is feasible, or None if there is none."""

    def shortened(self) -> "Controller | None":
        """The same problem with one step less, or None at a horizon of 1."""


def solve_distinct(solve: Callable[[Array], Array], states: Array) -> Array:
    """`solve(states)`, solving equal states once: at step 0 all roll-outs share theirs."""
    distinct, inverse = np.unique(states, axis=0, return_inverse=True)
    return solve(np.ascontiguousarray(distinct))[inverse]
