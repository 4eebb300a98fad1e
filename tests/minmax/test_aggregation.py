"""Reduced blocks against a twin that sees every row and uses textbook methods."""

import numpy as np
import pytest
from scipy.linalg import orth
from scipy.optimize import minimize
from scipy.spatial import ConvexHull

from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import moments
from lmpc_dist.geometry.convex_function import ConvexFunction, LowerHull
from lmpc_dist.loop.tally import StartTally
from lmpc_dist.minmax import fit
from lmpc_dist.minmax.sampled import SampledLearning
from lmpc_dist.minmax.samples import Samples, StepSample
from lmpc_dist.minmax.value_function import StepSets, next_value_function
from scripts.audit import audit
from tests.support import paper


@pytest.mark.parametrize("distribution", ["uniform", "vertices"])
def test_any_split_into_blocks_gives_the_same_update(distribution):
    method = SampledLearning.of(paper({"disturbance.distribution": distribution}))
    simulator, updates = method.preparation().setup.simulator, []
    (pilot := Samples.empty(2, 1)).add_rollouts(simulator.run(5, np.arange(500)))
    for cuts, known in (([], None), ([1, 3, 700, 4000], None), ([700, 701], pilot)):
        total, tally = Samples.empty(2, 1), StartTally.empty(1)
        for numbers in np.split(np.arange(6000), cuts):
            block, batch = Samples.empty(2, 1, known), simulator.run(5, numbers)
            block.add_rollouts(batch)
            tally.add_rollouts(batch)
            total.add_tables(block.to_tables())
        updates.append(method.update(method.initial(), total, tally))
    whole, Q = updates[0].tables["hulls"].to_pandas(), updates[0].Q
    for split in updates[1:]:
        hulls = split.tables["hulls"].to_pandas()
        np.testing.assert_allclose(hulls[["x1", "x2"]], whole[["x1", "x2"]], atol=1e-12)
        np.testing.assert_allclose(hulls.value, whole.value, atol=1e-9)
        np.testing.assert_allclose(split.Q(Q.vertices), Q.values, atol=1e-9)


def test_each_start_keeps_its_own_samples_through_a_workers_tables():
    method = SampledLearning.of(paper({"task.start": [[-1.5, 0], [1, 0.2]]}))
    batch = method.preparation().setup.simulator.run(5, np.arange(41))
    block, merged = Samples.empty(2, 2), Samples.empty(2, 2)
    block.add_rollouts(batch)
    merged.add_tables(block.to_tables())
    for start, samples in enumerate(merged.by_start):
        assert len(samples) > 2
        for time, sample in samples.items():
            step = batch.steps[time]
            rows = np.column_stack([step.states, step.costs_to_go])
            own = batch.starts[step.members] == start
            assert sample.moments.count == own.sum()
            np.testing.assert_allclose(sample.moments.mean, rows[own].mean(axis=0), atol=1e-12)
            points, rollouts = sample.extremes()
            assert (batch.starts[rollouts] == start).all()
            np.testing.assert_array_equal(points, rows[np.searchsorted(step.members, rollouts)])


def lowest_plane_above(states, costs):
    """The fit's heights at the states, by an active-set method on every row."""
    basis = orth(np.column_stack([states, np.ones(len(states))]), rcond=1e-9)
    free = basis.T @ costs
    above = {"type": "ineq", "fun": lambda z: basis @ z - costs, "jac": lambda z: basis}
    solution = minimize(
        lambda z: ((z - free) @ (z - free) / 2, z - free),
        free,
        jac=True,
        constraints=above,
        method="SLSQP",
        tol=1e-13,
    )
    return basis @ solution.x


def test_reduced_aggregation_equals_the_full_one(run):
    result = run(paper(iterations=1, rollouts=9000, validation=0))
    hulls, planes = result.hulls().to_pandas(), result.hyperplanes().to_pandas().to_numpy()[:, 1:]
    points, values, owners = [result.goal_vertices], [np.zeros(28)], set()
    for step, rows in result.trajectories().to_pandas().groupby("step"):
        states, costs = rows[["x1", "x2"]].to_numpy(), rows.cost_to_go.to_numpy()
        solid = step > 0 and len(rows) > 2
        corners = (
            ConvexHull(states).vertices
            if solid
            else np.unique(states, axis=0, return_index=True)[1]
        )
        stored = hulls[hulls.step == step][["x1", "x2"]].to_numpy()
        assert sorted(stored.tolist()) == sorted(states[corners].tolist())
        owners |= set(rows.rollout.iloc[corners])

        heights = lowest_plane_above(states, costs)
        np.testing.assert_allclose(states @ planes[step, :2] + planes[step, 2], heights, atol=1e-7)
        points.append(states[corners])
        values.append(heights[corners])
    points, values = np.vstack(points), np.concatenate(values)
    twin = ConvexFunction.envelope(points, np.maximum(values, 0))
    np.testing.assert_allclose(result.value_function()(points), twin(points), atol=1e-6)
    assert result.summary.support_rollouts[0] in (
        len(owners),
        len(owners) + 1,
    )  # any may own step 0


@pytest.mark.parametrize("n", [2, 5])
def test_a_budget_only_shrinks_the_safe_set_and_raises_values(n):
    points = np.random.default_rng(n).normal(size=(60, n))
    goal = ConvexFunction(0.01 * points[:8], np.zeros(8))
    sets = [StepSets(np.arange(60), points, (points**2).sum(axis=1))]
    full, (small, figures) = next_value_function(goal, sets)[0], next_value_function(goal, sets, 15)
    assert figures.dropped_vertices > 0
    assert np.count_nonzero(small.values) <= 16
    assert (small(full.vertices) >= full.values - 1e-9).all()
    assert small(goal.vertices) == pytest.approx(0, abs=1e-9)
    assert small(points[:1]) < np.inf


def test_a_run_reports_what_its_budget_dropped(run):
    result = run(paper(max_vertices=12))
    assert result.summary.dropped_vertices.min() > 0
    assert "left out of Q" in result.warnings[0]
    audit(result.path)


def test_a_qhull_failure_is_counted_and_a_smaller_budget_avoids_it(run, monkeypatch):
    with_facets = ConvexFunction.with_facets

    def failing_on_large_sets(Q):
        if np.count_nonzero(Q.values) > 8:
            raise SolverError("Qhull could not compute a hull.")
        return with_facets(Q)

    monkeypatch.setattr(ConvexFunction, "with_facets", failing_on_large_sets)
    result = run(paper(iterations=1, max_vertices=10))
    assert result.summary.solver_failures[0] > 0
    assert "a smaller learning.max_vertices" in result.warnings[1]
    assert "Raise" not in " ".join(result.warnings)
    assert run(paper(iterations=1, max_vertices=7)).summary.solver_failures[0] == 0


@pytest.mark.parametrize("spread", [0, 1])
def test_a_large_batch_is_sieved_before_its_hull_is_taken(spread):
    generator, step = np.random.default_rng(0), StepSample()
    states, costs = spread * generator.normal(size=(30_000, 2)), generator.normal(size=30_000)
    step.add_points(states, costs, np.arange(30_000))
    expected = LowerHull.of(states, -costs).vertices
    # Had one hull seen them all, there would be nothing but its vertices to pass on.
    assert len(expected) + spread <= len(step.candidates()[1]) < 1500
    np.testing.assert_array_equal(np.sort(step.extremes()[1]), expected)


@pytest.mark.parametrize("failing", [False, True])
def test_ecos_fits_many_steps_and_its_failures_are_counted(failing, monkeypatch):
    generator, steps, data = np.random.default_rng(0), [], []
    for _ in range(70):
        states = generator.normal(size=(20, 2))
        costs = np.abs(states).sum(axis=1)
        steps.append(step := StepSample())
        step.add(moments(states, costs), states, costs, np.arange(20))
        data.append((states, costs))
    if failing:
        monkeypatch.setitem(fit._ECOS_OPTIONS, "max_iters", 1)
    else:
        monkeypatch.delattr(fit, "least_distance")
    planes, failures = fit.fit_hyperplanes(steps)
    assert failures == (3 if failing else 0)
    for (states, costs), slope, offset in zip(data, planes.slopes, planes.offsets, strict=True):
        heights = lowest_plane_above(states, costs)
        np.testing.assert_allclose(states @ slope + offset, heights, atol=1e-9)


def test_rollouts_that_never_arrive_are_counted_and_not_learned_from(run, caplog):
    result = run(paper(iterations=1, max_steps=2))
    assert result.summary.unfinished[0] == result.summary.validation_unfinished[0] == 60
    assert len(result.value_function().values) == 28
    assert result.summary.hull_risk_bound[0] == 1
    assert "did not reach the goal set" in caplog.text
