"""Batches that are solved by laws and shortlists, against a cold solve at each state."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.qp.batch import solve_batch
from lmpc_dist.qp.least_norm import LeastNormProgram
from tests.qp.programs import double_integrator, random_program
from tests.qp.single_solves import counting_solves, one_by_one


@pytest.fixture(scope="module")
def long_program():
    return double_integrator(0.005)


@pytest.mark.parametrize("seed", range(8))
def test_a_wrong_guess_changes_no_result(seed):
    """Rows repeat and depend on each other, and some states are infeasible."""
    random = np.random.default_rng(seed)
    program, states = random_program(random, rows=14), 1.5 * random.normal(size=(300, 3))
    wanted, guess = random.normal(size=(2, 5)), random.permutation(28)[:5]
    expected = one_by_one(program, states)
    feasible = np.isfinite(expected[:, 0])
    for with_squares in (False, True):
        found = solve_batch(program, states, wanted, guess, with_squares)
        assert found.outputs[feasible] == pytest.approx(expected[feasible] @ wanted.T, abs=1e-7)
        assert (found.outputs[~feasible] == np.inf).all()
    assert found.squares == pytest.approx((expected**2).sum(axis=1), abs=1e-7)
    assert not feasible.all()
    assert np.count_nonzero(expected[feasible, 0]) > 10


def test_an_active_side_gives_way_to_one_that_depends_on_it():
    """v >= 1 holds the first states, but v >= x asks for more of the others."""
    limits = np.array([1.0, 0.0]), np.full(2, np.inf)
    program = LeastNormProgram.of(np.ones((2, 1)), np.array([[0.0], [-1.0]]), *limits)
    states = np.linspace(0, 3, 31)[:, None]
    found = solve_batch(program, states, np.eye(1))
    assert found.outputs == pytest.approx(np.maximum(states, 1))
    assert found.active.tolist() == [2]


@pytest.mark.parametrize("place", [0, 7])
@pytest.mark.parametrize("odd", [1e20, -1e300, np.nan])
@pytest.mark.parametrize("is_long", [False, True])
def test_an_odd_state_changes_no_other(long_program, is_long, odd, place):
    program = long_program if is_long else double_integrator(0.1)
    states = [-5, 1] + 0.01 * np.random.default_rng(0).normal(size=(20, 2))
    found = solve_batch(program, np.insert(states, place, odd, axis=0), np.eye(8))
    assert found.squares[place] == np.inf
    expected = solve_each(program, states).v
    assert np.delete(found.outputs, place, axis=0) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("spread", "lists"), [(0.001, 1), (1.0, 3)])
def test_shortlists_grow_until_every_row_holds(long_program, monkeypatch, spread, lists):
    states = [-5, 1] + spread * np.random.default_rng(0).normal(size=(60, 2))
    states[0] = -5, 1
    solves = counting_solves(monkeypatch)
    found = solve_batch(long_program, states, np.eye(8))
    assert found.outputs == pytest.approx(solve_each(long_program, states).v, abs=1e-6)
    assert len(set(solves[1:])) == lists


def test_batches_with_no_state_or_no_variable():
    assert solve_batch(double_integrator(0.1), np.zeros((0, 2)), np.eye(8)).outputs.shape == (0, 8)
    program = LeastNormProgram.of(np.zeros((1, 0)), np.ones((1, 1)), -np.ones(1), np.ones(1))
    found = solve_batch(program, np.arange(10.0)[:, None], np.zeros((1, 0)))
    assert found.outputs[:, 0].tolist() == found.squares.tolist() == [0, 0] + [np.inf] * 8


@pytest.mark.parametrize("name", ["fast-servo", "quadcopter", "room"])
def test_roll_outs_get_daqps_inputs_from_few_solves(tmp_path, monkeypatch, name):
    """Of these plants, one shares few active sets, one has dependent rows, one has many starts."""
    settings = {"learning.rollouts": 10, "learning.validation": 0}
    run = lmpc.run(lmpc.load_problem(name, settings), tmp_path, workers=0)
    simulator = stored(run).setup(run.iterations[-1]).simulator
    solves = counting_solves(monkeypatch)
    steps = simulator.run(0, np.arange(500)).steps
    assert len(solves) < 50 * len(steps)

    controller = simulator.controller
    states = np.vstack([step.states[step.moving][-2:] for step in steps])
    inputs = np.vstack([step.inputs[-2:] for step in steps])
    corrections = one_by_one(controller.qp, states) @ controller.basis.C.T
    assert inputs == pytest.approx(states @ controller.model.K.T + corrections, abs=1e-7)
