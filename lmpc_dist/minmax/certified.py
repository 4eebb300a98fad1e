"""Certified learning, the paper's Section III: Q from exact reachable sets, then checked."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import InputError, SolverError
from lmpc_dist.geometry.arrays import Array, select
from lmpc_dist.geometry.convex_function import ConvexFunction, Planes
from lmpc_dist.geometry.hulls import hull
from lmpc_dist.geometry.tables import numbered, to_table
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.learning.method import Preparation, ValueUpdate, Wording, Workers
from lmpc_dist.learning.validation import BellmanCheck
from lmpc_dist.loop.controller import Controller, Solution
from lmpc_dist.loop.loop import Loop
from lmpc_dist.loop.tally import LearningTally
from lmpc_dist.minmax.controller import MinMaxController
from lmpc_dist.minmax.method import MinMaxLearning
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.spec import ControllerSpec
from lmpc_dist.minmax.value_function import StepSets, learned_tables, next_value_function
from lmpc_dist.problem.problem import Problem, way_to_tube


class CertifiedLearning(MinMaxLearning):
    is_exact = True
    wording = Wording(
        certificate_remedy="Leave out learning.max_vertices if it is set.",
        certified_validation="In the safe set these roll-outs ran the certificate's one-step "
        "controller, and not this one.",
    )

    @classmethod
    def prepare(cls, problem: Problem) -> Preparation:
        method = cls.of(problem)
        if problem.learning.pruning:
            raise InputError(
                "learning.pruning: a pruned controller's value need not bound its cost, so the "
                'theorems do not cover it. Leave pruning out, or use method = "sampled".'
            )
        if not method.spec.exact:
            raise InputError(
                "learning.robust_horizon: a tube can lose feasibility even with a certified Q, so "
                'the theorems do not cover it. Leave robust_horizon out, or use method = "sampled".'
            )
        if problem.task.data is not None:
            raise InputError(
                "task.data: recorded trajectories cover only the disturbances that happened, so "
                'they cannot seed certified learning. Leave them out, or use method = "sampled".'
            )
        return method.preparation()

    def learn(
        self, setup: IterationSetup, Q: ConvexFunction, workers: Workers
    ) -> tuple[LearningTally, ValueUpdate[ConvexFunction]]:
        """Finds the next Q without roll-outs. Those only measure the cost."""
        return workers.roll_out(setup), workers.compute(self.update, Q, setup)

    def update(
        self, previous: ConvexFunction, setup: IterationSetup
    ) -> ValueUpdate[ConvexFunction]:
        """The next Q from the reachable sets of the setup's controller, with its certificate."""
        model, scaling = self.model, self.model.scaling
        sets = [self._reachable_sets(setup, start, previous) for start in range(len(setup.starts))]
        Q, figures = next_value_function(previous, sets, self.problem.learning.max_vertices)
        inputs, residuals = certificate(self._one_step_controller(Q), Q)
        no_planes = [Planes(np.zeros((0, model.n)), np.zeros(0))] * len(sets)
        tables = learned_tables(Q, no_planes, sets, scaling)
        tables["certificate"] = to_table(
            {
                **numbered("x", scaling.user_states(Q.vertices)),
                **numbered("u", scaling.user_inputs(inputs)),
                "residual": residuals * scaling.cost,
            }
        )
        figures = replace(
            figures,
            certified=bool((residuals <= tolerances.BELLMAN * np.maximum(Q.values, 1)).all()),
            bellman_residual=float(residuals.max()) * scaling.cost,
        )
        return ValueUpdate(Q=Q, tables=tables, figures=figures)

    def validation(
        self, setup: IterationSetup, learned: ConvexFunction, certified: bool
    ) -> tuple[IterationSetup, BellmanCheck]:
        """Validation's roll-outs. A certificate speaks of its one-step controller, so that runs."""
        setup, check = super().validation(setup, learned, certified)
        if certified:
            one_step, own = self._one_step_controller(learned), setup.simulator.controller
            controller = CertificateController(one_step, own, self.model, own.plan_steps)
            setup = setup.simulating(controller=controller, plans=None)
        return setup, check

    def _one_step_controller(self, Q: ConvexFunction) -> MinMaxController:
        spec = ControllerSpec(self.spec.solver, 1, 1, build_budget=self.spec.build_budget)
        return spec.build(self.model, Q)

    def _reachable_sets(self, setup: IterationSetup, start: int, Q: ConvexFunction) -> StepSets:
        """The reachable sets from one of the setup's starts, with their worst-case costs-to-go."""
        model, simulator, states = self.model, setup.simulator, setup.starts[[start]]
        memory = simulator.memory(np.array([start]))
        stages: list[tuple[Array, Array, Array]] = []
        # The worst case may only ever approach O, so the sets stop within a rounding error of it.
        tolerance = max(tolerances.INSIDE, model.goal.tolerance)
        while not model.goal.set.contains(states, tolerance).all():
            self._require_next_set(states, len(stages), simulator.max_steps)
            arrived = model.goal.reached(states)
            # Every state follows the plan of its start, if there is one.
            memory = memory.take(np.zeros(len(states), np.intp))
            decision = simulator.loop.step(states, memory, arrived)
            if decision.breaks_limit.any():
                raise SolverError(
                    f"Certified learning failed: an input of step {len(stages)} breaks "
                    "constraints.input. Use another solver."
                )
            costs, successors = _step(model, states, decision.inputs)
            stages.append((states, np.where(arrived, 0, costs), successors))
            states, memory = successors[hull(successors)[2]], decision.memory
        parts = [(states, np.zeros(len(states)))]
        for states, costs, successors in reversed(stages):
            later, values = parts[-1]
            Q = ConvexFunction.envelope(np.vstack([Q.vertices, later]), np.append(Q.values, values))
            worst = Q(successors).reshape(len(states), -1).max(axis=1)
            parts.append((states, costs + np.maximum(worst, 0)))
        return StepSets.joined(parts[::-1])

    def _require_next_set(self, states: Array, step: int, max_steps: int) -> None:
        model = self.model
        if step == max_steps or not model.X.contains(states).all():
            raise SolverError(
                f"Certified learning failed: the reachable set of step {step} leaves the "
                "constraints or exceeds learning.max_steps. Raise that, use a longer horizon, "
                'or use method = "sampled".'
            )
        found, limit = len(states) * len(model.W.vertices), limits.SUCCESSORS.get(model.n)
        if limit is not None and found > limit:
            what = f"Certified learning failed: successors of the reachable set of step {step}"
            raise SolverError(
                f"{limits.above(what, found, limit)} for {model.n} states. "
                f"Use {way_to_tube(self.problem)}."
            )


def certificate(one_step: MinMaxController, Q: ConvexFunction) -> tuple[Array, Array]:
    """An input u at each vertex v of Q, and h(v, u) + max over w of Q(A v + B u + w) - Q(v).

    If no such residual is positive, convexity extends the Bellman inequality to the whole safe set.
    The controller only proposes the inputs: the residuals use nothing of it, nor of how Q was
    built. They are infinite where the input does not keep the state safe.
    """
    inputs = Loop(one_step).decide(Q.vertices, one_step.solve(Q.vertices)).inputs
    costs, successors = _step(one_step.model, Q.vertices, inputs)
    residuals = costs + Q(successors).reshape(len(inputs), -1).max(axis=1) - Q.values
    return inputs, np.where(one_step.model.X.contains(Q.vertices), residuals, np.inf)


def _step(model: PolytopicModel, states: Array, inputs: Array) -> tuple[Array, Array]:
    """The stage costs (m,), and each state's successors under the vertices of W, in turn."""
    successors = (states @ model.A.T + inputs @ model.B.T)[:, None] + model.W.vertices
    return model.cost.state(states) + model.cost.input(inputs), successors.reshape(-1, model.n)


@dataclass(frozen=True)
class CertificateController:
    """The one-step controller in the safe set, and outside it one that brings states there."""

    one_step: MinMaxController
    elsewhere: Controller
    model: PolytopicModel
    plan_steps: int
    planner: None = None

    def solve(self, states: Array, warm_start: None = None) -> Solution:
        return Solution(inputs=self._ask(states, lambda controller, x: controller.solve(x).inputs))

    def values(self, states: Array) -> Array:
        return self._ask(states, lambda controller, x: controller.values(x))

    def _ask(self, states: Array, question: Callable[[Controller, Array], Array]) -> Array:
        inside = self.one_step.safe_set.contains(states, tolerances.VIOLATION)
        found = question(self.one_step, select(states, inside))
        if inside.all():
            return found
        results = np.empty((len(states), *found.shape[1:]))
        results[inside], results[~inside] = found, question(self.elsewhere, select(states, ~inside))
        return results
