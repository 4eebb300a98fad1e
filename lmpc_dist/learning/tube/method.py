"""Tube learning. Each iteration stores the optimal plan from each start, with all its shifts."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa

from lmpc_dist import tolerances
from lmpc_dist.control.tube.controller import TubeController
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.maximal_invariant import invariance_excess
from lmpc_dist.geometry.sets import ConvexSet, Halfspaces
from lmpc_dist.geometry.tables import names, numbered, to_matrix, to_table
from lmpc_dist.learning import starts
from lmpc_dist.learning.method import Method, Preparation, ValueUpdate, Wording, Workers
from lmpc_dist.learning.results import UpdateFigures
from lmpc_dist.learning.setup import IterationSetup
from lmpc_dist.learning.tube.bellman import CorrectionDecreaseCheck
from lmpc_dist.learning.tube.library import TailLibrary
from lmpc_dist.learning.tube.seeding import seeding_controller
from lmpc_dist.learning.tube.settings import require_support, with_chosen_settings
from lmpc_dist.learning.validation import BellmanCheck
from lmpc_dist.model.quadratic import GOAL_RANGE, QuadraticModel, quadratic_model, time_constant
from lmpc_dist.model.stored_units import stored_units
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.sections import Disturbance
from lmpc_dist.simulation.simulator import Simulator
from lmpc_dist.simulation.starts import ListedStarts
from lmpc_dist.simulation.tally import LearningTally
from lmpc_dist.simulation.world import LinearWorld
from lmpc_dist.text import number, point

_SOLVER = "daqp"
_BLOCK_FACTOR = 25
_LARGEST_BATCH = 8192


class TubeLearning(Method[TailLibrary]):
    wording = Wording(
        region="the feasible set",
        gamma="the correction cost falls by less than c0's",
        gamma_in_short="the correction cost falls too little",
        bound="undisturbed plan",
        certificate="certificate residual",
        certificate_remedy="Look for limits or matrix entries that differ by many orders of "
        "magnitude.",
    )

    def __init__(self, problem: Problem, model: QuadraticModel, goal_excess: float) -> None:
        self.problem, self._model = problem, model
        self.horizon: int = problem.setting("learning.horizon")
        self.goal_excess = goal_excess  # half of the certificate, which no iteration changes

    @property
    def model(self) -> QuadraticModel:
        return self._model

    @classmethod
    def prepare(cls, problem: Problem) -> Preparation:
        require_support(problem)
        model = quadratic_model(problem)
        limits, goal = model.constraints.under_gain(model.K), Halfspaces(*model.goal.set.rows)
        excess = invariance_excess(model.A + model.B @ model.K, model.W, *limits, goal)
        return cls(with_chosen_settings(problem, model), model, excess).opening()

    def manifest(self) -> dict[str, Any]:
        scaling, (H, h) = self.model.scaling, self.model.goal.set.rows
        gain = scaling.user_gain(self.model.K)
        H = H / scaling.state
        goal = {"gain": gain, "H": H, "h": h + H @ scaling.origin, "excess": self.goal_excess}
        if scaling.origin.any():
            goal["deviations"] = h  # which the sum above has rounded
        return {"solver": _SOLVER, **scaling.manifest(), "goal": goal}

    @classmethod
    def restore(cls, problem: Problem, manifest: Mapping[str, Any]) -> Self:
        goal = manifest["goal"]
        gain, H = np.array(goal["gain"], float), np.array(goal["H"], float)
        h = np.array(goal.get("deviations", goal["h"]), float)
        model = quadratic_model(problem, stored_units(problem, manifest), (gain, H, h))
        return cls(problem, model, float(goal["excess"]))

    def world(self, disturbance: Disturbance) -> LinearWorld:
        return LinearWorld.of(self.model, disturbance, list_corners=False)

    def initial(self) -> TailLibrary:
        return TailLibrary.empty(self.model)

    def read(self, table: Callable[[str], pa.Table]) -> TailLibrary:
        stored, model = table("tails"), self.model
        tail, step = stored["tail"].to_numpy(), stored["step"].to_numpy()
        tails = np.zeros((step.max(initial=-1) + 1, model.d, tail.max(initial=-1) + 1))
        tails[step, :, tail] = to_matrix(stored, names("c", model.d)) / model.scaling.input
        return TailLibrary(model, tails)

    def safe_set(self, Q: TailLibrary) -> ConvexSet:
        return Q.tail_controller.program.tightened.feasible_states()

    def setup(self, iteration: int, Q: TailLibrary) -> IterationSetup:
        model, task, learning = self.model, self.problem.task, self.problem.learning
        controller = TubeController(model, self.horizon, Q.tails)
        if task.start is None:
            furthest = partial(self._furthest_start, controller, iteration == 1)
            found = starts.explore(self.problem, controller, Q, furthest)
            points = np.array([start.point for start in found])
            out_of_range = any(start.out_of_range for start in found)
        else:
            points, out_of_range = starts.fixed_starts(task, model), False
            if iteration == 0:
                controller = seeding_controller(model, points, self.horizon)
        simulator = Simulator(
            world=self.world(self.problem.disturbance),
            controller=controller,
            starts=ListedStarts(points),
            max_steps=learning.max_steps,
            settle_steps=learning.settle_steps or 0,
            planned_steps=len(controller.program.plans),
            largest_batch=_LARGEST_BATCH,
        )
        return IterationSetup(
            iteration=iteration,
            solver=_SOLVER,
            horizon=controller.horizon,
            simulator=simulator,
            starts=points,
            plan_costs=np.array([controller.plan_cost(point) for point in points]),
            region=starts.region_starts(task, model),
            rollouts=max(learning.rollouts, len(points)),
            validation=learning.validation,
            default_keep=not self.problem.gives("learning.keep"),
            out_of_range=out_of_range,
            block_factor=_BLOCK_FACTOR,
        )

    def learn(
        self, setup: IterationSetup, Q: TailLibrary, workers: Workers
    ) -> tuple[LearningTally, ValueUpdate[TailLibrary]]:
        """With W known, the roll-outs only measure the cost."""
        return workers.roll_out(setup), workers.compute(self.update, Q, setup)

    def update(self, previous: TailLibrary, setup: IterationSetup) -> ValueUpdate[TailLibrary]:
        library = previous
        for start in setup.starts:
            plan = _controller_of(setup).plan(start)
            if plan is None:
                raise SolverError(
                    f"DAQP found no plan from the start {starts.shown(start, self.model)} of "
                    f"iteration {setup.iteration}. Earlier iterations are intact. Try another "
                    "horizon, or a start further from the limits."
                )
            library = library.with_plan(plan)
        residual = max(library.closure_defect(), self.goal_excess)
        figures = UpdateFigures(
            certified=residual <= tolerances.CERTIFICATE,
            bellman_residual=residual,
            tails=library.count,
            converged=library.count == previous.count and setup.iteration > 0,
        )
        steps, d, count = library.tails.shape
        corrections = library.tails.transpose(2, 0, 1).reshape(count * steps, d)
        table = {
            "tail": np.repeat(np.arange(count), steps),
            "step": np.tile(np.arange(steps), count),
            **numbered("c", corrections * self.model.scaling.input),
        }
        return ValueUpdate(Q=library, tables={"tails": to_table(table)}, figures=figures)

    def validation(
        self, setup: IterationSetup, learned: TailLibrary, certified: bool
    ) -> tuple[IterationSetup, BellmanCheck]:
        return setup.validating(), CorrectionDecreaseCheck(_controller_of(setup))

    def facts(self, setup: IterationSetup) -> dict[str, str]:
        model, learning = self.model, self.problem.learning
        source = "[goal]" if self.problem.goal.sets_gain else "the LQR of [cost]"
        return {
            "Closed loop": f"K is from {source}; its time constant is "
            f"{number(time_constant(model), 3)} steps",
            "Goal set O": f"the largest invariant set, with {len(model.goal.set.rows[1]):,} rows",
            "Solver": f"{_SOLVER}, horizon {self.horizon}, {learning.settle_steps} settling steps",
        }

    def _furthest_start(
        self, controller: TubeController, first: bool, aim: starts.Aim
    ) -> starts.ExploredStart:
        model, direction = self.model, aim.direction
        # Where a wall closes the goal set, stay well inside it.
        H, h = model.goal.set.rows
        walled = (H[h >= GOAL_RANGE / 2] @ direction > tolerances.FLAT).any()
        most = GOAL_RANGE / 10 if walled else tolerances.RANGE
        furthest = controller.program.tightened.furthest(direction, most=2 * most)
        out_of_range = furthest is not None and furthest > most
        if out_of_range:
            if first and not (model.X.rows[0] @ direction > tolerances.FLAT).any():
                raise starts.endless_direction()
            furthest = most
        # The edge of the feasible set is ill-conditioned, so step in until DAQP can plan.
        for margin in tolerances.TUBE_START_MARGIN * np.array([1, 10, 100]):
            start = starts.explored_start(aim, furthest, margin)
            if controller.plan(start) is not None:
                return starts.ExploredStart(aim, start, out_of_range=out_of_range)
        raise SolverError(
            f"DAQP found no plan at {point(model.scaling.user_states(start))}, near the furthest "
            "start. Earlier iterations are intact. Try another horizon, or a fixed task.start."
        )


def _controller_of(setup: IterationSetup) -> TubeController:
    controller = setup.simulator.controller
    assert isinstance(controller, TubeController), "`TubeLearning.setup` made it"
    return controller
