"""Fast sampling is ordinary. A plant that is too fast even so is offered a period that runs."""

import re

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare

TASKS = {
    "start": {"start": [-10, 0]},
    "direction": {"direction": [-1, 0]},
    "region": {"region": [8, 0.5]},
}
FEW = {"method": "tube", "iterations": 2, "rollouts": 16, "validation": 16}
LONG = pytest.mark.exhaustive


def cart(period, task, continuous=True, horizon=None):
    """A double integrator."""
    system = {"A": [[0, 1], [0, 0]], "B": [0, 1], "E": [0, 1], "sampling_time": period}
    if not continuous:
        push = [period**2 / 2, period]
        system |= {"A": [[1, period], [0, 1]], "B": push, "E": push}
    return lmpc.Problem(
        system={**system, "continuous": continuous},
        constraints={"state": [20, 2], "input": 1},
        disturbance={"set": 0.05},
        task=TASKS[task],
        learning=FEW | {"horizon": horizon},
    )


def offered_period(problem):
    with pytest.raises(lmpc.InputError, match="above the limit of") as refusal:
        prepare(problem)
    return float(re.search(r"It runs .*(?:=|period of) ([\d.]+)\.$", str(refusal.value))[1])


@pytest.mark.parametrize(
    ("period", "task", "compact"),
    [
        (5e-3, "start", False),
        pytest.param(1e-3, "start", False, marks=LONG),
        pytest.param(1e-3, "start", True, marks=LONG),
        pytest.param(1e-3, "region", True, marks=LONG),
    ],
)
def test_a_move_of_thousands_of_steps_takes_a_few_variables(run, period, task, compact):
    few = {"learning.compact": compact, "learning.rollouts": 4, "learning.validation": 4}
    last = run(cart(period, task).replace(few)).summary.iloc[-1]
    assert last.variables <= 12
    assert last.steps > 4 * 3 / period
    assert last.certified
    assert last.violations == last.fallbacks == last.unfinished == last.epsilon == 0


@pytest.mark.parametrize(
    ("period", "task", "continuous", "horizon"),
    [
        (5e-3, "start", True, 30),
        pytest.param(1e-6, "direction", False, None, marks=LONG),
        pytest.param(1e-4, "start", True, None, marks=LONG),
        pytest.param(1e-6, "start", True, None, marks=LONG),
        pytest.param(1e-3, "start", False, 30, marks=LONG),
        pytest.param(1e-3, "region", True, 30, marks=LONG),
        pytest.param(1e-6, "region", True, None, marks=LONG),
    ],
)
def test_the_offered_period_runs(run, period, task, continuous, horizon):
    offered = offered_period(cart(period, task, continuous, horizon))
    assert offered == 0.02
    few = {} if task == "region" else {"learning.rollouts": 2, "learning.validation": 2}
    last = run(cart(offered, task, continuous, horizon).replace(few)).summary.iloc[-1]
    assert last.certified
    assert last.violations == last.fallbacks == last.unfinished == 0
    assert task != "region" or last.coverage == 1


def test_a_start_within_the_limit_on_steps_is_seeded():
    # It takes about 7 s to stop at the origin, of which the last 2 s are within the goal set.
    assert prepare(cart(0.01, "start", horizon=30)).setup.horizon == 480


@LONG
def test_a_start_that_no_horizon_reaches_is_not_blamed_on_the_sampling():
    # x+ = 1.02 x + 0.02 u cannot be turned back from beyond 1.
    problem = lmpc.Problem(
        system={"A": 1.02, "B": 0.02}, constraints={"input": 1}, task={"start": [2]}, learning=FEW
    )
    with pytest.raises(lmpc.InfeasibleError, match="Choose a nearer start") as refusal:
        prepare(problem)
    assert float(re.search(r"such as \[(.*)\]", str(refusal.value))[1]) == pytest.approx(0.99, 0.01)
    assert np.isfinite(prepare(problem.replace({"task.start": [0.98]})).setup.cost_bound)
