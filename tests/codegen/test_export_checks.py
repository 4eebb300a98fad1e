"""The export's checks: that right C passes them under sanitizers, and that wrong answers fail."""

import numpy as np
import pytest

from lmpc_dist.codegen.check import built, traced
from lmpc_dist.codegen.plant import Answers
from lmpc_dist.codegen.precision import DOUBLE, SINGLE
from scripts import export_check, random_exports
from tests.codegen.c_programs import INFEASIBLE, INVALID, OPTIMAL
from tests.support import exhaustive

pytestmark = pytest.mark.xdist_group("exported C")


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("paper", 2000),
        ("diamond", 2000),
        *(exhaustive(name, 10_000) for name in ("paper", "room", "cart-pole", "cruise")),
        *(exhaustive(name, 10_000) for name in ("aircraft", "tanks", "late", "kiln")),
    ],
)
def test_it_matches_python_at_many_states_and_is_clean_under_sanitizers(study, name, count):
    source, checks = export_check.exported(study(name), DOUBLE)
    with built(source, export_check.SANITIZED) as program:
        assert program.facts.failed_vectors == 0
        states = export_check.probe_states(checks, program, count, rays=20)
        beyond = export_check.infeasible_states(checks, program, 200)
        efforts = export_check.compared(checks, program, beyond)
        found = export_check.compared(checks, program, states)
    assert found["states"] > found["optimal"] > 0.9 * count
    assert (efforts["states"], efforts["optimal"]) == (200, 0)
    for figures in (found, efforts):
        assert figures["other status"] == figures["disagreements"] == 0
        assert figures["difference"] < 1e-6


@pytest.mark.parametrize("precision", [DOUBLE, SINGLE], ids=["double", "single"])
def test_the_comparison_notices_each_wrong_input_and_status(study, precision):
    _, checks = export_check.exported(study("diamond"), precision)
    reference, scaling = checks.reference, checks.plant.model.scaling
    states = 0.9 * checks.starts  # clear of the edge, where either status would be right
    has_optimum, decision = reference.has_optimum(states), reference.solver.loop.step(states)
    assert 0 < has_optimum.sum() < len(states)
    leeway = reference.leeway(states, ~has_optimum)
    assert not leeway[has_optimum].any()
    assert leeway.max() < 5 * precision.agreement

    def disagrees(error, is_optimal):
        inputs = scaling.user_inputs(decision.inputs + np.outer(error, [0, 1]))
        statuses = np.where(is_optimal, OPTIMAL, INFEASIBLE)
        return reference.compare(states, Answers(inputs, statuses, *[None] * 6))[1]

    assert not disagrees(precision.agreement / 2, has_optimum).any()
    assert disagrees(precision.agreement * 2 + leeway, has_optimum).all()
    assert disagrees(0, ~has_optimum).all()


@pytest.mark.parametrize("name", ["moves", exhaustive("late")])
def test_the_comparison_notices_each_fault_of_a_memory(study, name):
    source, checks = export_check.exported(study(name), SINGLE)
    model, planner = source.model, source.solver.loop.controller.planner
    with built(source, export_check.SANITIZED) as program:
        found = checks.run(program)
        starts, limit = checks.kicks[:12], source.solver.max_iterations
        upset = traced(program, checks.plant, starts, limit, checks.kicks)
        hurried = traced(program, checks.plant, starts, 0)
    assert found.failed_vectors == found.disagreements == found.fallbacks == found.violations == 0
    assert found.following > 0
    assert found.worst_iterations >= found.needed_iterations > 1
    samples, answers, _ = upset
    assert (
        min(
            samples.is_missed.sum(),
            samples.is_overridden.sum(),
            (answers.statuses == INFEASIBLE).sum(),
        )
        > 0
    )

    def share_wrong(trace=upset, **changes):
        return checks.compare(trace._replace(answers=trace.answers._replace(**changes)))[1].mean()

    def with_plans(plans):
        inputs = samples.estimates @ model.K.T + plans @ planner.C.T
        inputs = np.where(np.isnan(inputs), answers.inputs, model.scaling.user_inputs(inputs))
        return share_wrong(plans=plans, inputs=inputs)

    assert share_wrong() == with_plans(answers.plans) == 0
    assert share_wrong(inputs=answers.inputs + 0.02 * model.scaling.input) == 1
    assert share_wrong(held=answers.held + 0.02 * (1 + np.abs(answers.held))) == 1
    assert (
        share_wrong(upset._replace(samples=samples._replace(estimates=samples.estimates + 0.1)))
        > 0.9
    )
    assert share_wrong(statuses=np.where(answers.is_safe, INFEASIBLE, OPTIMAL)) == 1
    assert with_plans(answers.plans + 0.01) > 0.5
    assert with_plans(answers.held @ planner.G.T) > 0.3  # the cheapest, but it breaks rows
    assert share_wrong(hurried) > 0.1  # safe, but not the cheapest


def test_the_vectors_cover_the_memory(study):
    vectors = export_check.exported(study("moves"), SINGLE)[1].vectors
    later, references = vectors["events"] % 2 == 0, vectors["references"][:, 0]
    assert {0, 2, 4} <= set(vectors["events"][later])
    assert set(vectors["statuses"][later]) == {OPTIMAL, INFEASIBLE, INVALID}
    assert (np.abs(references[later] - 1000) < 5).any()
    assert (np.abs(references[later] - 1000) > 10).any()


@pytest.mark.parametrize("seed", [1, *map(exhaustive, [0, *range(2, 30), 43, 54])])
def test_a_random_problem_exports(seed):
    found = random_exports.outcome(seed)
    assert found.startswith("passed") or (seed != 1 and found == "the problem is refused")
