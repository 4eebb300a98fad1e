"""Tube learning keeps the paper's three theorems, and its certificate can fail."""

from dataclasses import replace

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.geometry.sets import Halfspaces
from lmpc_dist.tube import exploration
from lmpc_dist.tube import method as tube_method
from lmpc_dist.tube.method import TubeLearning
from lmpc_dist.tube.model import quadratic_model
from scripts.random_tubes import stored_tails
from scripts.tube_twin import TubeTwin
from tests.support import columns, reaches, tube

SIZES = [2, 3, 5, 8, 12]


def steps_of(run, iteration):
    """x, u and the next x of every stored step."""
    rows = run.trajectories(iteration).to_pandas()
    states, moving = columns(rows, "x"), np.flatnonzero(rows.u1.notna())
    return states[moving], columns(rows, "u")[moving], states[moving + 1]


def weighted(vectors, weight):
    return np.einsum("ij,jk,ik->i", vectors, weight, vectors)


@pytest.mark.parametrize("n", SIZES)
def test_theorem_1_the_problem_stays_feasible_and_the_limits_hold(random_tube, n):
    run = random_tube(n)
    twin = TubeTwin(run.problem.to_dict())
    for iteration in run.iterations:
        x, u, following = steps_of(run, iteration)
        assert (x @ twin.F.T + u @ twin.G.T <= twin.h * (1 + 1e-7)).all()
        controller = run.controller(iteration)
        assert controller(x) == pytest.approx(u, rel=1e-5, abs=1e-7)
        # Besides the corners that were drawn, the one that pushes hardest against each limit.
        effects = (twin.F + twin.G @ twin.K) @ twin.E
        pushes = np.where(effects > 0, twin.w_upper, twin.w_lower) @ twin.E.T
        pushed = (x[:10] @ twin.A.T + u[:10] @ twin.B.T)[:, None] + pushes
        assert np.isfinite(controller.value(np.vstack([following, *pushed]))).all()
    assert run.warnings == []
    assert (run.summary.epsilon == 0).all()


@pytest.mark.parametrize("n", SIZES)
def test_theorem_2_the_correction_cost_falls_by_what_each_step_spends(random_tube, n):
    run = random_tube(n)
    twin, value = TubeTwin(run.problem.to_dict()), run.controller().value
    x, u, following = steps_of(run, run.iterations[-1])
    before, after = (value(states) - weighted(states, twin.P) for states in (x, following))
    spent = weighted(u - x @ twin.K.T, twin.Psi)
    assert spent.max() > 1e-4 * before.max() > 0
    assert (after + spent <= before + 1e-7 * value(x).max()).all()
    assert (run.summary.gamma == 0).all()


@pytest.mark.parametrize("n", SIZES)
def test_theorem_3_no_state_gets_costlier_or_infeasible(random_tube, n):
    run = random_tube(n)
    states = np.vstack([steps_of(run, iteration)[0][:20] for iteration in run.iterations])
    for function in (lambda j: run.controller(j).value, run.value_function):
        values = np.array([function(iteration)(states) for iteration in run.iterations])
        assert (values[1:] <= values[:-1] * (1 + 1e-7)).all()
        assert (values[-1] < 0.999 * values[0]).any()
    assert (np.diff(reaches(run)) > -1e-6 * reaches(run)[0]).all()


def test_the_cost_from_a_fixed_start_falls_to_the_optimum(run, monkeypatch):
    monkeypatch.setattr(exploration, "_COST_GAIN", 0)  # so that any gain at all counts
    result = run(tube("tanks", horizon=3, iterations=30, rollouts=1, validation=0))
    twin, bounds = TubeTwin(result.problem.to_dict()), result.summary.cost_bound
    _, optimum = twin.controller(100, idle_steps=100)(np.array(result.problem.task.start))
    assert (np.diff(bounds) <= 1e-7 * optimum).all()
    assert bounds.iloc[0] > 1.01 * optimum
    assert bounds.iloc[-1] == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("n", SIZES)
def test_the_stored_tails_span_their_own_shifts(random_tube, n):
    run = random_tube(n)
    tails = stored_tails(run, run.iterations[-1])
    shifts = np.concatenate([tails[:, 1:], 0 * tails[:, :1]], axis=1)
    basis, shifts = (part.reshape(len(tails), -1).T for part in (tails, shifts))
    assert basis @ np.linalg.lstsq(basis, shifts)[0] == pytest.approx(shifts, abs=1e-9)


@pytest.fixture(scope="module")
def method():
    return TubeLearning.prepare(tube("quadcopter", horizon=8)).method


def test_a_plan_is_stored_with_its_shifts_and_only_once(method):
    plan = np.random.default_rng(0).normal(size=(6, 4))
    library = method.initial().with_plan(plan)
    basis = library.tails.reshape(24, 6)
    assert basis @ np.linalg.lstsq(basis, plan.ravel())[0] == pytest.approx(plan.ravel())
    assert library.with_plan(3 * plan[2:]).count == 6


def test_the_certificate_rejects_a_library_that_is_not_closed_under_shifts(method):
    setup = method.setup(1, method.initial())
    closed = method.initial().with_plan(np.random.default_rng(0).normal(size=(6, 4)))
    assert method.update(closed, setup).figures.certified
    without_its_shortest = replace(closed, tails=closed.tails[:, :, 1:])
    figures = method.update(without_its_shortest, setup).figures
    assert not figures.certified
    assert figures.bellman_residual > 0.1


def test_the_certificate_rejects_a_goal_set_that_is_not_invariant(monkeypatch, run):
    def with_a_row_missing(problem):
        model = quadratic_model(problem)
        H, h = model.goal.set.rows
        return replace(model, goal=replace(model.goal, set=Halfspaces(H[:-1], h[:-1])))

    monkeypatch.setattr(tube_method, "quadratic_model", with_a_row_missing)
    result = run(tube("quadcopter", horizon=8, iterations=1, rollouts=1, validation=0))
    assert not result.summary.certified.any()
    assert any("check failed" in warning for warning in result.warnings)
    assert result.claim().verdict.endswith("NOT certified, since the certificate's check failed.")


def test_a_far_start_is_seeded_and_the_run_ends_when_nothing_is_new(cli):
    arguments = ["cart-pole", "--horizon", 23, "-R", 5, "-M", 5, "--workers", 0]
    checked = cli("check", "cart-pole", "--horizon", 23, "--wait", "-R", 1, "-M", 0)
    assert "tube MPC of horizon 46 seeds" in checked.out
    assert "ended early: iteration 1" in cli("run", *arguments, "--out", "a").out
    assert cli("run", *arguments, "--out", "a", "--iterations", 20).status == 0
    assert lmpc.open_run("a").iterations == [0, 1]
    assert "ended early: iteration 1" in cli("status", "a").out


def test_costs_and_settling_by_hand(run):
    result = run(tube("cart-pole", settle_steps=7, rollouts=3))
    twin, (H, h) = TubeTwin(result.problem.to_dict()), result.goal_halfspaces
    rows = result.trajectories().to_pandas().query("rollout == 1")
    x, u = columns(rows, "x"), columns(rows, "u")[:-1]
    assert (x @ H.T <= h).all(axis=1)[-9:].tolist() == [False] + 8 * [True]
    assert u[-7:] == pytest.approx(x[-8:-1] @ twin.K.T)
    stages = weighted(x[:-1], twin.Q) + weighted(u, twin.R)
    assert rows.stage_cost[:-1].to_numpy() == pytest.approx(stages)
    assert rows.cost_to_go.iloc[0] == pytest.approx(stages.sum() + x[-1] @ twin.P @ x[-1])
    w = columns(rows, "w")[:-1]
    assert x[1:] == pytest.approx(x[:-1] @ twin.A.T + u @ twin.B.T + w)
    assert w == pytest.approx(np.outer(w[:, 1] / twin.E[1], twin.E))


@pytest.mark.parametrize("gain", [None, [-0.2, -0.9]])
def test_the_bound_is_the_cost_when_there_is_no_disturbance(run, gain):
    settings = {"disturbance.set": 0, "task.start": [-6, 0], "goal.gain": gain}
    summary = run(tube(settings=settings, horizon=30, rollouts=1, validation=0)).summary
    assert summary.cost_mean.to_numpy() == pytest.approx(summary.cost_bound, rel=1e-6)


def test_larger_disturbances_than_planned_for_are_counted(run):
    figures = lmpc.validate(run(tube("cart-pole")), 100, disturbance={"set": 1}, workers=0)
    assert figures["gamma"] > figures["epsilon"] > 0
    assert figures["validation_fallbacks"] > 0
    assert figures["validation_violations"] > 0
