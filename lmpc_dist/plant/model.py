"""The model that a controller believes in, and its goal set."""

import math
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask, positions, take
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.plant import sets
from lmpc_dist.plant.constraints import Constraints
from lmpc_dist.plant.cost import Cost
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.gain import slowest_eigenvalue
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.plant.set_points import SetPoints
from lmpc_dist.problem.problem import Problem

SetKind = TypeVar("SetKind", bound=ConvexSet, covariant=True)
CostKind = TypeVar("CostKind", bound=Cost, covariant=True)


@dataclass(frozen=True, kw_only=True)
class Goal(Generic[SetKind]):
    """The goal set O, in which u = K x keeps every limit for ever, whatever the disturbance."""

    gain: Array
    set: SetKind
    tolerance: float = tolerances.FLAT  # a state this near to O has arrived
    highest_cost: float = np.inf  # no state that has arrived costs more

    def reached(self, states: Array, state_costs: Array | None = None) -> Mask:
        """Which states are in O. Their costs, if at hand, may rule most of them out at once."""
        if state_costs is None:
            return self.set.contains(states, self.tolerance)
        near = state_costs <= self.highest_cost
        if near.any():
            tested = positions(near)
            near[tested] = self.reached(take(states, tested))
        return near


@dataclass(frozen=True, kw_only=True)
class Model(Generic[SetKind, CostKind]):
    """x+ = A x + B u + w, with x in X, u in U and w in W. The properties are that notation.

    x and u are deviations from the target. Where rates matter, x ends in the last input.
    """

    dynamics: Dynamics
    constraints: Constraints
    W: SetKind
    goal: Goal[SetKind]
    cost: CostKind
    scaling: Scaling
    set_points: SetPoints | None = None  # if they change while the controller runs

    @property
    def A(self) -> Array:
        return self.dynamics.A

    @property
    def B(self) -> Array:
        return self.dynamics.B

    @property
    def K(self) -> Array:
        return self.goal.gain

    @property
    def X(self) -> ConvexSet:
        return self.constraints.state

    @property
    def U(self) -> ConvexSet:
        return self.constraints.input

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def d(self) -> int:
        return int(self.B.shape[1])

    @property
    def nominal(self) -> bool:
        """Whether the disturbance is always the same."""
        return self.W.is_point

    @property
    def held_disturbance(self) -> Array:
        """The part of the user's E w that the target's input makes up for, and W leaves out."""
        w, E = self.scaling.target.disturbance, self.dynamics.E
        return w / self.scaling.state if E is None else E @ w

    @property
    def rest(self) -> Array:
        """The steady state of u = K x while w is at W's centre. It lies in the goal set."""
        closed_loop = self.A + self.B @ self.K
        return np.asarray(np.linalg.solve(np.eye(self.n) - closed_loop, self.W.centre))

    def explains(self, disturbances: Array) -> Mask:
        """Which of these terms on the state lie in W, once the held part is taken off."""
        return self.W.contains(disturbances - self.held_disturbance, tolerances.RESIDUAL)


AnyModel: TypeAlias = Model[ConvexSet, Cost]


def scaled_plant(problem: Problem, scaling: Scaling) -> tuple[Dynamics, Constraints, ConvexSet]:
    """The dynamics, limits and W of any method's model. W leaves out the `held_disturbance`."""
    dynamics = Dynamics.with_rates(problem).scaled(scaling.state, scaling.input)
    constraints = Constraints.of(problem, scaling)
    given = problem.disturbance.set.seen_from(scaling.target.disturbance)
    if dynamics.E is None:
        return dynamics, constraints, sets.drawable("disturbance.set", given, scaling.state)
    return dynamics, constraints, dynamics.image_of(given)


def time_constant(model: AnyModel) -> float:
    """The time constant of the slowest mode under u = K x, in steps: 1 / (1 - spectral radius)."""
    return 1 / (1 - abs(slowest_eigenvalue(model.A + model.B @ model.K)))


def settling_steps(model: AnyModel) -> int:
    """The steps in which the model itself settles under u = K x: three time constants."""
    return math.ceil(3 * time_constant(model))
