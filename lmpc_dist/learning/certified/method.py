"""The method of the paper's Section III, computed exactly."""

from dataclasses import replace

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.convex_function import ConvexFunction, Planes
from lmpc_dist.geometry.tables import numbered, to_table
from lmpc_dist.learning.certified.certificate import (
    Certificate,
    CertificateController,
    one_step_controller,
)
from lmpc_dist.learning.certified.reachable import reachable_sets
from lmpc_dist.learning.method import Preparation, ValueUpdate, Wording, Workers
from lmpc_dist.learning.minmax.envelope import next_value_function
from lmpc_dist.learning.minmax.method import MinMaxLearning
from lmpc_dist.learning.minmax.tables import learned_tables
from lmpc_dist.learning.results import UpdateFigures
from lmpc_dist.learning.setup import IterationSetup
from lmpc_dist.learning.tube.settings import way_to_tube
from lmpc_dist.learning.validation import BellmanCheck
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.sections import Learning
from lmpc_dist.simulation.tally import LearningTally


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
            simulator = replace(setup.simulator, controller=controller, schedule=None)
            setup = replace(setup, simulator=simulator)
        return setup, check
