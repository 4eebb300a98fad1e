"""Sets of many rows or vertices run, or are refused at once with a remedy that works."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist import dimensions, limits
from lmpc_dist.geometry import invariant
from lmpc_dist.geometry.maximal_invariant import final_margins
from lmpc_dist.geometry.sets import Polytope
from lmpc_dist.minmax.solvers import recursion
from tests.support import paper


def circle(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def sphere(count, n):
    points = np.random.default_rng(0).normal(size=(count, n))
    return points / np.linalg.norm(points, axis=1)[:, None]


def stable_plant(n, settings):
    plant = {
        "system": {"A": 0.5 * np.eye(n) + 0.1 * np.eye(n, k=1), "B": np.ones(n)},
        "constraints": {"state": 10, "input": 1},
        "disturbance.set": 0.01,
        "task.direction": np.ones(n),
    }
    return paper(plant | settings, iterations=1, rollouts=10, validation=10)


def test_a_round_w_gets_a_simple_goal_set_within_the_tolerance(run):
    W = circle(256) / 10
    finished = run(paper({"disturbance.set": {"vertices": W}}))
    assert finished.summary.violations.sum() == 0
    system, corners, rows = finished.problem.system, finished.goal_vertices, circle(997)
    assert len(corners) <= dimensions.goal_vertex_budget(2)

    def support(points, matrix):
        return (rows @ matrix @ points.T).max(axis=1)

    A = np.array(system.A) + np.array(system.B) @ finished.gain
    goal = support(corners, np.eye(2))
    minimal = sum(support(W, np.linalg.matrix_power(A, k)) for k in range(100))
    assert (support(corners, A) + support(W, np.eye(2)) <= goal + 1e-9).all()
    assert (goal <= (1 + finished.problem.goal.tolerance) * minimal).all()


@pytest.mark.parametrize("flat", [False, True])
def test_facets_taken_from_the_rows_are_those_of_the_vertices_hull(flat):
    axes = np.vstack([np.eye(5), -np.eye(5)])
    # With rows that are repeated, that miss the set, and that touch it along an edge.
    H = np.vstack([sphere(12, 5), axes, 2 * axes, axes, axes[0] + axes[1]])
    h = np.concatenate([np.full(12, 1.3), np.ones(10), np.full(10, 2), np.full(10, 9), [2]])
    if flat:
        H, h = np.vstack([H, np.ones(5), -np.ones(5)]), np.append(h, [0.5, -0.5])
    found = Polytope.from_halfspaces(H, h)
    expected = Polytope.from_points(found.vertices)
    np.testing.assert_array_equal(found.vertices, expected.vertices)
    np.testing.assert_allclose(found.H, expected.H, atol=1e-9)
    np.testing.assert_allclose(found.h, expected.h, atol=1e-9)


def test_forty_rows_in_eight_states_are_refused_as_a_goal_set_and_run_as_w(run):
    rows = {"H": sphere(40, 8), "h": 0.01}
    with pytest.raises(lmpc.InputError, match=r"goal\.set: vertices: [\d,]+ is above the limit"):
        run(stable_plant(8, {"goal.set": rows}))
    tube = {"learning.method": "tube", "cost.kind": "quadratic"}
    corners = {"disturbance.set": rows, "disturbance.distribution": "vertices"}
    corners["system.B"] = np.eye(8)  # which can make up for the set's centre
    corners |= {"constraints.input": 1, "cost.input_weight": 1}
    assert run(stable_plant(8, tube | corners)).summary.certified.all()


def test_too_many_vertices_behind_e_are_refused_before_their_hull(run):
    turned = {"system.E": sphere(8, 8), "disturbance.set": {"H": sphere(40, 8), "h": 0.01}}
    with pytest.raises(lmpc.InputError, match="vertices of E times it"):
        run(stable_plant(8, turned))


def test_x_and_u_may_have_many_rows_in_any_dimension(run):
    state = {"constraints.state": {"H": sphere(60, 8), "h": 10}, "disturbance.set": 0}
    assert run(stable_plant(8, state)).summary.violations.sum() == 0
    inputs = {"system.B": sphere(6, 2).T, "constraints.input": {"H": sphere(101, 6), "h": 1}}
    with pytest.raises(lmpc.InputError, match=r'6 inputs for explicit.* set solver = "lp"'):
        run(stable_plant(2, inputs | {"learning.solver": "explicit"}))
    assert run(stable_plant(2, inputs | {"learning.solver": "lp"})).summary.violations.sum() == 0


def test_rows_added_a_few_at_a_time_give_the_same_goal_set(monkeypatch):
    A, W = 0.5 * np.eye(3) + 0.1 * np.eye(3, k=1), Polytope.from_points(sphere(12, 3))
    H = sphere(200, 3)
    arguments = A, W, 1.0, H, 1.1 * final_margins(A, W, H), np.zeros((1, 3))
    at_once = invariant.near_minimal_set(*arguments)
    monkeypatch.setitem(limits.LISTED_ROWS, 3, 10)
    in_turn = invariant.near_minimal_set(*arguments)
    assert len(at_once.h) > 20
    np.testing.assert_allclose(in_turn.support(H), at_once.support(H), atol=1e-9)


@pytest.mark.parametrize("limit", ["_MOST_VERTICES", "_MOST_SUMS", "_MOST_CROSSINGS"])
def test_the_remedy_for_too_large_an_explicit_controller_works(cli, monkeypatch, limit):
    monkeypatch.setattr(recursion, limit, 100)  # the real ones take some seconds to reach
    command = ["run", "paper", "--iterations", 1, "-N", 2, "-R", 2, "-M", 2, "--workers", 0]
    refused = cli(*command, "--method", "certified")
    assert "The explicit controller has grown to" in refused.err
    remedy = refused.err.rpartition(": ")[2].rstrip(".\n").split()
    assert cli(*command, *remedy).status == 0
