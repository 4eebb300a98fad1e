"""A continuous model keeps its limits between the samples, as a fine simulation shows."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

import lmpc_dist as lmpc
from lmpc_dist import tolerances
from lmpc_dist.api.results import stored
from lmpc_dist.geometry.sets import Box
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.plant import between_samples
from lmpc_dist.storage.migration import run_manifest
from lmpc_dist.tube.method import TubeLearning
from lmpc_dist.tube.model import goal_excess, quadratic_model, with_disturbances
from scripts import random_continuous
from tests.support import chain, exhaustive, tube

CART = {
    "system": {
        **{"A": [[0, 1], [0, 0]], "B": [0, 1], "E": [0, 1]},
        **{"continuous": True, "sampling_time": 1},
    },
    "constraints": {"state": {"lower": [-9, -3], "upper": [0.5, 3]}, "input": 1},
    "disturbance": {"set": 0.05},
    "cost": {"input_weight": 10},
    "task": {"start": [-0.65, 1.45]},
    "learning": {"method": "tube", "iterations": 2, "rollouts": 5, "validation": 5},
}
DRAG = {"lower": [0, -0.06], "upper": [0, -0.02]}


def cart(settings=None):
    """It must brake hard to stop short of x1 = 0.5."""
    return lmpc.Problem(**CART).replace(settings or {})


@pytest.mark.parametrize("seed", [1, 2, 22, *map(exhaustive, [0, 3, *range(40, 80)])])
def test_random_plants_pass_no_limit(seed):
    assert random_continuous.outcome(seed).startswith("passed")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"system.E": None, "disturbance.set": DRAG, "task.target": [0, -0.02]},
        {"constraints.state": {"upper": [0.5, np.inf]}, "constraints.input": np.inf},
        {"constraints.input_rate": 1.5},
    ],
    ids=["plain", "w once a step", "one limit in all", "rates"],
)
def test_the_cart_stops_at_its_limit_and_not_far_short(run, settings):
    result = run(cart(settings))
    assert stored(result).model().constraints.between_samples
    assert result.summary.certified.all()
    assert -0.02 < random_continuous.largest_excess(result, result.problem.task.start) <= 1e-3


def test_without_the_rows_it_passes_the_limit(run, monkeypatch):
    monkeypatch.setattr("lmpc_dist.tube.model.with_inner_rows", lambda limits, *_: limits)
    result = run(cart())
    assert random_continuous.largest_excess(result, result.problem.task.start) > 0.03


@pytest.mark.parametrize(("period", "has_rows"), [(0.04, False), (0.07, True)])
def test_rows_are_added_only_where_the_excess_could_pass_a_thousandth(period, has_rows):
    """The excess is at most 1.05 * period^2 / 8, which is 0.1% of 0.5 at a period of 0.062."""
    limits = quadratic_model(cart({"system.sampling_time": period})).constraints
    assert limits.between_samples
    assert [limits.describe(row)[1] for row in limits.inner.limits] == ["x1 <= 0.5"] * has_rows


def test_a_lag_cannot_overshoot_however_coarsely_it_is_sampled():
    system = {"A": -1, "B": 1, "E": 1, "continuous": True, "sampling_time": 3}
    lag = {"system": system, "constraints": {"state": 1, "input": 5}, "task.start": [1]}
    limits = quadratic_model(cart(lag | {"cost": {}})).constraints
    assert limits.between_samples
    assert not len(limits.inner.bounds)


def test_a_start_on_the_limit_is_served_unless_it_moves_outwards():
    assert np.isfinite(prepare(cart({"task.start": [0.5, 0]})).setup.cost_bound)
    with pytest.raises(lmpc.InfeasibleError, match="Choose a nearer start"):
        prepare(cart({"task.start": [0.5, 0.2]}))


def test_a_refusal_names_the_row_between_samples():
    """Half a turn a step: the speed is 0 at every sample, but a held force swings it between."""
    settings = {"system.A": [[0, 3], [-3, -0.1]], "constraints.state": [9, 0.01]}
    with pytest.raises(lmpc.InputError, match=r"x2 <= 0.01 between samples .* Shrink W"):
        quadratic_model(cart(settings | {"task.start": [0.001, 0]}))


def test_another_w_moves_the_margins_inside_the_step():
    model = quadratic_model(cart())
    larger = Box(np.array([-0.02, -0.02]), np.array([0.02, 0.02]))
    assert goal_excess(with_disturbances(model, larger)) <= tolerances.CERTIFICATE
    assert goal_excess(with_disturbances(model, larger, model.goal.set)) > tolerances.CERTIFICATE


def test_a_goal_set_with_limits_pulled_in_keeps_them_between_samples(monkeypatch):
    problem = chain(2, 1).replace({"learning.method": "tube", "constraints.input": 50})
    problem = problem.replace({"system.B": [0, 0, 1, 0], "cost.input_weight": 100})
    problem = problem.replace({"system.sampling_time": 0.3, "disturbance.set": 0})
    exact = quadratic_model(problem)
    monkeypatch.setattr(between_samples, "_MOST_GOAL_ENTRIES", 0)
    model = quadratic_model(problem)
    assert len(model.goal.set.rows[1]) < len(exact.goal.set.rows[1])
    (H, h), rays = model.goal.set.rows, np.random.default_rng(0).normal(size=(5000, 4))
    edge = rays / (rays @ H.T / h).max(axis=1)[:, None]
    held = np.hstack([edge * model.scaling.state, edge @ model.K.T * model.scaling.input])
    rates = np.vstack([np.hstack([problem.system.A, problem.system.B]), np.zeros(5)])
    peak = max(np.abs(held @ expm(rates * time)[:4].T).max() for time in np.linspace(0, 0.3, 50))
    assert 3.8 < peak <= 4.004


def test_a_run_stores_its_rows_and_one_that_stored_none_has_none(run):
    result = run(cart())
    manifest = json.loads((result.path / "run.json").read_text())
    chosen = quadratic_model(cart()).constraints.inner.table
    assert stored(result).model().constraints.inner.table.tolist() == chosen.tolist()
    del manifest["between_samples"]
    entries = run_manifest(manifest, result.problem)
    older = TubeLearning.restore(result.problem, entries).model.constraints
    assert not older.between_samples
    assert not len(older.inner.bounds)


def test_nothing_is_claimed_of_other_models_and_methods():
    others = tube(), cart({"disturbance.learn": True, "task.simulator": lambda x, u, w: 0 * x})
    assert not any(quadratic_model(problem).constraints.between_samples for problem in others)
    minmax = cart({"learning.method": "sampled", "task.start": [-1, 0]})
    assert not prepare(minmax).method.model.constraints.between_samples
