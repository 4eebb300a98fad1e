"""The controller of iteration 0, for a fixed start that the first min-max controller cannot reach.

There are two, and both are tube MPC. The lp solver's minimises the problem's own cost at every
step, but must plan all the way into the small goal set, and is slow and fragile over many steps.
Tube learning's only has to reach the states at which u = K x is safe, and its roll-outs follow one
plan, so it is quick at any horizon.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from lmpc_dist import limits
from lmpc_dist.errors import InputError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.learning.starts import fixed_starts
from lmpc_dist.loop.controller import Decision
from lmpc_dist.loop.schedule import Schedule
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.spec import ControllerSpec
from lmpc_dist.problem.problem import Problem
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.model import seeding_model
from lmpc_dist.tube.seeding import seeding_controller

Seeder: TypeAlias = Literal["lp", "daqp"]

# Up to these horizons the lp solver seeds. A quadratic cost takes it far more cuts.
_QUICK_L1_HORIZON, _QUICK_QUADRATIC_HORIZON = 30, 10


def choose_seeder(problem: Problem, model: PolytopicModel, Q: ConvexFunction) -> Seeder:
    starts, horizon = fixed_starts(problem.task, model), problem.setting("learning.horizon")
    quick = _QUICK_QUADRATIC_HORIZON if model.cost.quadratic else _QUICK_L1_HORIZON
    if _lp_reaches(model, Q, starts, quick):
        return "lp"
    try:
        seeding_model(model)
    except InputError:  # such as a limit through the origin, which leaves u = K x no room
        if _lp_horizon(model, Q, starts, horizon) is None:
            raise
        return "lp"
    return "daqp"


def lp_tube(horizon: int) -> ControllerSpec:
    return ControllerSpec("lp", horizon, robust_horizon=0)


def lp_seeding_spec(
    model: PolytopicModel, Q: ConvexFunction, starts: Array, horizon: int
) -> ControllerSpec:
    steps = _lp_horizon(model, Q, starts, horizon)
    if steps is None:
        raise SolverError(
            "HiGHS no longer finds the plan that seeded this run. Use the versions of the "
            "libraries that its run.json lists."
        )
    return lp_tube(steps)


def _lp_horizon(model: PolytopicModel, Q: ConvexFunction, starts: Array, guess: int) -> int | None:
    """The fewest steps in which the lp solver's tube takes every start to the goal set."""
    short, long = 0, guess
    while not _lp_reaches(model, Q, starts, long):
        if long == limits.MINMAX_HORIZON:
            return None
        short, long = long, min(2 * long, limits.MINMAX_HORIZON)
    while long - short > 1:
        middle = (short + long) // 2
        short, long = (short, middle) if _lp_reaches(model, Q, starts, middle) else (middle, long)
    return long


def _lp_reaches(model: PolytopicModel, Q: ConvexFunction, starts: Array, steps: int) -> bool:
    """A horizon at which HiGHS fails is of no more use than one that is too short."""
    return bool(np.isfinite(lp_tube(steps).build(model, Q).values(starts)).all())


@dataclass(frozen=True)
class DaqpSeeder:
    """Tube learning's controller, on its way to the goal set of the paper's model."""

    model: PolytopicModel
    tube: TubeController

    @classmethod
    def of(cls, model: PolytopicModel, starts: Array, horizon: int) -> "DaqpSeeder":
        return cls(model, seeding_controller(seeding_model(model), starts, horizon))

    def inputs(self, states: Array) -> Array:
        return self.tube.inputs(states)

    def decide(self, states: Array) -> Decision:
        return self.tube.decide(states)

    def values(self, states: Array) -> Array:
        """The cost of the undisturbed plan, which bounds no other."""
        values = self.tube.correction_costs(states)
        for index in np.flatnonzero(np.isfinite(values)):
            values[index] = self.stage_costs(states[index]).sum()
        return values

    def schedule(self, starts: Array) -> Schedule:
        plans = [self.tube.plan(start) for start in starts]
        assert all(plan is not None for plan in plans), "the starts are feasible"
        return Schedule(self.tube.model.K, np.array(plans))

    def stage_costs(self, start: Array) -> Array:
        """Of each step from a feasible start to the goal set, under W's centre."""
        model, schedule, state = self.model, self.schedule(start[None]), start[None]
        own_plan = np.zeros(1, dtype=np.intp)
        states, inputs = np.empty((limits.STEPS, model.n)), np.empty((limits.STEPS, model.d))
        for step in range(limits.STEPS):
            if model.goal.reached(state)[0]:
                return model.cost.state(states[:step]) + model.cost.input(inputs[:step])
            states[step], inputs[step] = state[0], schedule.inputs(state, own_plan, step)[0]
            state = model.dynamics.advance(state, inputs[step : step + 1], model.W.centre)
        raise InputError(
            f"task.start: the start is safe, but the goal set is over {limits.STEPS:,} steps away, "
            "the most that a roll-out may take. Use a longer sampling time, or a faster gain."
        )
