"""The tube controller, against its problem written out in cvxpy and against single solves."""

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.qp import batch
from scripts.random_tubes import stored_tails
from scripts.tube_twin import TubeTwin
from tests.qp.single_solves import counting_solves, one_by_one
from tests.support import columns, exhaustive, tube

SIZES = [2, 3, 5, 8, 12, *map(exhaustive, [4, 6, 7, 9, 10, 11])]
# With its default, longer steps, Clarabel can stall short of these tolerances.
PRECISE = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "max_step_fraction": 0.9}


def for_ever(twin):
    """Steps after which the closed loop has forgotten all but a millionth of its state."""
    return int(np.log(1e-6) / np.log(np.abs(np.linalg.eigvals(twin.Phi)).max() + 1e-3)) + twin.n


def assert_same_as_twin(run, states):
    """The twin has no goal set: it keeps the tightened limits at every step, as defined."""
    twin, last, controller = TubeTwin(run.problem.to_dict()), run.iterations[-1], run.controller()
    tails = stored_tails(run, last - 1)
    solve = twin.controller(
        run.problem.learning.horizon, tails, options=PRECISE, idle_steps=for_ever(twin)
    )
    inputs, values = map(np.array, zip(*map(solve, states), strict=True))
    feasible = np.isfinite(values)
    assert controller.value(states) == pytest.approx(values, rel=1e-6)
    sizes = np.abs(inputs[feasible]).max(axis=0)
    assert controller(states[feasible]) / sizes == pytest.approx(inputs[feasible] / sizes, abs=1e-4)
    corrected = ~np.isclose(inputs[feasible], states[feasible] @ twin.K.T, rtol=1e-3)
    assert tails is not None
    assert corrected.any()
    assert not feasible.all()


def probes(run):
    """The first states of a roll-out, and some on both sides of the feasible set's edge."""
    visited = columns(run.trajectories().to_pandas(), "x")[:4]
    return np.vstack([visited[1:], np.outer([0.5, 0.99, 1.01], visited[0])])


@pytest.mark.parametrize("n", SIZES)
def test_inputs_and_values_are_those_of_the_literal_problem(random_tube, n):
    run = random_tube(n)
    assert_same_as_twin(run, probes(run))


def test_a_users_own_gain_gets_the_least_correction(run):
    result = run(tube(settings={"goal.gain": [-0.2, -0.9]}, horizon=1, iterations=3))
    assert result.gain.tolist() == [[-0.2, -0.9]]
    assert_same_as_twin(result, probes(result))


@pytest.mark.parametrize("n", [2, 8, 12])
def test_q_is_the_least_cost_of_a_stored_tail(random_tube, n):
    run = random_tube(n)
    twin, states = TubeTwin(run.problem.to_dict()), probes(run)
    tails = stored_tails(run, run.iterations[-1])
    solve = twin.controller(0, tails, options=PRECISE, idle_steps=for_ever(twin))
    assert run.value_function()(states) == pytest.approx([solve(x)[1] for x in states], rel=1e-6)


@pytest.mark.parametrize("spread", [0.002, 0.2])
@pytest.mark.parametrize("n", SIZES)
def test_a_batch_equals_one_solve_for_each_state(random_tube, monkeypatch, n, spread):
    run = random_tube(n)
    simulator = stored(run).setup(run.iterations[-1]).simulator
    program = simulator.controller.qp
    noise = np.random.default_rng(n).normal(size=(300, n))
    states = 0.97 * simulator.starts.points[0] * (1 + spread * noise)
    expected = one_by_one(program, states)

    solves = counting_solves(monkeypatch)
    found = batch.solve_batch(program, states, np.eye(program.variables))
    costs = found.squares
    assert found.outputs == pytest.approx(expected, abs=1e-6)
    assert costs == pytest.approx((expected**2).sum(axis=1), rel=1e-6, abs=1e-12)
    assert np.isfinite(costs).any()
    if spread < 0.01:  # so the comparison is with laws, and not with the same solves again
        assert len(solves) < len(states) / 5


def test_an_infeasible_state_is_refused_or_gets_an_input_within_the_limits(run):
    controller = run(tube()).controller()
    with pytest.raises(lmpc.InfeasibleError, match="fallback=True"):
        controller([9.0, 3.0])
    # Both are too fast to stop in time, so the best effort is to brake fully.
    braking = controller([[9.0, 3.0], [-9.0, -30.0]], fallback=True)
    assert braking == pytest.approx(np.array([[-1], [1]]), abs=1e-4)


def test_margins_are_given_up_before_limits(run):
    """The next x1 is 9.95: within the limit of 10, but not within its margin of 0.1."""
    result = run(tube(settings={"task.start": [9, 0]}, horizon=12))
    state = np.array([9.45, 0.5])
    assert result.controller().value(state) == np.inf
    [u] = result.controller()(state, fallback=True)
    assert 9.95 + 0.5 + u <= 10
