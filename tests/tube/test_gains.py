"""Tube learning goes on while reach, coverage or cost gains, and no longer."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.learning.preparation import prepare
from scripts.tube_twin import TubeTwin
from tests.support import tube

FEW = {"method": "tube", "rollouts": 4, "validation": 0}


def cart(task, speed=2, period=0.1, **learning):
    """A double integrator with 20 m of room, which can count on braking at 0.95 m/s^2."""
    system = {"A": [[0, 1], [0, 0]], "B": [0, 1], "E": [0, 1]}
    return lmpc.Problem(
        system={**system, "continuous": True, "sampling_time": period},
        constraints={"state": [20, speed], "input": 1},
        disturbance={"set": 0.05},
        task=task,
        learning=FEW | learning,
    )


def triple_pendulum(task):
    """Upright on a cart of 1 kg, with a point mass at the end of each link."""
    masses, lengths = np.array([1, 0.3, 0.2, 0.1]), np.array([0.5, 0.4, 0.3])
    arms = np.tril(np.ones((4, 4))) * np.append(1, lengths)  # of each mass, for each coordinate
    inertia = arms.T @ np.diag(masses) @ arms
    gravity = np.diag(np.append(0, 9.81 * inertia[0, 1:]))
    A = np.block([[np.zeros((4, 4)), np.eye(4)], [np.linalg.solve(inertia, gravity), 0 * gravity]])
    B = np.append(np.zeros(4), np.linalg.inv(inertia)[0])
    return lmpc.Problem(
        system={"A": A, "B": B, "E": B, "continuous": True, "sampling_time": 0.02},
        constraints={"state": [2, 0.3, 0.3, 0.3, 3, 5, 5, 5], "input": 20},
        disturbance={"set": 0.02},
        task=task,
        learning=FEW,
    )


@pytest.mark.parametrize("horizon", [None, 12])
def test_a_direction_is_explored_to_its_limit(run, horizon):
    summary = run(cart({"direction": [-1, 0]}, horizon=horizon)).summary
    assert summary.reach.iloc[-1] == pytest.approx(20, rel=1e-3)


def test_a_slow_but_steady_gain_does_not_end_the_run(run):
    # Each iteration adds one step of 2.5 ms, which is under 0.5% of the reach.
    reach = run(cart({"direction": [-1, 0]}, period=0.0025, horizon=1, iterations=4)).summary.reach
    assert len(reach) == 4
    assert ((np.diff(reach) > 0) & (np.diff(reach) < 0.005 * reach[0])).all()


def test_a_region_whose_corners_are_many_horizons_away_is_covered(run):
    # The corners are over 90 steps from the goal set, and ten iterations would add 50.
    result = run(cart({"region": [19, 0.3]}, horizon=5))
    corners = np.array([[19, 0.3], [19, -0.3], [-19, 0.3], [-19, -0.3]])
    assert np.isfinite(result.controller().value(corners)).all()
    assert result.iterations == [1, 2]


def test_a_region_with_corners_beyond_any_controller_is_covered_as_far_as_can_be(run):
    result = run(cart({"region": [25, 2.5]}, period=0.25))
    states = np.random.default_rng(0).uniform(-1, 1, (500, 2)) * [25, 2.5]
    position, speed = states.T
    stop = position + speed * np.abs(speed) / (2 * 0.95)
    room = np.min([20 - np.abs(position), 20 - np.abs(stop), 2 - np.abs(speed)], axis=0)
    feasible = np.isfinite(result.controller().value(states))
    assert feasible[room > 0.1].all()
    assert not feasible[room < -0.1].any()
    assert len(result.iterations) <= 3


def test_a_flat_cost_ends_the_run_with_the_smaller_controller(run):
    result = run(tube("tanks", horizon=13, iterations=10, rollouts=1, validation=0))
    twin, summary = TubeTwin(result.problem.to_dict()), result.summary
    _, optimum = twin.controller(100, idle_steps=100)(np.array(result.problem.task.start))
    assert summary.cost_bound.iloc[-1] == pytest.approx(optimum, rel=1e-3)
    assert summary.cost_bound.iloc[-2] > 1.001 * optimum
    default = stored(result).controller(stored(result).controller_number(None))
    tails = default.basis.variables - default.horizon * default.model.d
    assert tails == summary.tails.iloc[-2] < summary.tails.iloc[-1]


@pytest.mark.exhaustive
def test_a_triple_pendulum_ends_at_the_reach_of_a_long_horizon(run):
    problem = triple_pendulum({"direction": np.eye(8)[0]})
    result, long = (
        run(problem.replace({"learning.horizon": 30})),
        prepare(problem.replace({"learning.horizon": 200})),
    )
    furthest = long.method.model.scaling.user_states(long.setup.start)[0]
    assert result.summary.reach.iloc[-1] == pytest.approx(furthest, rel=1e-3)
    assert len(result.iterations) <= 4
    assert run(problem).summary.reach.iloc[-1] == pytest.approx(furthest, rel=0.01)


def test_while_W_is_learned_the_run_goes_on_but_the_tails_stop_growing():
    problem = tube("tanks", {"disturbance.learn": True}, horizon=13)
    method = prepare(problem).method
    Q, counts = method.initial(), []
    for iteration in range(1, 8):
        update = method.update(Q, method.setup(iteration, Q), Q.residuals)
        assert not update.figures.converged
        Q = update.Q
        counts.append(Q.count)
    assert counts[0] < counts[2] == counts[-1]


@pytest.mark.parametrize("horizon", [None, 2])
def test_a_start_from_which_the_plant_runs_away_is_not_said_to_break_a_limit(horizon):
    # x+ = 1.2 x + 0.2 u cannot be turned back from beyond 1, and x has no limit.
    problem = lmpc.Problem(
        system={"A": 1.2, "B": 0.2},
        constraints={"input": 1},
        task={"start": [0.9, -2]},
        learning={"horizon": horizon},
    )
    with pytest.raises(lmpc.InfeasibleError, match=r"\[-2.0\].*stopped gaining.*\[-0.98"):
        prepare(problem)
