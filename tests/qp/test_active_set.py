"""The compiled dual active-set solver, against DAQP and hand calculations."""

import numpy as np
import pytest

from lmpc_dist.qp import active_set
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.qp.least_norm import LeastNormProgram
from tests.qp.programs import double_integrator, random_program
from tests.qp.single_solves import one_by_one


@pytest.fixture(autouse=True)
def without_daqp(monkeypatch):
    """Or DAQP would be compared with itself wherever the kernel fails."""
    monkeypatch.delattr(active_set, "solve")


def at_least(bound):
    """v >= p and v <= bound, in one variable."""
    M, S = np.ones((2, 1)), np.array([[-1.0], [0.0]])
    return LeastNormProgram.of(M, S, np.array([0, -np.inf]), np.array([np.inf, bound]))


@pytest.mark.parametrize("variables", [1, 2, 5, 12])
@pytest.mark.parametrize("seed", range(3))
def test_optima_are_daqps_from_any_guess(seed, variables):
    random = np.random.default_rng(seed)
    program = random_program(random, variables)
    points = random.normal(size=(60, 3)) * np.linspace(0, 2, 60)[:, None]
    expected, cold = one_by_one(program, points), solve_each(program, points)
    nonsense = random.integers(-5, 70, size=cold.active.shape)
    for guess in (None, cold.active, cold.active[::-1], nonsense, nonsense[0]):
        found = solve_each(program, np.asfortranarray(points), guess)
        assert found.v == pytest.approx(expected, abs=1e-8)
        assert found.squares == pytest.approx((expected**2).sum(axis=1), abs=1e-7)
    assert np.isinf(cold.squares).any()
    assert (cold.squares == 0).any()
    assert (np.isfinite(cold.squares) & (cold.squares > 0)).any()


def test_nearly_equal_rows_all_hold():
    program = double_integrator(0.005)
    points = np.random.default_rng(0).uniform(-1, 1, size=(12, 2)) * [8, 1.9]
    found, expected = solve_each(program, points), one_by_one(program, points)
    assert found.squares == pytest.approx((expected**2).sum(axis=1), rel=1e-6)
    solved = np.isfinite(found.squares)
    heights = (found.v[solved] @ program.M.T + points[solved] @ program.S.T) * program.lengths
    assert np.abs(heights).max() == pytest.approx(1, abs=1e-9)
    assert solved.sum() > 6


def test_the_edge_is_widened_by_less_than_a_violation():
    found = solve_each(at_least(1), np.array([[1], [1 + 1e-9], [1 + 5e-8], [1 + 7e-8]]))
    assert found.v[:, 0] == pytest.approx([1, 1, 1 + 2e-8, np.inf], abs=1e-12)


def test_a_solve_stops_at_its_ceiling():
    points, ceilings = np.array([[2.0], [2.0], [2.0], [-1.0]]), np.array([3.9, 4.1, np.inf, 1])
    found = solve_each(at_least(5), points, ceilings=ceilings)
    assert found.squares.tolist() == [np.inf, 4, 4, 0]
    assert found.active.tolist() == [[2], [2], [2], [-1]]


@pytest.mark.parametrize("odd", [1e15, 1e99, -1e300, np.inf, np.nan])
def test_an_odd_point_is_infeasible_and_changes_no_other(odd):
    random = np.random.default_rng(0)
    program, points = random_program(random), random.normal(size=(20, 3))
    found = solve_each(program, np.vstack([[odd, 0, 1], points]))
    assert found.squares[0] == np.inf
    assert np.array_equal(found.v[1:], solve_each(program, points).v)


def test_a_program_with_no_variables_tests_its_rows():
    program = LeastNormProgram.of(np.zeros((1, 0)), np.ones((1, 1)), -np.ones(1), np.ones(1))
    found = solve_each(program, np.array([[0], [1 + 2e-8], [1 + 4e-8], [-2]]))
    assert found.squares.tolist() == [0, 0, np.inf, np.inf]
    assert found.v.shape == found.active.shape == (4, 0)
