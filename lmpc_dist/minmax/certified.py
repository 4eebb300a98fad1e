"""The method of the paper's Section III, computed exactly."""

from dataclasses import replace

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import InputError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction, Planes
from lmpc_dist.geometry.sets.polytope import hull
from lmpc_dist.geometry.tables import numbered, to_table
from lmpc_dist.learning.iteration import IterationSetup, UpdateFigures
from lmpc_dist.learning.method import Preparation, ValueUpdate, Wording, Workers
from lmpc_dist.learning.validation import BellmanCheck
from lmpc_dist.loop.tally import LearningTally
from lmpc_dist.minmax.certificate import Certificate, CertificateController, one_step_controller
from lmpc_dist.minmax.method import MinMaxLearning
from lmpc_dist.minmax.model import PolytopicModel
from lmpc_dist.minmax.value_function import StepSets, learned_tables, next_value_function
from lmpc_dist.problem.problem import Problem, way_to_tube
from lmpc_dist.problem.sections import Learning


class CertifiedLearning(MinMaxLearning):
    needs_full_tree = True
    wording = Wording(
        certificate_remedy="Leave out learning.max_vertices if it is set.",
        certified_validation="In the safe set these roll-outs ran the certificate's one-step "
        "controller, and not this one.",
    )

    @classmethod
    def pruning(cls, learning: Learning, n: int, horizon: int) -> float:
        if learning.pruning:
            raise InputError(
                "learning.pruning: a pruned controller's value need not bound its cost, so the "
                'theorems do not cover it. Leave pruning out, or use method = "sampled".'
            )
        return 0

    @classmethod
    def prepare(cls, problem: Problem) -> Preparation:
        method = cls.of(problem)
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
        """The roll-outs only measure the cost."""
        return workers.roll_out(setup), workers.compute(self.update, Q, setup)

    def update(
        self, previous: ConvexFunction, setup: IterationSetup
    ) -> ValueUpdate[ConvexFunction]:
        model, scaling = self.model, self.model.scaling
        sets = [
            reachable_sets(model, setup, number, previous, way_to_tube(self.problem))
            for number in range(len(setup.starts))
        ]
        envelope = next_value_function(previous, sets, self.problem.learning.max_vertices)
        Q = envelope.Q
        certificate = Certificate.of(model, Q, self.spec.solver, self.spec.build_budget)
        no_planes = [Planes(np.zeros((0, model.n)), np.zeros(0))] * len(sets)
        tables = learned_tables(Q, no_planes, sets, scaling)
        tables["certificate"] = to_table(
            {
                **numbered("x", scaling.user_states(Q.vertices)),
                **numbered("u", scaling.user_inputs(certificate.inputs)),
                "residual": certificate.residuals * scaling.cost,
            }
        )
        figures = UpdateFigures(
            solver_failures=envelope.solver_failures,
            vertices=len(Q.values),
            dropped_vertices=envelope.dropped,
            certified=certificate.holds,
            bellman_residual=float(certificate.residuals.max()) * scaling.cost,
        )
        return ValueUpdate(Q=Q, tables=tables, figures=figures)

    def validation(
        self, setup: IterationSetup, learned: ConvexFunction, certified: bool
    ) -> tuple[IterationSetup, BellmanCheck]:
        """A certificate speaks of its own one-step controller, so that is the one to test."""
        setup, check = super().validation(setup, learned, certified)
        if certified:
            spec = self.spec
            one_step = one_step_controller(self.model, learned, spec.solver, spec.build_budget)
            controller = CertificateController(one_step, setup.simulator.controller)
            simulator = replace(setup.simulator, controller=controller, plans=None)
            setup = replace(setup, simulator=simulator)
        return setup, check


def reachable_sets(
    model: PolytopicModel,
    setup: IterationSetup,
    start: int,
    previous: ConvexFunction,
    other_method: str,
) -> StepSets:
    """Sets that hold every successor of the last one's vertices, valued from the last backwards.

    `start` numbers one of the setup's. `other_method` is the remedy for sets that grow too large.
    """
    stages: list[tuple[Array, Array, Array]] = []
    simulator, states = setup.simulator, setup.starts[[start]]
    memory = simulator.memory(np.array([start]))
    # The worst case may only ever approach O, so the sets stop within a rounding error of it.
    while not model.goal.set.contains(states, max(tolerances.INSIDE, model.goal.tolerance)).all():
        if len(stages) == simulator.max_steps or not model.X.contains(states).all():
            raise SolverError(
                f"Certified learning failed: the reachable set of step {len(stages)} leaves the "
                "constraints or exceeds learning.max_steps. Raise that, use a longer horizon, "
                'or use method = "sampled".'
            )
        _require_few_successors(model, states, len(stages), other_method)
        arrived = model.goal.reached(states)
        # Every state follows the plan of its start, if there is one.
        decision = simulator.loop.step(states, memory.take(np.zeros(len(states), np.intp)), arrived)
        inputs, memory = decision.inputs, decision.memory
        if decision.breaks_limit.any():
            raise SolverError(
                f"Certified learning failed: an input of step {len(stages)} breaks "
                "constraints.input. Use another solver."
            )
        successors = (states @ model.A.T + inputs @ model.B.T)[:, None] + model.W.vertices
        costs = np.where(arrived, 0, model.cost.state(states) + model.cost.input(inputs))
        stages.append((states, costs, successors.reshape(-1, model.n)))
        states = stages[-1][2][hull(stages[-1][2])[2]]
    parts = [(states, np.zeros(len(states)))]
    envelope = previous
    for states, costs, successors in reversed(stages):
        envelope = ConvexFunction.envelope(
            np.vstack([envelope.vertices, parts[-1][0]]), np.append(envelope.values, parts[-1][1])
        )
        worst = envelope(successors).reshape(len(states), -1).max(axis=1)
        parts.append((states, costs + np.maximum(worst, 0)))
    vertices, values = zip(*reversed(parts), strict=True)
    steps = np.repeat(np.arange(len(values)), [len(part) for part in values])
    return StepSets(steps, np.vstack(vertices), np.concatenate(values))


def _require_few_successors(
    model: PolytopicModel, states: Array, step: int, other_method: str
) -> None:
    found, limit = len(states) * len(model.W.vertices), limits.SUCCESSORS.get(model.n)
    if limit is not None and found > limit:
        what = f"Certified learning failed: successors of the reachable set of step {step}"
        raise SolverError(
            f"{limits.above(what, found, limit)} for {model.n} states. Use {other_method}."
        )
