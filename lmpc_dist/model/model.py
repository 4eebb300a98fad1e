"""The parts of a model, together."""

from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.model.constraints import Constraints
from lmpc_dist.model.cost import Cost
from lmpc_dist.model.dynamics import Dynamics
from lmpc_dist.model.goal import Goal, SetKind
from lmpc_dist.model.scaling import Scaling

CostKind = TypeVar("CostKind", bound=Cost, covariant=True)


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
        """Where u = K x holds the state under W's centre. It lies in the goal set."""
        closed_loop = self.A + self.B @ self.K
        return np.asarray(np.linalg.solve(np.eye(self.n) - closed_loop, self.W.centre))

    def explains(self, disturbances: Array) -> Mask:
        """Which of these terms on the state lie in W, once the held part is taken off."""
        return self.W.contains(disturbances - self.held_disturbance, tolerances.RESIDUAL)


AnyModel: TypeAlias = Model[ConvexSet, Cost]
