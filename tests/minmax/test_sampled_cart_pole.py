"""A plant that sampled learning serves badly, and what the user is told about it."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.report.run_page import run_page

pytestmark = pytest.mark.xdist_group("sampled cart-pole")


@pytest.fixture(scope="module")
def cart(tmp_path_factory):
    learning = {"method": "sampled", "horizon": 2, "iterations": 1, "rollouts": 1, "validation": 0}
    settings = {"learning": learning, "task.direction": [-1, 0, 0, 0]}
    problem = lmpc.load_problem("cart-pole", settings)
    return lmpc.run(problem, tmp_path_factory.mktemp("cart"), workers=0)


@pytest.fixture(scope="module")
def facts(cart):
    return stored(cart).method.facts(stored(cart).setup(1))


def test_crawling_is_named_with_a_method_that_goes_further(cart, facts, run):
    [warning] = [text for text in cart.warnings if "crawls" in text]
    assert "--method tube" in warning
    assert warning in facts.values()
    settings = {"task.direction": [-1, 0, 0, 0], "learning.iterations": 1, "learning.rollouts": 1}
    brisk = run(lmpc.load_problem("cart-pole", settings | {"learning.validation": 0}))
    assert brisk.summary.start_x1[0] < 2 * cart.summary.start_x1[0] < 0


def test_kept_running_in_the_goal_set_it_returns_to_its_target(cart):
    model, controller = stored(cart).method.model, cart.controller()
    state, units = 0.9 * max(cart.goal_vertices, key=lambda vertex: vertex[0]), model.scaling
    assert state[0] > 0.1
    for _ in range(600):
        scaled = model.A @ (state / units.state) + model.B @ (controller(state) / units.input)
        state = scaled * units.state
    assert np.abs(state).max() < 1e-3


def test_a_goal_set_wider_than_asked_is_named_and_a_tight_one_is_not(cart, facts, paper_run):
    remark = run_page(cart).verdict["Goal set"]
    assert "though goal.tolerance is 1%" in remark
    assert facts["Width of O"] == remark
    assert "Goal set" not in run_page(paper_run).verdict
