"""Tube MPC that has learned nothing, with a horizon that is doubled until it is long enough.

It seeds a run of any method whose start is many steps from the goal, and is a rival in comparisons.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import tee
from typing import Any

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import InfeasibleError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning.starts import shown
from lmpc_dist.loop.controller import Controller, Solution
from lmpc_dist.loop.plans import Plans
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.text import rounded_down
from lmpc_dist.tube.controller import TubeController, qp_entries, tube_controller
from lmpc_dist.tube.model import QuadraticModel, quadratic_twin
from lmpc_dist.tube.trials import Shape, Trials

_LONG = 200  # steps, from which the search ends if doubling the horizon gains next to nothing
_NEXT_TO_NOTHING = 0.001  # of the way that is left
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
    if not isinstance(learned, TubeController):
        tube = _long_enough(quadratic_twin(learned.model), starts, horizon, learned.plan_steps)
        return TubeForModel(learned.model, tube)
    if learned.choice is not None and (learned.plan_steps > _PATIENCE or learned.planner):
        # The widest basis does as well. Its rows have no proof, so it stores its plan.
        return Trials(learned.model, True, np.inf).controller(Shape(*learned.choice.widest))
    return _long_enough(learned.model, starts, horizon, learned.plan_steps)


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


def doubling(
    model: QuadraticModel, horizon: int, longest: int = limits.HORIZON
) -> Iterator[TubeController]:
    """Tube MPC with N, 2 N, 4 N steps and so on, for as long as its problem fits the limits."""
    while True:
        yield tube_controller(model, horizon)
        longer = min(2 * horizon, longest)
        if longer <= horizon or qp_entries(model, longer) > limits.QP_ENTRIES:
            return
        horizon = longer


def seeding_controller(model: QuadraticModel, starts: Array, horizon: int) -> TubeController:
    """Tube MPC with the first horizon of N, 2 N, 4 N and so on that is feasible at every start.

    The shortest feasible one would leave a single, costly and ill-conditioned plan.
    """
    shares: dict[int, float] = {}  # of the way to a start, under the last horizon that missed it
    for controller in doubling(model, horizon):
        if (is_reached := controller.is_feasible(starts)).all():
            return controller
        index, steps = int(is_reached.argmin()), controller.horizon
        start = starts[index]
        # This comes first, as rounding alone breaks a limit where a plant has long been diverging.
        if 2 * steps >= _LONG:
            share = _share_reached(controller, start)
            if share - shares.get(index, -np.inf) < _NEXT_TO_NOTHING * (1 - share):
                cause = f"up to {steps} steps, and longer ones have stopped gaining on it"
                raise refusal(controller, start, f"is infeasible for every horizon {cause}")
            shares[index] = share
        if breaks_a_limit_anyway(controller, start):
            cause = f"whatever the horizon, some disturbance breaks a limit within {steps} steps"
            raise refusal(controller, start, f"is infeasible: {cause}")
    if _share_reached(controller, start) >= 1:
        raise SolverError(
            "The solver failed at task.start for every seeding horizon, though it is feasible. "
            "Choose a nearer start, or a longer sampling time."
        )
    cause = f"is not reached in {steps} steps, the longest horizon that fits this plant"
    raise refusal(controller, start, cause, " or a longer sampling time")


def seeding_plans(
    model: QuadraticModel, states: Array, horizon: int, longest: int = limits.SEEDING_HORIZON
) -> list[Array] | None:
    """A plan from each state that has one, or None if some need more than `longest` steps.

    The search ends at a state that no horizon reaches though no broken limit proves it, as where an
    unstable plant has no limit on its state. Plans near such an edge are long and slow to solve.
    """
    plans, searches = [], tee(doubling(model, horizon, longest), len(states))
    for state, controllers in zip(states, searches, strict=True):
        tried = []
        for controller in controllers:
            if (plan := controller.plan(state)) is not None:
                plans.append(plan)
                break
            if breaks_a_limit_anyway(controller, state):
                break
            tried.append(controller)
            if longest / 4 < controller.horizon <= longest / 2 and _levels_off(tried[-3:], state):
                return plans
        else:
            return None
    return plans


def _levels_off(controllers: list[TubeController], state: Array) -> bool:
    """Whether each doubling gains less, by a factor that would never lead to the state."""
    if len(controllers) < 3:
        return False
    shares = [_share_reached(controller, state) for controller in controllers]
    earlier, later = np.diff(shares)
    return bool(later <= tolerances.FURTHEST or later**2 < (earlier - later) * (1 - shares[-1]))


def breaks_a_limit_anyway(controller: TubeController, start: Array) -> bool:
    """Whether no plan keeps the tightened limits over the horizon, wherever it may end."""
    on_the_way = controller.qp.only(np.arange(len(controller.selection.steps)))
    return bool(solve_each(on_the_way, start[None]).squares[0] == np.inf)


def _share_reached(controller: TubeController, start: Array) -> float:
    """How much of the way from rest to the start is feasible."""
    rest = controller.model.rest
    return controller.qp.furthest(start - rest, rest) or 0.0


def refusal(
    controller: TubeController, start: Array, cause: str, alternative: str = ""
) -> InfeasibleError:
    """The error for an infeasible start, which offers one that the controller can plan from."""
    model, rest = controller.model, controller.model.rest
    nearer = rest + 0.99 * min(_share_reached(controller, start), 1) * (start - rest)
    scaling = model.scaling
    for digits in range(4, 18):
        rounded = _rounded_towards(scaling.user_states(nearer), scaling.target.state, digits)
        if controller.plan(scaling.internal_states(rounded)) is not None:
            break
    return InfeasibleError(
        f"task.start: the start {shown(start, model)} {cause}. Choose a nearer start, such as "
        f"{rounded.tolist()}{alternative}."
    )


def _rounded_towards(point: Array, target: Array, digits: int) -> Array:
    moved = target + [rounded_down(entry, digits) for entry in point - target]
    return np.array([float(f"{entry + 0.0:.{digits + 4}g}") for entry in moved])
