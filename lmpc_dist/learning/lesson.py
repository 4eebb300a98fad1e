"""What an iteration learns: the next value function, by either method, and the facts behind it."""

from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist.geometry.convex_function import ConvexFunction, Planes
from lmpc_dist.learning.certify import Certificate, reachable_sets
from lmpc_dist.learning.reduce import Sample
from lmpc_dist.learning.risk import hull_risk_bound
from lmpc_dist.learning.study import Plan, Study
from lmpc_dist.learning.update import StepSets, fit_steps, next_value_function
from lmpc_dist.simulation.rollouts import Simulator


@dataclass(frozen=True)
class Lesson:
    value_function: ConvexFunction
    hyperplanes: Planes  # none in certified learning
    hulls: StepSets
    certificate: Certificate | None
    figures: dict[str, float]  # columns of the summary


def learn_from_sample(study: Study, previous: ConvexFunction, sample: Sample) -> Lesson:
    plant, tally = study.plant, sample.tally
    fitted = fit_steps(sample, plant.n)
    Q, dropped = next_value_function(previous, fitted.hulls, study.vertex_budget)
    # A roll-out that failed is outside the hulls, so the bound counts it with their supporters.
    support = fitted.support + tally.violations + tally.unfinished
    distribution = study.problem.disturbance.distribution
    continuous = distribution in ("uniform", "truncated-normal") and not plant.nominal
    figures = {
        "solver_failures": tally.solver_failures + fitted.solver_failures,
        "support_rollouts": support,
        "hull_risk_bound": hull_risk_bound(support, tally.rollouts, continuous),
        "vertices": len(Q.values),
        "dropped_vertices": dropped,
    }
    return Lesson(Q, fitted.hyperplanes, fitted.hulls, None, figures)


def learn_certified(study: Study, previous: ConvexFunction, simulator: Simulator) -> Lesson:
    plant = study.plant
    sets = reachable_sets(simulator, previous)
    Q, dropped = next_value_function(previous, sets, study.vertex_budget)
    certificate = Certificate.of(plant, Q, study.design.solver)
    figures = {
        "vertices": len(Q.values),
        "dropped_vertices": dropped,
        "certified": certificate.holds,
        "bellman_residual": float(certificate.residuals.max()) * plant.scaling.cost,
    }
    return Lesson(Q, Planes(np.zeros((0, plant.n)), np.zeros(0)), sets, certificate, figures)


def plan_to_validate(plan: Plan, certificate: Certificate | None) -> Plan:
    """A certificate speaks of its own one-step policy, so that is the one to put to the test."""
    if certificate is None or not certificate.holds:
        return plan
    return replace(plan, simulator=replace(plan.simulator, policy=certificate.policy))
