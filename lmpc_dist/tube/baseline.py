"""Tube MPC that has learned nothing, for a model of any method.

It is a rival in comparisons, and it seeds a min-max run whose start is many steps from the goal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.loop.controller import Controller, Solution
from lmpc_dist.loop.plans import Plans
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.model import QuadraticModel, quadratic_twin
from lmpc_dist.tube.seeding import doubling, seeding_controller
from lmpc_dist.tube.trials import Shape, Trials

_NO_GAIN = 1e-5  # of a start's cost, for twice the horizon
_PATIENCE = 400  # steps, after which a start that is still infeasible is given up


@dataclass(frozen=True)
class TubeForModel:
    """A tube controller that runs under the goal set and the cost of another method's model."""

    model: AnyModel
    tube: TubeController
    planner: None = None

    @property
    def plan_steps(self) -> int:
        return self.tube.plan_steps

    def solve(self, states: Array, warm_start: Any = None) -> Solution:
        return self.tube.solve(states, warm_start)

    def values(self, states: Array) -> Array:
        """The cost of each undisturbed plan, which bounds no other."""
        values = self.tube.correction_costs(states)
        for index in np.flatnonzero(np.isfinite(values)):
            plan = self.plans(states[[index]])
            values[index] = plan.stage_costs(self.model, states[index], 0).sum()
        return values

    def plans(self, starts: Array) -> Plans:
        """The optimal plan from each of these feasible starts."""
        corrections = np.array([self.tube.plan(start) for start in starts], dtype=float)
        return Plans(self.tube.model.K, corrections, np.arange(len(starts)))


def seed(model: AnyModel, starts: Array, horizon: int) -> tuple[Controller, Plans]:
    """A controller that is feasible at all the starts, and its plan from each."""
    controller = TubeForModel(model, seeding_controller(quadratic_twin(model), starts, horizon))
    return controller, controller.plans(starts)


def long_horizon_rival(learned: Controller, starts: Array, horizon: int) -> Controller:
    """Tube MPC on the learned controller's model, with a horizon that needs no more steps."""
    if isinstance(learned, TubeController):
        is_long = learned.plan_steps > _PATIENCE
        if learned.choice is not None and (is_long or learned.planner is not None):
            # The widest basis does as well. Its rows have no proof, so it stores its plan.
            return Trials(learned.model, True, np.inf).controller(Shape(*learned.choice.widest))
        return _long_enough(learned.model, starts, horizon, learned.plan_steps)
    tube = _long_enough(quadratic_twin(learned.model), starts, horizon, learned.plan_steps)
    return TubeForModel(learned.model, tube)


def _long_enough(
    model: QuadraticModel, starts: Array, horizon: int, known_to_reach: int
) -> TubeController:
    """The first of N, 2 N, 4 N and so on that the next does not improve on, at any start."""
    controllers = doubling(model, horizon)
    shorter = next(controllers)
    costs = shorter.values(starts)
    for longer in controllers:
        lower = longer.values(starts)
        is_patient = shorter.horizon < max(_PATIENCE, known_to_reach)
        waiting = is_patient and not np.isfinite(costs).all()
        if not waiting and not (lower < (1 - _NO_GAIN) * costs).any():
            break
        shorter, costs = longer, lower
    return shorter
