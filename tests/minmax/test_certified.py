"""The paper's three theorems, on certified runs."""

import numpy as np
import pandas as pd
import pytest

import lmpc_dist as lmpc
from lmpc_dist import limits
from lmpc_dist.api.results import stored
from lmpc_dist.minmax.certified import certificate
from lmpc_dist.minmax.spec import ControllerSpec
from scripts.audit import audit, envelope, l1_distance
from tests.support import ONE_STATE, paper, random_problem

pytestmark = pytest.mark.xdist_group("certified")

CERTIFIED = {"learning.method": "certified", "disturbance.distribution": "vertices"}


@pytest.fixture(scope="module")
def exploration(tmp_path_factory):
    problem = paper(CERTIFIED, iterations=5, rollouts=100, validation=2000)
    return lmpc.run(problem, tmp_path_factory.mktemp("exploration"), workers=0)


def test_starts_and_certificates(exploration):
    summary = exploration.summary
    assert -summary.start_x1.to_numpy() == pytest.approx(
        [2.004, 4.368, 6.868, 9.368, 9.9], abs=0.01
    )
    assert summary.certified.all()
    assert summary.bellman_residual.max() < 1e-6
    assert (summary[["epsilon", "gamma"]] == 0).all(axis=None)
    audit(exploration.path)


def test_the_stored_certificate_can_be_checked_without_the_package(exploration):
    folder, goal = exploration.path / "iterations" / "0003", exploration.goal_vertices
    Q, table = (
        pd.read_parquet(folder / f"{name}.parquet") for name in ("value_function", "certificate")
    )
    vertices, values = Q[["x1", "x2"]].to_numpy(), Q.value.to_numpy()
    corners = 0.1 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    for x, u, value in list(zip(vertices, table.u1, values, strict=True))[::6]:
        worst = max(
            envelope(vertices, values, np.array([x[0] + x[1], x[1] + u]) + w, 1) for w in corners
        )
        cost = l1_distance(goal, x, 1) + l1_distance(goal @ exploration.gain.T, u, 1)
        assert abs(u) <= 1
        assert cost + worst <= value + 1e-6


def test_theorem_1_every_feasible_state_stays_feasible_and_converges(exploration):
    controller, generator = exploration.controller(), np.random.default_rng(0)
    states = generator.uniform([-10, -4], [10, 4], (3000, 2))
    states = states[np.isfinite(controller.value(states))]
    assert len(states) > 300
    for _ in range(40):
        pushes = np.column_stack([states[:, 1], controller(states)])  # raises if infeasible
        before, states = (
            controller.value(states),
            states + pushes + generator.choice([-0.1, 0.1], states.shape),
        )
        assert (controller.value(states) <= before + 1e-6).all()
    assert controller.value(states).max() < 1e-6


def test_theorem_2_the_worst_case_cost_never_rises_and_nears_the_optimum(run):
    settings = {
        **CERTIFIED,
        "learning.iterations": 2,
        "learning.rollouts": 10,
        "learning.validation": 0,
    }
    result = run(lmpc.load_problem("paper-cost", settings))
    summary = result.summary
    assert summary.iteration.tolist() == [0, 1, 2]
    assert summary.cost_bound.tolist() == pytest.approx([9.789, 7.743, 7.409], rel=2e-3)
    assert (np.diff(summary.cost_bound) <= 1e-7).all()
    assert (summary.cost_max <= summary.cost_bound + 1e-7).all()
    assert 7.379 < summary.cost_bound.iloc[-1] < 7.380 * 1.005
    audit(result.path)


def test_theorem_3_the_feasible_set_never_shrinks(exploration):
    states = np.random.default_rng(0).uniform([-10, -4], [10, 4], (5000, 2))
    feasible = np.array([np.isfinite(exploration.controller(j).value(states)) for j in range(1, 7)])
    assert (feasible[1:] >= feasible[:-1]).all()
    assert feasible[-1].sum() > 2 * feasible[0].sum()


def test_a_worst_case_that_only_approaches_the_goal_set_is_certified(run):
    slow = {**ONE_STATE, "system": {"A": -0.7, "B": -0.26}, "cost.input_weight": 8}
    assert run(paper({**slow, **CERTIFIED}, iterations=3)).summary.certified.all()


def test_the_check_rejects_a_sampled_q(paper_run):
    model, Q = stored(paper_run).method.model, stored(paper_run).value_function(1)
    _, residuals = certificate(ControllerSpec("explicit", 1, 1).build(model, Q), Q)
    assert residuals.max() > 0.01
    assert np.abs(residuals[Q.values == 0]).max() < 1e-7  # O is invariant, and costs nothing


def test_a_failed_check_is_never_called_certified(cli):
    arguments = [
        "--set",
        "learning.method=certified",
        "--set",
        "learning.max_vertices=5",
        "--iterations",
        1,
    ]
    result = cli("run", "paper", *arguments, "--workers", 0, "--out", "a")
    assert "NOT certified" in result.out
    assert "Certified:" not in result.out
    assert not lmpc.open_run("a").summary.certified.any()


@pytest.mark.parametrize(("seed", "n", "solver"), [(3, 2, "explicit"), (3, 2, "lp"), (0, 3, "lp")])
def test_random_plants_are_certified_too(run, seed, n, solver):
    small = {"iterations": 2, "horizon": 2, "rollouts": 20, "validation": 30}
    summary = run(random_problem(seed, n, method="certified", solver=solver, **small)).summary
    assert summary.certified.all()
    assert (summary[["epsilon", "gamma", "fallbacks"]] == 0).all(axis=None)


def test_reachable_sets_that_explode_end_the_run_with_a_remedy_that_works(tmp_path, monkeypatch):
    monkeypatch.setitem(limits.SUCCESSORS, 2, 10)  # the real ones take a minute to reach
    sections = {
        "system": {"A": [[0.8, 0.1], [0, 0.8]], "B": [0, 1]},
        "constraints": {"state": 10, "input": 1},
        "disturbance": {"set": 0.01},
        "task": {"start": [0.5, 2]},
        "learning": {"method": "certified", "iterations": 1, "rollouts": 2, "validation": 2},
    }
    remedy = 'limit of 10 for 2 states. Use method = "tube", .* and leave out cost.kind.'
    with pytest.raises(lmpc.SolverError, match=remedy):
        lmpc.run(lmpc.Problem(**sections, cost={"kind": "l1"}), tmp_path / "a", workers=0)

    followed = lmpc.Problem(**sections).replace({"learning.method": "tube"})
    assert lmpc.run(followed, tmp_path / "b", workers=0).summary.certified.all()
