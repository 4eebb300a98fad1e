"""Fixed starts that are many steps from the goal."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.activity import Listener
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.runtime.executor import InProcess
from lmpc_dist.runtime.monte_carlo import MonteCarlo
from scripts.audit import audit
from tests.support import exhaustive

FEW = {"iterations": 1, "rollouts": 3, "validation": 0}


def lag(sampling_time, **learning):
    """dx/dt = -x + u, twice."""
    return lmpc.Problem(
        system={
            "A": -np.eye(2),
            "B": np.eye(2),
            "continuous": True,
            "sampling_time": sampling_time,
        },
        constraints={"input": 1},
        disturbance={"set": sampling_time / 40},
        task={"start": [-9, 5]},
        learning={"method": "sampled", **learning},
    )


@pytest.fixture(scope="module")
def fine():
    return prepare(lag(0.004))


@pytest.mark.parametrize("name", ["aircraft", exhaustive("cart-pole")])
def test_a_real_plant_is_seeded_for_sampled_learning(name):
    settings = {"learning": {"method": "sampled"}, "disturbance.distribution": "vertices"}
    setup = prepare(lmpc.load_problem(name, settings)).setup
    batch = setup.simulator.run(0, np.arange(200))
    assert (setup.iteration, batch.violations, batch.unfinished) == (0, 0, 0)


def test_a_finely_sampled_plant_is_seeded_and_given_the_steps_that_it_needs(fine):
    batch = fine.setup.simulator.run(0, np.arange(5))
    assert fine.method.problem.learning.method == "sampled"
    assert (batch.violations, batch.unfinished) == (0, 0)
    assert 1100 < len(batch.steps) < fine.method.problem.learning.max_steps


def test_batches_and_the_default_keep_are_sized_in_steps(fine):
    first = next(fine.setup.simulator.batches(0, range(100_000)))
    assert 500_000 < sum(len(step.members) for step in first.steps) < 2_500_000

    def stored(setup):
        tables = []
        MonteCarlo(fine.method.problem.learning, InProcess(), Listener(), tables.append).roll_out(
            setup
        )
        return sum(map(len, tables))

    setup = replace(fine.setup, rollouts=500)
    assert stored(setup) < 520_000
    assert stored(replace(setup, default_keep=False)) > 500 * 1100


@pytest.mark.parametrize("method", ["sampled", exhaustive("certified")])
def test_a_run_seeded_by_one_plan_passes_the_audit_replays_and_resumes(run, method):
    problem = lag(0.1, method=method, horizon=2, **FEW).replace({"constraints.input": 0.2})
    result = run(problem)
    assert np.isnan(result.summary.cost_bound[0])
    audit(result.path)
    assert result.replay(0, 0) == result.trajectories(0).slice(0, len(result.replay(0, 0)))
    assert result.controller(0)([-9, 5]) == pytest.approx([0.2, -0.2])
    longer = lmpc.run(problem.replace({"learning.iterations": 2}), result.path, workers=0)
    assert longer.iterations == [0, 1, 2]


def test_a_quadratic_seed_without_disturbance_is_the_optimum():
    A, B, start = np.array([[1, 0.2], [0, 0.97]]), np.array([[0], [0.1]]), [-6.9, 0.2]
    x, u = cp.Variable((301, 2)), cp.Variable((300, 1))
    cost = cp.sum(cp.square(x) @ np.array([0.5, 0.1])) + 2 * cp.sum_squares(u)
    moves = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= 1.2]
    optimum = cp.Problem(cp.Minimize(cost), moves).solve(cp.CLARABEL)
    preparation = prepare(
        lmpc.Problem(
            system={"A": A, "B": B},
            constraints={"input": 1.2},
            cost={"kind": "quadratic", "state_weight": [0.5, 0.1], "input_weight": 2},
            task={"start": start},
            learning={"method": "sampled", "horizon": 20},
        )
    )
    [found] = preparation.setup.simulator.run(0, np.arange(1)).costs
    assert found * preparation.method.model.scaling.cost == pytest.approx(optimum, rel=1e-6)
    assert optimum == pytest.approx(372.87, abs=0.005)


def test_a_goal_that_is_too_many_steps_away_is_not_called_infeasible():
    slow = {"task.start": [1, 1], "goal.gain": np.zeros((2, 2)), "disturbance.set": 0}
    with pytest.raises(lmpc.InputError, match="the start is safe, but") as refusal:
        prepare(lag(0.0002, method="sampled").replace(slow))
    assert not isinstance(refusal.value, lmpc.InfeasibleError)
