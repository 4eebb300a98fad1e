"""A check of the Bellman inequality that uses nothing of how Q was built."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, select
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.loop.controller import Controller, Solution
from lmpc_dist.loop.loop import Loop
from lmpc_dist.minmax.controller import MinMaxController
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.spec import ControllerSpec


def one_step_controller(
    model: PolytopicModel, Q: ConvexFunction, solver: str, build_budget: int | None
) -> MinMaxController:
    """The controller that a certificate's inputs come from."""
    spec = ControllerSpec(solver, horizon=1, robust_horizon=1, build_budget=build_budget)
    return spec.build(model, Q)


@dataclass(frozen=True)
class CertificateController:
    """The certificate's own in the safe set. The iteration's brings other starts there."""

    one_step: MinMaxController
    elsewhere: Controller

    @property
    def model(self) -> PolytopicModel:
        return self.one_step.model

    @property
    def plan_steps(self) -> int:
        return self.elsewhere.plan_steps

    def solve(self, states: Array, warm_start: None = None) -> Solution:
        def elsewhere(outside: Array) -> Array:
            return self.elsewhere.solve(outside).inputs

        return Solution(inputs=self._either(states, self.one_step.inputs, elsewhere))

    def values(self, states: Array) -> Array:
        return self._either(states, self.one_step.values, self.elsewhere.values)

    def _either(
        self, states: Array, within: Callable[[Array], Array], beyond: Callable[[Array], Array]
    ) -> Array:
        outside = ~self.one_step.safe_set.contains(states, tolerances.VIOLATION)
        found = within(select(states, ~outside))
        if not outside.any():
            return found
        results = np.empty((len(states), *found.shape[1:]))
        results[~outside], results[outside] = found, beyond(select(states, outside))
        return results


@dataclass(frozen=True)
class Certificate:
    """At each vertex v of Q, an input u and h(v, u) + max over w of Q(A v + B u + w) - Q(v).

    If no residual is positive, convexity extends the Bellman inequality to the whole safe set.
    """

    inputs: Array
    residuals: Array  # infinite where no input keeps the state safe
    values: Array  # of Q

    @classmethod
    def of(
        cls, model: PolytopicModel, Q: ConvexFunction, solver: str, build_budget: int | None = None
    ) -> "Certificate":
        """The solver only proposes the inputs. The residuals are evaluated without it."""
        controller = one_step_controller(model, Q, solver, build_budget)
        inputs = Loop(controller).decide(Q.vertices, controller.solve(Q.vertices)).inputs
        successors = (Q.vertices @ model.A.T + inputs @ model.B.T)[:, None] + model.W.vertices
        worst = Q(successors.reshape(-1, model.n)).reshape(len(inputs), -1).max(axis=1)
        residuals = model.cost.state(Q.vertices) + model.cost.input(inputs) + worst - Q.values
        return cls(inputs, np.where(model.X.contains(Q.vertices), residuals, np.inf), Q.values)

    @property
    def holds(self) -> bool:
        return bool((self.residuals <= tolerances.BELLMAN * np.maximum(self.values, 1)).all())
