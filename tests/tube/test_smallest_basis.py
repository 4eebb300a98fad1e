"""Learning keeps the smallest basis that does the task."""

import re

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.learning.preparation import prepare
from scripts import random_tasks, random_tubes
from scripts.tube_twin import TubeTwin
from tests.support import exhaustive, tube

FEW = {"rollouts": 4, "validation": 0}


def choice_of(run):
    return stored(run).controller(run.iterations[-1]).choice


@pytest.fixture(scope="module")
def tanks(tmp_path_factory):
    return lmpc.run(tube("tanks", **FEW), tmp_path_factory.mktemp("tanks"), workers=0)


def test_a_few_variables_cost_within_a_percent_of_a_long_horizon(tanks):
    twin, last = TubeTwin(tanks.problem.to_dict()), tanks.summary.iloc[-1]
    optimum = twin.controller(100, idle_steps=100)(np.array(tanks.problem.task.start))[1]
    assert optimum <= last.cost_bound <= 1.011 * optimum
    assert tanks.iterations == [1]
    assert last.certified
    # Two inputs with a Laguerre basis of this order each would take 12.
    assert 0 < last.tails < last.variables <= 8


def test_no_smaller_basis_that_was_tried_does_the_task(tanks):
    standings, kept = choice_of(tanks).standings, tanks.summary.variables.iloc[-1]
    assert min(it.variables for it in standings if it.does_task) == kept
    assert all(it.extra_cost > 0.01 or it.reach < 1 for it in standings if it.variables < kept)
    assert standings[0].variables < kept < standings[-1].variables


def test_the_controller_is_the_twins_on_the_stored_basis(tanks):
    twin, (horizon, tails) = TubeTwin(tanks.problem.to_dict()), random_tubes.last_plans(tanks)
    solve, controller = twin.controller(horizon, tails, idle_steps=200), tanks.controller()
    for share in (0.95, 0.6):
        state = tanks.target + share * (tanks.problem.task.start - tanks.target)
        u, value = solve(state)
        assert controller(state) == pytest.approx(u, abs=1e-4)
        assert controller.value(state) == pytest.approx(value, rel=1e-6)
        assert tanks.value_function()(state) == pytest.approx(value, rel=1e-6)


def test_a_cap_trades_reach_for_size(run):
    task = {"task.direction": [-1, 0], "learning.horizon": None}
    free, capped = (run(tube(settings=task, max_variables=cap, **FEW)).summary for cap in (None, 1))
    assert capped.variables.iloc[-1] == 1 < free.variables.iloc[-1]
    assert capped.reach.iloc[-1] < 0.5 * free.reach.iloc[-1]
    assert capped.certified.all()


def test_a_cap_that_leaves_the_start_infeasible_is_refused_with_one_that_does_not():
    with pytest.raises(lmpc.InputError, match="max_variables: 1 are too few") as refusal:
        prepare(tube("cart-pole", max_variables=1))
    enough = int(re.search(r"Allow (\d+)", str(refusal.value))[1])
    setup = prepare(tube("cart-pole", max_variables=enough)).setup
    assert setup.variables == enough
    assert np.isfinite(setup.cost_bound)


def test_a_given_horizon_fixes_the_basis():
    setup = prepare(tube("cart-pole", horizon=30)).setup
    assert setup.variables == setup.horizon == 30


@pytest.mark.parametrize("seed", [5, 14, *map(exhaustive, [1, 6, 11, 22])])
def test_a_random_plant_comes_within_two_percent_of_the_twin(seed):
    assert random_tubes.random_sections(seed)["learning"]["horizon"] is None
    assert random_tubes.outcome(seed).startswith("passed")


@pytest.mark.exhaustive
def test_a_basis_whose_rows_would_take_minutes_to_prove_gives_way_to_free_steps():
    """This plant's region needs 100 Laguerre variables."""
    controller = prepare(
        lmpc.Problem(**random_tasks.random_sections(37))
    ).setup.simulator.controller
    assert controller.basis.ends
    assert controller.plan_steps > 150
