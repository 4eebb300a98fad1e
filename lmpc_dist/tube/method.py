"""Tube learning. An iteration searches for the smallest basis that does the task.

With a given horizon the basis grows instead, as `exploration` describes.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa

from lmpc_dist import activity, tolerances
from lmpc_dist.codegen.solver import Exporter
from lmpc_dist.errors import InfeasibleError, InputError, TooManyStepsError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.learning import starts
from lmpc_dist.learning.iteration import IterationResult, IterationSetup, UpdateFigures
from lmpc_dist.learning.logged_steps import LoggedSteps
from lmpc_dist.learning.method import (
    Method,
    Preparation,
    RecordedIteration,
    ValueUpdate,
    Wording,
    Workers,
)
from lmpc_dist.learning.validation import BellmanCheck, StatusCheck
from lmpc_dist.loop.controller import Controller
from lmpc_dist.loop.tally import LearningTally
from lmpc_dist.loop.world import World
from lmpc_dist.plant.logs.recorded_log import RecordedLog
from lmpc_dist.plant.model import time_constant
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import number
from lmpc_dist.tube import exploration
from lmpc_dist.tube.basis import Basis, no_tails
from lmpc_dist.tube.c_tables import tube_solver
from lmpc_dist.tube.controller import TubeController, endless_limits, tube_controller
from lmpc_dist.tube.library import TailLibrary, as_arrays, from_arrays
from lmpc_dist.tube.margin_check import margin_excess
from lmpc_dist.tube.model import (
    QuadraticModel,
    goal_excess,
    model_entries,
    quadratic_model,
    stored_model,
)
from lmpc_dist.tube.residuals import Residuals
from lmpc_dist.tube.rollouts import (
    CorrectionDecreaseCheck,
    for_the_duration,
    gather_residuals,
    tube_world,
)
from lmpc_dist.tube.search import costliest, smallest_controller
from lmpc_dist.tube.settings import (
    longer_period,
    require_few_steps,
    require_support,
    with_chosen_settings,
)

_SOLVER = "daqp"
_BLOCK_FACTOR = 40  # each step of a batch costs as much as some thousands of further states
_PLANNING_BLOCK_FACTOR = 10  # with a stored plan each state is solved alone, and so costs more
_LARGEST_BATCH = 8192
_NO_ROOM = (
    "The finished iterations are kept. Begin another run with a model that fits the plant better, "
    "with wider limits there, or with narrower limits where the model is poor."
)
_CHECK_THE_LOGS = (
    "Nothing was stored. Check the logs' units, columns and sampling time against the model. If "
    "they are right, the model needs mending, or the limits widening."
)


class TubeLearning(Method[TailLibrary]):
    """The method whose Q is a library of tails, in which the plans of tube MPC may end."""

    model: QuadraticModel
    wording = Wording(
        region="the feasible set",
        gamma="the correction cost falls by less than c0's",
        bound="undisturbed plan",
        certificate="certificate residual",
        certificate_remedy="Look for limits or matrix entries that differ by many orders of "
        "magnitude.",
    )

    def __init__(self, problem: Problem, model: QuadraticModel, excess: float) -> None:
        self.problem, self.model = problem, model
        self.horizon: int = problem.setting("learning.horizon")
        self.searches = problem.learning.max_variables is not None
        self.goal_excess = excess  # half of the certificate, which only a learned W changes

    @classmethod
    def prepare(cls, problem: Problem) -> Preparation:
        require_support(problem)
        try:
            model = quadratic_model(problem)
            chosen = with_chosen_settings(problem, model)
            require_few_steps(chosen, model)
            chosen = cls.with_span(chosen, model)
            method = cls(chosen, model, _model_excess(model))
            preparation = method.first_iteration()
        except TooManyStepsError as error:
            raise TooManyStepsError(f"{error} {longer_period(problem)}".strip()) from None
        if problem.reference is not None:  # later controllers keep the first one's duration
            method.problem = chosen.replace({"task.duration": preparation.setup.duration})
        return preparation

    @classmethod
    def with_span(cls, problem: Problem, model: QuadraticModel) -> Problem:
        """The problem with any duration that must be known before its first controller."""
        return problem

    def manifest(self) -> dict[str, Any]:
        entries = model_entries(self.model)
        entries["goal"]["excess"] = self.goal_excess
        return {"solver": _SOLVER, **entries}

    @classmethod
    def restore(cls, problem: Problem, manifest: Mapping[str, Any]) -> Self:
        return cls(problem, stored_model(problem, manifest), float(manifest["goal"]["excess"]))

    def world(self, problem: Problem, library: TailLibrary) -> World:
        return tube_world(problem, self.problem, library)

    def model_of(self, library: TailLibrary) -> QuadraticModel:
        return library.model

    def read(self, tables: Mapping[str, pa.Table]) -> TailLibrary:
        model = self.model
        empty = TailLibrary(
            model=model, tails=no_tails(model), logged_starts=np.zeros((0, model.n))
        )
        if self.problem.disturbance.learn and model.sampled is None:
            empty = replace(empty, residuals=Residuals.none([np.eye(model.scaling.n)]))
        return empty.as_stored(tables) if tables else empty

    def safe_set(self, library: TailLibrary) -> ConvexSet:
        return library.tail_controller.qp.feasible_states()

    def setup(
        self, iteration: int, library: TailLibrary, stored: Controller | None = None
    ) -> IterationSetup:
        library.require_room(_NO_ROOM)
        try:
            controller, points, explored = self._controller_and_starts(iteration, library, stored)
        except InfeasibleError as error:
            if not library.has_estimate:
                raise
            raise InfeasibleError(
                f"{error} This is under the W learned so far. The finished iterations are kept."
            ) from None
        setup = IterationSetup.of(
            self.problem,
            iteration,
            self.world(self.problem, library),
            stored or controller,
            points,
            solver=_SOLVER,
            horizon=controller.horizon,
            plan_costs=np.array([controller.plan_cost(point) for point in points]),
            frontier=exploration.frontier(explored),
            out_of_range=any(it.out_of_range for it in (*explored, controller.choice) if it),
            variables=controller.basis.variables,
            rows=len(controller.qp.M),
            block_factor=_PLANNING_BLOCK_FACTOR if self.problem.needs_memory else _BLOCK_FACTOR,
        )
        setup = setup.simulating(planned_steps=controller.plan_steps, largest_batch=_LARGEST_BATCH)
        return for_the_duration(setup, self.problem, controller)

    def _controller_and_starts(
        self, iteration: int, library: TailLibrary, stored: Controller | None
    ) -> tuple[TubeController, Array, list[starts.ExploredStart]]:
        """An iteration's controller, its starts, and how those were explored unless fixed."""
        if not self.searches:
            return exploration.controller_and_starts(self.problem, iteration, library)
        found = stored or self._next_controller(library)
        assert isinstance(found, TubeController), "`stored_controller` made it"
        assert found.choice is not None, "the search made it"
        return found, found.choice.starts, []

    def _next_controller(self, library: TailLibrary) -> TubeController:
        if "rows" in library.chosen:  # which were kept, so it is for this W and these logs
            return library.tail_controller
        return smallest_controller(self.problem, library.model, library.logged_starts)

    def controller_arrays(self, setup: IterationSetup) -> NamedArrays:
        """A chosen basis and its rows, or else the horizon and the number of stored tails."""
        controller = controller_of(setup)
        if self.searches:
            return as_arrays(controller)
        return {"horizon": controller.horizon, "tails": controller.basis.tails}

    def stored_controller(self, library: TailLibrary, arrays: NamedArrays) -> TubeController:
        if self.searches:
            return from_arrays(library.model, arrays)
        return tube_controller(
            library.model, int(arrays["horizon"]), library.tails if arrays["tails"] else None
        )

    def exporter(self, setup: IterationSetup) -> Exporter:
        return partial(tube_solver, controller_of(setup))

    def learn(
        self, setup: IterationSetup, library: TailLibrary, workers: Workers
    ) -> tuple[LearningTally, ValueUpdate[TailLibrary]]:
        """Rolls out, and stores the plans. Roll-outs only measure the cost, unless W is learned."""
        if library.residuals is None or self.problem.task.simulator is None:
            return workers.roll_out(setup), workers.compute(self.update, library, setup)
        seed = self.problem.learning.seed
        tally, residuals = gather_residuals(setup, library.residuals, seed, workers)
        return tally, workers.compute(self.update, library, setup, residuals)

    def update(
        self, previous: TailLibrary, setup: IterationSetup, residuals: Residuals | None = None
    ) -> ValueUpdate[TailLibrary]:
        controller = controller_of(setup)
        if self.searches:
            library, gains = replace(previous, chosen=as_arrays(controller)), False
        else:
            library, gains = exploration.grown(previous, self.problem, setup, controller)
        if residuals is None:
            return self._checked(library, converged=not gains)
        # More roll-outs may always find a larger residual, so only the tails stop growing.
        kept = library if gains or not previous.count else previous
        return self._checked(kept.with_residuals(residuals), converged=False)

    def learn_from(
        self, log: RecordedLog, iteration: int, library: TailLibrary
    ) -> RecordedIteration:
        """Stores the plan at each log's start, or as near to that as there is one."""
        library.require_room(_NO_ROOM)
        steps = LoggedSteps.of(log, library.model)
        if not steps.used.any():
            raise InputError(
                "task.data: no step was taken from within the limits, so there is nothing to learn "
                "from. Check the units, and record at least two rows of a roll-out."
            )
        if (known := library.residuals) is None:
            steps.require_within_W(self.problem.system, "with disturbance.learn = true")
        else:
            seen = steps.residuals[steps.used, : self.model.scaling.n]
            expected = known.expecting(known.emptied().with_points(seen))
            library = library.with_residuals(expected.with_points(seen))
            library.require_room(_CHECK_THE_LOGS)
        firsts = log.x[log.firsts[~steps.broken[log.firsts]]]  # any last input is the target's
        points = costliest(library.model, np.vstack([library.logged_starts, firsts]))
        if self.searches:
            chosen = as_arrays(smallest_controller(self.problem, library.model, points))
            library = replace(library, chosen=chosen, logged_starts=points)
        else:
            library = exploration.with_plans_from(library, self.horizon, points)
        update = self._checked(library, converged=False)
        result = IterationResult(iteration, steps.tally(), update.figures)
        return RecordedIteration(trajectories=steps.table(), update=update, result=result)

    def _checked(self, library: TailLibrary, converged: bool) -> ValueUpdate[TailLibrary]:
        """The update with its certificate. Nothing that is built on a learned W is certified."""
        excess = _model_excess(library.model) if library.has_estimate else self.goal_excess
        if library.chosen:
            defect, tails = library.chosen["choice"]["excess"], library.chosen["basis"]["tails"]
        else:  # free steps are closed under shifts whatever follows them, so they need no check
            basis = Basis.spanning(library.model, library.tails)
            defect, tails = basis.closure_defect(self.model.cost.Psi), library.count
        residual = max(float(defect), excess)
        figures = UpdateFigures(
            certified=residual <= tolerances.CERTIFICATE and not library.has_estimate,
            bellman_residual=residual,
            tails=int(tails),
            converged=converged,
            room_used=library.room_used,
        )
        return ValueUpdate(Q=library, tables=library.tables(), figures=figures)

    def validation(
        self, setup: IterationSetup, learned: TailLibrary, certified: bool
    ) -> tuple[IterationSetup, BellmanCheck]:
        if (planner := controller_of(setup).planner) is not None:
            return setup.validating(), StatusCheck(planner)
        controller = replace(controller_of(setup), reports_costs=True)
        setup = setup.simulating(controller=controller)
        return setup.validating(), CorrectionDecreaseCheck(controller)

    def facts(self, setup: IterationSetup) -> dict[str, str]:
        controller, problem = controller_of(setup), self.problem
        source = "[goal]" if problem.goal.sets_gain else "the LQR of [cost]"
        steps, goal = number(time_constant(controller.model), 3), controller.model.goal
        facts = {"Closed loop": f"K is from {source}; its time constant is {steps} steps"}
        if problem.reference is None:
            facts["Goal set O"] = f"the largest invariant set, with {len(goal.set.rows[1]):,} rows"
        rows = f"{setup.rows:,} {'thinned' if problem.is_compact else 'exact'} rows"
        facts["Solver"] = f"{_SOLVER}, horizon {self.horizon}"
        if self.searches:
            facts["Solver"] = f"a QP of {setup.variables} variables and {rows}"
        if problem.task.duration is None:
            facts["Solver"] += f", {problem.learning.settle_steps} settling steps"
        return facts


def controller_of(setup: IterationSetup) -> TubeController:
    controller = setup.simulator.controller
    assert isinstance(controller, TubeController), "`TubeLearning.setup` made it"
    return controller


def _model_excess(model: QuadraticModel) -> float:
    """The certificate of the goal set, and of any margins for sensors. It should be at most 0."""
    if model.estimator is None or model.sampled is not None:
        return goal_excess(model)
    activity.working_on("checking the margins")
    return max(goal_excess(model), margin_excess(model, *endless_limits(model)))
