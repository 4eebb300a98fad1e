"""The states at which exported C is compared with Python, in internal units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.precision import DOUBLE
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.world import World
from lmpc_dist.plant.model import AnyModel

# A roll-out keeps each corner for one of these many steps. Lasting ones push hardest.
_HELD_FOR = (1, 8, 1_000_000)
_STEPS_IN_GOAL = 10
_HALVINGS = 16  # which find an edge to well within a precision's `probe_margin`


@dataclass(frozen=True, kw_only=True)
class Plant:
    """The linear model, with every disturbance at a corner of W. It applies any input as it is."""

    model: AnyModel
    world: World
    key: int
    max_steps: int

    def visited(self, loop: Loop, starts: Array) -> Array:
        """The states (m, n) of roll-outs under Python's optimal inputs."""
        return self.roll_out(lambda states: loop.solve(states).inputs, starts)[0]

    def roll_out(self, control: Callable[[Array], Array], starts: Array) -> tuple[Array, Array]:
        """The states that `control` was called with, and each roll-out's worst excess over a limit.

        A roll-out ends soon after it reaches the goal set, or where `control` gives no input.
        """
        states, members = starts, np.arange(len(starts))
        excess, in_goal = np.zeros(len(starts)), np.zeros(len(starts), dtype=np.intp)
        visited = []
        for time in range(self.max_steps):
            inputs = control(states)
            visited.append(states)
            acting = np.isfinite(inputs).all(axis=1)
            states, inputs, members = states[acting], inputs[acting], members[acting]
            following = np.empty_like(states)
            for group, held in enumerate(_HELD_FOR):
                if (own := members % len(_HELD_FOR) == group).any():
                    following[own] = self.world.step(
                        states[own], inputs[own], self.key, members[own], time // held
                    )[0]
            found = self._excess(states, inputs, following)
            excess[members] = np.maximum(excess[members], found)
            in_goal[members] += self.model.goal.reached(states)
            # A whole unit beyond a limit, the plant is lost.
            going = (in_goal[members] < _STEPS_IN_GOAL) & (found < 1)
            states, members = following[going], members[going]
            if not len(members):
                break
        return np.vstack(visited), excess

    def worst_excess(self, states: Array, inputs: Array) -> Array:
        """The most that one step passes any limit by, under the worst disturbance. Shape (m,)."""
        model, (H, h) = self.model, self.model.X.rows
        undisturbed = states @ model.A.T + inputs @ model.B.T
        pushed = (undisturbed @ H.T + model.W.support(H) - h).max(axis=1, initial=-np.inf)
        others = self._excess(states, inputs, undisturbed + model.W.centre)
        return np.asarray(np.maximum(pushed, others))

    def _excess(self, states: Array, inputs: Array, following: Array) -> Array:
        limits = self.model.constraints
        apart = np.maximum(limits.state.excess(following), limits.input.excess(inputs))
        return np.maximum(apart, limits.mixed.excess(np.hstack([states, inputs])))


def edges(
    holds: Callable[[Array], Mask], centre: Array, towards: Array, halvings: int = _HALVINGS
) -> Array:
    """Where the rays from a convex set's `centre` through these points leave it.

    Rays that stay in it for the whole numerical range are left out.
    """
    rays = towards[np.abs(towards - centre).max(axis=1) > tolerances.INSIDE] - centre
    inner, outer = np.zeros(len(rays)), np.ones(len(rays))
    furthest = tolerances.RANGE / np.abs(rays).max(axis=1)
    growing = np.arange(len(rays))
    while len(growing):
        growing = growing[holds(centre + outer[growing, None] * rays[growing])]
        inner[growing], outer[growing] = outer[growing], 2 * outer[growing]
        growing = growing[outer[growing] < furthest[growing]]
    ends = outer < furthest
    rays, inner, outer = rays[ends], inner[ends], outer[ends]
    for _ in range(halvings if len(rays) else 0):
        middle = (inner + outer) / 2
        inside = holds(centre + middle[:, None] * rays)
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    # The edge is not well known where the set is flat, or far smaller than the ray.
    is_known = outer - inner < inner * DOUBLE.probe_margin / 2
    found: Array = centre + inner[is_known, None] * rays[is_known]
    return found


def beside(points: Array, centre: Array, share: float) -> Array:
    """The points moved away from the centre by this share, or towards it if that is negative."""
    return centre + (1 + share) * (points - centre)


def spread(points: Array, count: int) -> Array:
    """`count` of the points, evenly from first to last. If there are fewer, they are repeated."""
    return points[np.arange(count) * len(points) // count]
