"""What sampled and certified learning share: everything but how they find the next Q."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa

from lmpc_dist import dimensions, limits, registry, tolerances
from lmpc_dist.codegen.solver import Exporter
from lmpc_dist.errors import InfeasibleError, InputError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.geometry.maximal_invariant import final_margins
from lmpc_dist.geometry.sets import Points
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.learning import starts
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.learning.method import CRAWLING, Method, Preparation
from lmpc_dist.learning.risk import trials_to_show
from lmpc_dist.learning.validation import BellmanCheck
from lmpc_dist.loop.controller import Controller
from lmpc_dist.loop.world import make_world
from lmpc_dist.minmax import exploration
from lmpc_dist.minmax.c_tables import exporter
from lmpc_dist.minmax.controller import MinMaxController
from lmpc_dist.minmax.model import PolytopicModel, model_entries, polytopic_model, require_support
from lmpc_dist.minmax.seeding import Seeder, lp_horizon, lp_is_quick, lp_tube
from lmpc_dist.minmax.spec import ControllerSpec
from lmpc_dist.minmax.value_function import ValueDecreaseCheck, read_value_function
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import percent, point

_SEEDING_ROLLOUTS = 1000  # the lp seeder is slow, and its costs are soon improved on
_CHEAP_BLOCK_FACTOR = 64.0  # for roll-outs that solve nothing, or are equal and share solves
_STEPS_TO_SPARE = 3  # the default max_steps is at least this multiple of the seed's length


@dataclass(eq=False)
class MinMaxLearning(Method[ConvexFunction]):
    """A method whose Q is the lower convex envelope of points, with a min-max controller."""

    is_exact: ClassVar[bool] = False  # whether its controller must branch fully, and not be pruned

    problem: Problem
    model: PolytopicModel
    spec: ControllerSpec
    seeder: Seeder = "lp"

    @classmethod
    def of(cls, problem: Problem) -> Self:
        require_support(problem)
        model = polytopic_model(problem)
        learning = problem.learning
        spec = ControllerSpec.choose(model, learning, cls.is_exact)
        pruning = learning.pruning
        if pruning is None:
            pruning = 0 if cls.is_exact else dimensions.default_pruning(model.n, spec.horizon)
        if spec.solver == "explicit":
            spec = replace(spec, pruning=pruning)
        elif learning.solver == "auto":
            for_risk = 0 if learning.risk is None else trials_to_show(learning.risk)
            rollouts = learning.rollouts + max(learning.validation, for_risk)
            spec = spec.for_rollouts(model, rollouts, pruning)
        return cls(problem, model, spec)

    def preparation(self) -> Preparation:
        """A new run's first iteration, with the seeder and the max_steps that its starts need."""
        Q = self.initial()
        setup = self.setup(1, Q)
        if self.spec.build_budget is not None and setup.solver == "lp":  # later ones are no smaller
            return replace(self, spec=self.spec.with_lp()).preparation()
        if math.isfinite(setup.cost_bound) or self.problem.task.start is None:
            return Preparation(method=self, setup=setup)
        method, setup = self._seeding(Q, setup.starts)
        if (plans := setup.simulator.plans) is not None:
            numbered = enumerate(setup.starts)
            lengths = (len(plans.stage_costs(self.model, start, i)) for i, start in numbered)
            method = method.allowing(max(lengths))
            setup = setup.simulating(max_steps=method.problem.learning.max_steps)
        return Preparation(method=method, setup=setup)

    def _seeding(self, Q: ConvexFunction, points: Array) -> tuple[Self, IterationSetup]:
        """The method with the seeder that suits these starts, and its iteration 0."""
        if not lp_is_quick(self.model, Q, points):
            method = replace(self, seeder="daqp")
            try:
                return method, method.setup(0, Q)
            except InfeasibleError:
                raise
            except InputError:  # such as a limit through the origin, which leaves a tube no room
                if lp_horizon(self.model, Q, points, self.spec.horizon) is None:
                    raise
        return self, self.setup(0, Q)

    def allowing(self, steps: int) -> Self:
        """The method with a max_steps that suits roll-outs this long, unless the user set it."""
        problem, wanted = self.problem, min(_STEPS_TO_SPARE * steps, limits.STEPS)
        if wanted > problem.learning.max_steps and not problem.gives("learning.max_steps"):
            problem = problem.replace({"learning.max_steps": wanted})
        return replace(self, problem=problem)

    def manifest(self) -> dict[str, Any]:
        return {
            "solver": self.spec.solver,
            "pruning": self.spec.pruning,
            "build_budget": self.spec.build_budget,
            "least_artificial_bound": self.spec.least_artificial_bound,
            "seeder": self.seeder,
            **model_entries(self.model),
        }

    @classmethod
    def restore(cls, problem: Problem, manifest: Mapping[str, Any]) -> Self:
        model = polytopic_model(problem, manifest)
        learning = problem.learning.model_copy(update={"solver": manifest["solver"]})
        spec = replace(
            ControllerSpec.choose(model, learning),
            pruning=manifest["pruning"],
            build_budget=manifest["build_budget"],
            least_artificial_bound=manifest["least_artificial_bound"],
        )
        return cls(problem, model, spec, manifest["seeder"])

    def read(self, tables: Mapping[str, pa.Table]) -> ConvexFunction:
        if tables:
            return read_value_function(tables, self.model.scaling)
        vertices = self.model.goal.set.vertices
        return ConvexFunction(vertices, np.zeros(len(vertices)))

    def safe_set(self, Q: ConvexFunction) -> Points:
        return Points(Q.vertices)

    def setup(
        self, iteration: int, Q: ConvexFunction, stored: Controller | None = None
    ) -> IterationSetup:
        model, task = self.model, self.problem.task
        if task.start is not None and iteration == 0:
            return self._seeding_setup(Q, starts.fixed_starts(task, model))
        if task.start is None and iteration == 1:
            aims = starts.aims(self.problem, model)
            if any(exploration.is_endless(model, aim, self.spec.horizon) for aim in aims):
                raise starts.endless_direction()
        controller = stored or self.spec.build(model, Q)
        assert isinstance(controller, MinMaxController), "the spec built it"
        if task.start is not None:
            return self._setup(iteration, controller, starts.fixed_starts(task, model))
        furthest = partial(exploration.furthest_start, controller)
        found = starts.explore(self.problem, controller, Q, furthest)
        return replace(
            self._setup(iteration, controller, np.array([start.point for start in found])),
            crawling=any(exploration.is_crawling(model, Q, start) for start in found),
            out_of_range=any(start.out_of_range for start in found),
        )

    def controller_arrays(self, setup: IterationSetup) -> NamedArrays:
        """What an iteration stores of its controller: nothing, if that only seeds."""
        controller = setup.simulator.controller
        if setup.iteration == 0 or not isinstance(controller, MinMaxController):
            return {}
        return controller.arrays(setup.starts)

    def next_controller_arrays(self, iteration: int, Q: ConvexFunction) -> NamedArrays:
        return self.controller_arrays(self.setup(iteration + 1, Q))

    def stored_controller(self, Q: ConvexFunction, arrays: NamedArrays) -> MinMaxController:
        return self.spec.build(self.model, Q, arrays)

    def breaks_ties(self, controller: Controller) -> bool:
        return not isinstance(controller, MinMaxController) or controller.solver.breaks_ties

    def exporter(self, setup: IterationSetup) -> Exporter:
        return exporter(setup, self.problem)

    def _seeding_setup(self, Q: ConvexFunction, points: Array) -> IterationSetup:
        model, learning = self.model, self.problem.learning
        if self.seeder != "lp":
            seed = registry.load(registry.FAR_START_SEEDER)
            controller, plans = seed(model, points, self.spec.horizon)
            setup = self._setup(0, controller, points).simulating(plans=plans)
            return replace(setup, has_bound=model.nominal)
        steps = lp_horizon(model, Q, points, self.spec.horizon)
        if steps is None:
            raise SolverError(
                "HiGHS no longer finds the plan that seeded this run. Use the versions of the "
                "libraries that its run.json lists."
            )
        return replace(
            self._setup(0, lp_tube(steps).build(model, Q), points),
            solver="tube",
            rollouts=max(min(learning.rollouts, _SEEDING_ROLLOUTS), len(points)),
            validation=min(learning.validation, _SEEDING_ROLLOUTS),
        )

    def _setup(self, iteration: int, controller: Controller, points: Array) -> IterationSetup:
        model, solver, block_factor = self.model, "tube", _CHEAP_BLOCK_FACTOR
        if isinstance(controller, MinMaxController):
            solver = controller.solver_name
            block_factor = block_factor if model.nominal else controller.solver.block_factor
        costs, away = np.zeros(len(points)), ~model.goal.reached(points)
        if away.any():
            costs[away] = controller.values(points[away])
        setup = IterationSetup.of(
            self.problem,
            iteration,
            make_world(model, self.problem, list_corners=True),
            controller,
            points,
            solver=solver,
            horizon=controller.plan_steps,
            plan_costs=costs,
            block_factor=block_factor,
        )
        return setup.simulating(settling_is_free=True)

    def validation(
        self, setup: IterationSetup, learned: ConvexFunction, certified: bool
    ) -> tuple[IterationSetup, BellmanCheck]:
        return setup.validating(), ValueDecreaseCheck.of(learned, setup.validation)

    def stalled(self, points: Array, previous_points: Array | None, Q: ConvexFunction) -> bool:
        for index, aim in enumerate(starts.aims(self.problem, self.model)):
            start, progress = points[index], np.inf
            if previous_points is not None:
                progress = (start - previous_points[index]) @ aim.direction
            if exploration.has_stalled(self.model, Q, self.spec.horizon, aim, start, progress):
                return True
        return False

    def goal_remark(self) -> str | None:
        model, goal = self.model, self.problem.goal
        if goal.set is not None or model.nominal:
            return None
        axes = np.vstack([np.eye(model.n), -np.eye(model.n)])
        least = final_margins(model.A + model.B @ model.K, model.W, axes).reshape(2, -1).sum(0)
        widths = np.ptp(model.goal.set.vertices, axis=0)
        disturbed = np.flatnonzero(least > tolerances.INSIDE)
        excess = widths[disturbed] / least[disturbed] - 1
        if not (excess > goal.tolerance + tolerances.ROOM).any():
            return None
        return (
            f"O is {percent(excess.max())} wider in x{disturbed[excess.argmax()] + 1} than the "
            f"least invariant set, though goal.tolerance is {percent(goal.tolerance)}: a tighter "
            "one would be too thin or have too many vertices. All of O costs 0, and the controller "
            "applies u = K x there."
        )

    def facts(self, setup: IterationSetup) -> dict[str, str]:
        model, spec, scaling = self.model, self.spec, self.model.scaling
        goal = _span(scaling.user_states(np.array(model.goal.set.bounds)), scaling.state)
        inputs = _span(scaling.user_inputs(np.array(model.cost.goal_inputs.bounds)), scaling.input)
        chosen = " (chosen automatically)" if self.problem.learning.solver == "auto" else ""
        facts = {
            "W": f"{len(model.W.vertices)} vertices",
            "Goal set O": f"{len(model.goal.set.vertices)} vertices, {goal}",
            "Inputs K O": inputs,
            "Solver": f"{spec.solver}{chosen}, horizon {spec.horizon}, robust horizon "
            f"{spec.robust_horizon}",
        }
        if spec.pruning:
            facts["Pruning"] = (
                f"values are at most {percent(spec.pruning)} above the exact ones, which "
                "learning.pruning = 0 gives"
            )
        if remark := self.goal_remark():
            facts["Width of O"] = remark
        if setup.crawling:
            facts["Warning"] = CRAWLING
        return facts


def _span(ends: Array, units: Array) -> str:
    return f"from {point(ends[0], units.max())} to {point(ends[1], units.max())}"
