"""The two stage costs. Both take batches of states (m, n) and inputs (m, d), and give (m,).

`state` is the part that needs no input, and `stage` the whole cost of a step, given that part.
`final` is the cost-to-go in the goal set. `quadratic_weights` are of the closest quadratic cost.
"""

from dataclasses import asdict, dataclass
from typing import ClassVar, TypeAlias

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
        """The cost in internal units. `hulls` is empty, or what the same cost's `hulls` gave."""
        quadratic = given.exponent == 2
        goal_inputs = Polytope(**hulls["goal_inputs"]) if hulls else goal.image(K)
        state_weights = scaling.state**given.exponent * np.array(given.state_weight) / scaling.cost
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
        """The polytopes and planes that Qhull found for this cost, to be stored."""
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

    quadratic_weights: Weights
    P: Array
    Psi: Array
    quadratic: ClassVar[bool] = True

    @classmethod
    def of(cls, dynamics: Dynamics, K: Array, weights: Weights, free: Mask) -> "QuadraticCost":
        """The cost under K. Psi has stand-ins for inputs that are not `free`, to be definite."""
        closed_loop, (Q, R, N) = dynamics.A + dynamics.B @ K, weights
        P = solve_discrete_lyapunov(closed_loop.T, Q + K.T @ R @ K + N @ K + K.T @ N.T)
        P = (P + P.T) / 2
        Psi = R + dynamics.B.T @ P @ dynamics.B
        stand_in = Psi.diagonal()[free].max() * np.eye(len(Psi))
        return cls(
            quadratic_weights=weights, P=P, Psi=np.where(np.outer(free, free), Psi, stand_in)
        )

    def state(self, states: Array) -> Array:
        return quadratic_form(self.quadratic_weights.Q, states)

    def stage(self, states: Array, inputs: Array, state_costs: Array) -> Array:
        _, R, N = self.quadratic_weights
        costs = state_costs + quadratic_form(R, inputs)
        if not N.any():
            return costs
        return np.asarray((costs + 2 * ((states @ N) * inputs).sum(axis=1)).clip(min=0))

    def final(self, states: Array) -> Array:
        return quadratic_form(self.P, states)


Cost: TypeAlias = DistanceCost | QuadraticCost


def quadratic_form(matrix: Array, points: Array) -> Array:
    """x' matrix x for each point x, with a positive semidefinite matrix."""
    return np.asarray(np.einsum("ij,ij->j", matrix @ points.T, points.T).clip(min=0))


def _distance(
    target: Polytope, weights: Array, quadratic: bool, planes: NamedArrays | None
) -> Distance:
    if quadratic:
        return SquaredDistance(target.H, target.h, weights)
    return PlanarDistance(Planes(**planes)) if planes else PlanarDistance.l1(target, weights)
