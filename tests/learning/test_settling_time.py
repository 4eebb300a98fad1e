"""On a simulator, roll-outs go on until that plant has settled, whatever its model would do."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from tests.support import METHODS


def problem(simulator, method):
    return lmpc.Problem(
        system={"A": 0.5, "B": 1},
        constraints={"state": 1, "input": 0.02},
        disturbance={"set": 0.01},
        goal={"gain": 0},
        task={"start": 0.05, "simulator": simulator},
        learning={"method": method, "iterations": 1, "rollouts": 20, "validation": 100},
    )


def settle_steps(simulator):
    return prepare(problem(simulator, "tube")).method.problem.learning.settle_steps


@pytest.mark.parametrize(("pole", "steps"), [(0.2, 6), (0.5, 6), (0.9, 21), (0.98, 113), (1, 300)])
def test_a_slower_plant_gets_the_time_in_which_it_forgets_its_start(pole, steps):
    """The model takes 3 time constants of 2 steps, and 0.9^21 is the last power above 0.1."""
    assert settle_steps(lambda x, u, w: pole * x + u + w) == steps


@pytest.mark.parametrize("method", METHODS)
def test_a_plant_that_drifts_off_after_it_has_arrived_is_seen_to_break_its_limit(run, method):
    def creeping(x, u, w):
        """As modelled just outside the goal set, and unstable far from it and within it."""
        return np.where(x > 0.02, 0.5 * x + u + w, np.minimum(x, 0) * 1.05 - 0.0005)

    result = run(problem(creeping, method))
    assert result.problem.learning.settle_steps > 90
    assert result.summary.violation_probability.iloc[-1] == 1
    assert "100 of 100 roll-outs broke a limit" in result.claim().risks[0]


def test_a_later_validation_settles_on_its_own_simulator(run):
    result = run(problem(None, "tube"))
    slow = {"simulator": lambda x, u, w: 0.9 * x + u + w, "workers": 0}
    assert lmpc.validate(result, 5, **slow)["settle_steps"] == 21
    assert lmpc.validate(result, 5, settle_steps=2, **slow)["settle_steps"] == 2


def test_straying_while_it_settles_adds_nothing_to_what_the_papers_method_learns(run):
    rough = problem(lambda x, u, w: 0.5 * x + u + 3 * w, "sampled")
    settled, stopped = run(rough), run(rough.replace({"learning.settle_steps": 0}))
    assert settled.summary.goal_exit_probability.iloc[-1] > 0.5
    assert settled.summary.cost_mean.tolist() == stopped.summary.cost_mean.tolist()
    assert settled.hyperplanes() == stopped.hyperplanes()
