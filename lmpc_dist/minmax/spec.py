"""Which min-max solver serves a problem, and with what horizon.

Whether enough roll-outs repay the explicit solver's build, where that is not quick.

It reads no clock, so every machine chooses alike. It weighs one iteration, since a run may be
extended by more. The constants are rough measurements on plants of three states.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from lmpc_dist import dimensions, log, registry, tolerances
from lmpc_dist.errors import InputError, MethodLimitError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.geometry.sets import Polytope
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.minmax.controller import MinMaxController, MinMaxSolver, Walls
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.solvers.explicit import ExplicitSolver
from lmpc_dist.minmax.solvers.recursion import stage_work
from lmpc_dist.problem.sections import Learning

# Solvers need bounded sets, so walls close open or distant limits. They stand this many times as
# far out as the safe set reaches, and as much further again for states that come near them.
# Walls far beyond the task would cost digits, and rounding would decide between equal inputs.
_WALL_RATIO = 32
_FURTHEST_WALLS = 10 * tolerances.RANGE


@dataclass(frozen=True)
class ControllerSpec:
    """All that turns a value function into a min-max controller."""

    solver: str
    horizon: int
    robust_horizon: int
    nearest_walls: float = 0  # in internal units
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
            raise MethodLimitError(cause, chosen._ways_out(model, needs_full_tree))
        return chosen

    def obstacle(self, model: PolytopicModel) -> str | None:
        try:
            self.solver_class.require_support(model, self.horizon, self.robust_horizon)
        except InputError as refusal:
            return str(refusal)
        return None

    def _ways_out(self, model: PolytopicModel, needs_full_tree: bool) -> str:
        """Settings that have been tried against the solvers' limits.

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

    def build(self, model: PolytopicModel, Q: ConvexFunction) -> MinMaxController:
        return self._build_within(model, Q, self._first_reach(Q), stored=())

    def arrays(self, controller: MinMaxController, starts: Array) -> NamedArrays:
        """What `restore` needs: each solver that these starts use, under its name."""
        levels = {
            str(index): {self.as_built(level).solver: level.solver.arrays()}
            for index, level in enumerate(controller.levels(starts))
        }
        return {"safe_set": asdict(controller.safe_set), "levels": levels}

    def restore(
        self, model: PolytopicModel, Q: ConvexFunction, arrays: NamedArrays
    ) -> MinMaxController:
        Q = Q.knowing(domain=Polytope(**arrays["safe_set"]))
        levels = list(arrays.get("levels", {}).values())
        return self._build_within(model, Q, self._first_reach(Q), levels)

    def _first_reach(self, Q: ConvexFunction) -> float:
        return max(_WALL_RATIO * max(1.0, float(np.abs(Q.vertices).max())), self.nearest_walls)

    def _build_within(
        self, model: PolytopicModel, Q: ConvexFunction, reach: float, stored: Sequence[NamedArrays]
    ) -> MinMaxController:
        walled = replace(model, constraints=model.constraints.within(reach))
        if stored:
            [(name, arrays)] = stored[0].items()
            kind = replace(self, solver=name).solver_class
            solver = kind.restore(walled, Q, self.horizon, self.robust_horizon, arrays)
        else:
            solver = self._build_solver(walled, Q)
        cuts_states, cuts_inputs = (bool(extent > reach) for extent in model.constraints.extents)
        walls = None
        if (cuts_states or cuts_inputs) and reach < _FURTHEST_WALLS:
            build_wider = partial(self._build_within, model, Q, _WALL_RATIO * reach, stored[1:])
            walls = Walls(reach=reach, cut_inputs=cuts_inputs, build_wider=build_wider)
        return MinMaxController(model, solver, self.horizon, Q.domain, walls)

    def _build_solver(self, model: PolytopicModel, Q: ConvexFunction) -> MinMaxSolver:
        if not self.pruning and self.build_budget is None:
            return self.solver_class.build(model, Q, self.horizon, self.robust_horizon)
        try:
            return ExplicitSolver.build_pruned(
                model, Q, self.horizon, self.pruning, self.build_budget
            )
        except SolverError as error:
            if self.build_budget is None:
                raise
            log.warn_once(f"The slower lp solver takes over from explicit. {error}")
        return self.with_lp()._build_solver(model, Q)

    def with_lp(self) -> "ControllerSpec":
        return replace(self, solver="lp", pruning=0, build_budget=None)

    def as_built(self, controller: MinMaxController) -> "ControllerSpec":
        """What one of its controllers turned out to be."""
        return self if isinstance(controller.solver, self.solver_class) else self.with_lp()


_STEPS = 5  # of a roll-out, on the low side
_LEAF_SECONDS = 5e-5  # that each input and leaf of its tree adds to a step of lp
_WORK_SECONDS = 4e-6  # for a unit of `stage_work`
_BUDGET_SHARE = 0.5  # of lp's time, after which a build is given up
_MOST_BUDGET = 25_000_000  # a larger build takes gigabytes
_HEADROOM = 2  # a build is begun if the budget is this many times its likely work
# A stage has this many vertices, and more for each one before it, if O has no more than these.
_FIRST_VERTICES, _FURTHER_VERTICES, _GOAL_VERTICES = 3000, 10_000, 50
_INPUT_VERTICES = {1: 5, 2: 35, 3: 200}  # of h_u, by the number of inputs


def for_rollouts(
    spec: ControllerSpec, model: PolytopicModel, rollouts: int, pruning: float
) -> ControllerSpec:
    """`spec`, or the explicit solver in place of lp if that is far quicker for these roll-outs."""
    explicit = replace(spec, solver="explicit", pruning=pruning)
    # With no disturbance, roll-outs are equal and share their solves.
    if spec.solver != "lp" or not spec.exact or model.nominal:
        return spec
    if model.d > dimensions.EXPLICIT_INPUTS or explicit.obstacle(model):
        return spec
    leaves = len(model.W.vertices) ** (spec.horizon - 1)
    step = spec.solver_class.step_seconds(model) + _LEAF_SECONDS * model.d * leaves
    budget = min(round(_BUDGET_SHARE * rollouts * _STEPS * step / _WORK_SECONDS), _MOST_BUDGET)
    if _HEADROOM * _likely_work(explicit, model) > budget:
        return spec
    return replace(explicit, build_budget=budget)


def _likely_work(spec: ControllerSpec, model: PolytopicModel) -> int:
    vertices = sum(_FIRST_VERTICES + _FURTHER_VERTICES * stage for stage in range(spec.horizon))
    scale = max(len(model.goal.set.vertices) / _GOAL_VERTICES, 1)
    return stage_work(round(scale * vertices), _INPUT_VERTICES[model.d], spec.pruning > 0)
