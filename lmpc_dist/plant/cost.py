"""Stage costs. Each takes batches."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.convex_function import Planes
from lmpc_dist.geometry.distance import Distance, PlanarDistance, SquaredDistance
from lmpc_dist.geometry.sets import Polytope
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.gain import Weights
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.problem import sections


class Cost(Protocol):
    @property
    def quadratic(self) -> bool: ...

    @property
    def state(self) -> Callable[[Array], Array]: ...

    def stage(self, states: Array, inputs: Array, state_costs: Array) -> Array:
        """The whole cost of a step, given what `state` returned."""

    def final(self, states: Array) -> Array:
        """The cost-to-go of states in the goal set, where roll-outs end."""

    @property
    def quadratic_weights(self) -> Weights:
        """Of the quadratic cost that is most like this one."""


@dataclass(frozen=True, kw_only=True)
class DistanceCost:
    """The paper's h(x, u): the weighted distance of x from O, plus that of u from K O."""

    quadratic: bool  # whether the distances are squared, or else l1
    state_weights: Array
    input_weights: Array
    goal_inputs: Polytope  # K O
    state: Distance
    input: Distance

    @classmethod
    def of(
        cls, given: sections.Cost, goal: Polytope, K: Array, scaling: Scaling, hulls: NamedArrays
    ) -> "DistanceCost":
        """`hulls` is empty, or else what the same cost's `hulls` gave."""
        quadratic = given.exponent == 2
        goal_inputs = Polytope(**hulls["goal_inputs"]) if hulls else goal.image(K)
        state_weights = scaling.state**given.exponent * given.state_weight / scaling.cost
        input_weights = scaling.input**given.exponent * given.input_weight / scaling.cost
        return cls(
            quadratic=quadratic,
            state_weights=state_weights,
            input_weights=input_weights,
            goal_inputs=goal_inputs,
            state=_distance(goal, state_weights, quadratic, hulls.get("state_cost")),
            input=_distance(goal_inputs, input_weights, quadratic, hulls.get("input_cost")),
        )

    def hulls(self) -> NamedArrays:
        """All that Qhull found for it."""
        found = {"goal_inputs": asdict(self.goal_inputs)}
        for name, distance in (("state_cost", self.state), ("input_cost", self.input)):
            if isinstance(distance, PlanarDistance):
                found[name] = asdict(distance.planes)
        return found

    def stage(self, states: Array, inputs: Array, state_costs: Array) -> Array:
        costs = self.input(inputs)
        costs += state_costs
        return costs

    def final(self, states: Array) -> Array:
        return np.zeros(len(states))

    @property
    def quadratic_weights(self) -> Weights:
        power = 1 if self.quadratic else 2
        return Weights.separate(
            np.diag(self.state_weights**power), np.diag(self.input_weights**power)
        )


@dataclass(frozen=True, kw_only=True)
class QuadraticCost:
    """x' Q x + u' R u + 2 x' N u, and what it comes to under u = K x + c.

    With no correction c and no disturbance, the cost from x on is x' P x. For the LQR gain each
    correction adds exactly c' Psi c to that, where Psi = R + B' P B.
    """

    Q: Array
    R: Array
    N: Array
    P: Array
    Psi: Array
    quadratic: ClassVar[bool] = True

    @classmethod
    def of(cls, dynamics: Dynamics, K: Array, weights: Weights, free: Mask) -> "QuadraticCost":
        """Only `free` inputs are corrected. Psi has a stand-in for the others, to be definite."""
        closed_loop, (Q, R, N) = dynamics.A + dynamics.B @ K, weights
        P = solve_discrete_lyapunov(closed_loop.T, Q + K.T @ R @ K + N @ K + K.T @ N.T)
        P = (P + P.T) / 2
        Psi = R + dynamics.B.T @ P @ dynamics.B
        stand_in = Psi.diagonal()[free].max() * np.eye(len(Psi))
        return cls(Q=Q, R=R, N=N, P=P, Psi=np.where(np.outer(free, free), Psi, stand_in))

    def state(self, states: Array) -> Array:
        return quadratic_form(self.Q, states)

    def stage(self, states: Array, inputs: Array, state_costs: Array) -> Array:
        costs = state_costs + quadratic_form(self.R, inputs)
        if not self.N.any():
            return costs
        return np.asarray((costs + 2 * ((states @ self.N) * inputs).sum(axis=1)).clip(min=0))

    def final(self, states: Array) -> Array:
        return quadratic_form(self.P, states)

    @property
    def quadratic_weights(self) -> Weights:
        return Weights(self.Q, self.R, self.N)


def quadratic_form(matrix: Array, points: Array) -> Array:
    """x' matrix x for each point x, with a positive semidefinite matrix."""
    return np.asarray(np.einsum("ij,ij->j", matrix @ points.T, points.T).clip(min=0))


def _distance(
    target: Polytope, weights: Array, quadratic: bool, planes: NamedArrays | None
) -> Distance:
    if quadratic:
        return SquaredDistance(target.H, target.h, weights)
    return PlanarDistance(Planes(**planes)) if planes else PlanarDistance.l1(target, weights)
