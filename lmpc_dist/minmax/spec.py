"""Which min-max solver serves a problem, and how its controller is built on a value function."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lmpc_dist import dimensions, log, registry, tolerances
from lmpc_dist.errors import InputError, MethodLimitError, SolverError
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.geometry.sets import Polytope
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.minmax.controller import MinMaxController, MinMaxProblem, MinMaxSolver
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.solvers.recursion import stage_work
from lmpc_dist.problem.sections import Learning

# Solvers need bounded sets, so artificial bounds close open or distant limits. They lie this many
# times as far out as the safe set reaches, and as much further again for states that come near.
# Bounds far beyond the task would cost digits, and rounding would decide between equal inputs.
_BOUND_RATIO = 32
_LARGEST_BOUND = 10 * tolerances.RANGE
_UNAFFECTED_SHARE = 1 / 8  # of such a bound, within which a state and its input must stay

# `for_rollouts` weighs these rough measurements on plants of three states.
_STEPS = 5  # of a roll-out, on the low side
_LEAF_SECONDS = 5e-5  # that each input and leaf of its tree adds to a step of lp
_WORK_SECONDS = 4e-6  # for a unit of `stage_work`
_BUDGET_SHARE = 0.5  # of lp's time, after which a build is given up
_MOST_BUDGET = 25_000_000  # a larger build takes gigabytes
_HEADROOM = 2  # a build is begun if the budget is this many times its likely work
# A stage has this many vertices, and more for each one before it, if O has no more than these.
_FIRST_VERTICES, _FURTHER_VERTICES, _GOAL_VERTICES = 3000, 10_000, 50
_INPUT_VERTICES = {1: 5, 2: 35, 3: 200}  # of h_u, by the number of inputs


@dataclass(frozen=True)
class ControllerSpec:
    """The solver and the settings with which a min-max controller is built on any Q."""

    solver: str
    horizon: int
    robust_horizon: int
    least_artificial_bound: float = 0  # in internal units
    # These two are for the explicit solver alone.
    pruning: float = 0  # the share by which its values may exceed the exact ones
    build_budget: int | None = None  # if set, lp replaces a build that takes more work, or fails

    @classmethod
    def choose(
        cls, model: PolytopicModel, learning: Learning, needs_full_tree: bool = False
    ) -> "ControllerSpec":
        """The exact controller, with "auto" resolved for a run of any size.

        It refuses what the solver cannot do before anything is allocated.
        """
        assert learning.horizon is not None, "the methods that use it have a default"
        horizon = robust_horizon = learning.horizon
        if learning.robust_horizon is not None and not model.nominal:
            robust_horizon = min(learning.robust_horizon, horizon)
        names = list(registry.SOLVERS) if learning.solver == "auto" else [learning.solver]
        specs = [cls(name, horizon, robust_horizon) for name in names]
        able = [spec for spec in specs if spec.exact or spec.solver_class.follows_tubes]
        if not able:
            raise InputError(
                f"learning.robust_horizon: the {learning.solver} solver always plans for every "
                "disturbance. Leave robust_horizon out, or use the lp solver."
            )
        chosen = min(able, key=lambda spec: spec.solver_class.step_seconds(model))
        if (cause := chosen.obstacle(model)) is not None:
            raise MethodLimitError(cause, chosen._remedies(model, needs_full_tree))
        return chosen

    def obstacle(self, model: PolytopicModel) -> str | None:
        """Why the solver cannot serve this model, if it cannot."""
        return self.solver_class.obstacle(model, self.horizon, self.robust_horizon)

    def _remedies(self, model: PolytopicModel, needs_full_tree: bool) -> str:
        """A sentence that offers settings which the solvers' limits admit.

        A tree grows exponentially with its depth, and is very slow near its limit. So the depth
        that is offered is half of the most that fits.
        """
        depths, ways = range(self.horizon, 0, -1), []
        for name in registry.SOLVERS:
            full = [ControllerSpec(name, depth, depth) for depth in depths]
            solver = full[0].solver_class
            if solver.step_seconds(model) == np.inf:
                continue
            fitting = [spec.horizon for spec in full if not spec.obstacle(model)]
            if self.horizon in fitting:
                ways.append(f'solver = "{name}"')
                continue
            depth = max(fitting, default=0) // 2
            if depth:
                ways.append(f'solver = "{name}" with horizon = {depth}')
            if solver.follows_tubes and not needs_full_tree:
                ways.append(f'solver = "{name}" with robust_horizon = {max(depth - 1, 0)}')
        return f"In [learning], set {'; or '.join(ways)}."

    @property
    def exact(self) -> bool:
        """Whether this is the full min-max problem. A tube over the last step alone is exact."""
        return self.robust_horizon >= self.horizon - 1

    @property
    def solver_class(self) -> type[MinMaxSolver]:
        found: type[MinMaxSolver] = registry.load(registry.SOLVERS[self.solver])
        return found

    def for_rollouts(
        self, model: PolytopicModel, rollouts: int, pruning: float
    ) -> "ControllerSpec":
        """This spec, or the explicit solver in place of lp if these roll-outs repay its build.

        It reads no clock, so every machine chooses alike. It weighs one iteration, since a run may
        be extended by more.
        """
        explicit = replace(self, solver="explicit", pruning=pruning)
        # With no disturbance, roll-outs are equal and share their solves.
        if self.solver != "lp" or not self.exact or model.nominal:
            return self
        if model.d > dimensions.EXPLICIT_INPUTS or explicit.obstacle(model):
            return self
        leaves = len(model.W.vertices) ** (self.horizon - 1)
        step = self.solver_class.step_seconds(model) + _LEAF_SECONDS * model.d * leaves
        budget = min(round(_BUDGET_SHARE * rollouts * _STEPS * step / _WORK_SECONDS), _MOST_BUDGET)
        vertices = sum(_FIRST_VERTICES + _FURTHER_VERTICES * stage for stage in range(self.horizon))
        scale = max(len(model.goal.set.vertices) / _GOAL_VERTICES, 1)
        work = stage_work(round(scale * vertices), _INPUT_VERTICES[model.d], pruning > 0)
        return self if _HEADROOM * work > budget else replace(explicit, build_budget=budget)

    def with_lp(self) -> "ControllerSpec":
        return replace(self, solver="lp", pruning=0, build_budget=None)

    def build(
        self, model: PolytopicModel, Q: ConvexFunction, stored: NamedArrays | None = None
    ) -> MinMaxController:
        """The controller on Q. It needs no hull if it is given the `arrays` that a run stored."""
        levels: list[NamedArrays] = []
        if stored:
            Q = Q.knowing(domain=Polytope(**stored["safe_set"]))
            levels = list(stored.get("levels", {}).values())
        bound = _BOUND_RATIO * max(1.0, float(np.abs(Q.vertices).max()))
        return self._build_within(model, Q, max(bound, self.least_artificial_bound), levels)

    def _build_within(
        self, model: PolytopicModel, Q: ConvexFunction, bound: float, levels: Sequence[NamedArrays]
    ) -> MinMaxController:
        bounded = replace(model, constraints=model.constraints.within(bound))
        problem = MinMaxProblem(
            bounded, Q, self.horizon, self.robust_horizon, self.pruning, self.build_budget
        )
        level: NamedArrays = levels[0] if levels else {self.solver: {}}
        [(name, stored)] = level.items()
        try:
            solver = replace(self, solver=name).solver_class.build(problem, stored)
        except SolverError as error:
            if self.build_budget is None:
                raise
            log.warn_once(f"The slower lp solver takes over from explicit. {error}")
            name, solver = "lp", self.with_lp().solver_class.build(problem, {})
        controller = MinMaxController(
            model=model, solver=solver, solver_name=name, plan_steps=self.horizon, safe_set=Q.domain
        )
        state_extent, input_extent = model.constraints.extents
        if max(state_extent, input_extent) <= bound or bound >= _LARGEST_BOUND:
            return controller
        unaffected = _UNAFFECTED_SHARE * bound
        return replace(
            controller,
            unaffected_range=(unaffected, unaffected if input_extent > bound else np.inf),
            build_wider=partial(self._build_within, model, Q, _BOUND_RATIO * bound, levels[1:]),
        )
