"""Stepping between active sets, against trying them all and against DAQP from a cold start."""

from itertools import product

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.qp import batch
from lmpc_dist.qp.batch import Guess, solve_cluster
from lmpc_dist.qp.least_norm import LeastNormProgram
from lmpc_dist.qp.pivoting import complementary
from tests.qp.single_solves import counting_solves, one_by_one

NONE = np.zeros(0, dtype=np.intp)


def by_every_active_set(offsets, D):
    """The t >= 0 with s = offsets + D t >= 0 and t . s = 0, if there is one."""
    for chosen in map(np.array, product([False, True], repeat=len(D))):
        block, t = D[chosen][:, chosen], np.zeros(len(D))
        if chosen.any() and np.linalg.svd(block, compute_uv=False)[-1] < 1e-9:
            continue
        t[chosen] = np.linalg.solve(block, -offsets[chosen])
        if min(t.min(), (offsets + D @ t).min()) > -1e-9:
            return t
    return None


@pytest.mark.parametrize("rank", [6, 3])
@pytest.mark.parametrize("seed", range(4))
def test_pivots_find_what_trying_every_active_set_finds(seed, rank):
    """With a rank of 3 the rows depend on each other, and some states have no solution."""
    random = np.random.default_rng(seed)
    rows = random.normal(size=(6, rank))
    C, D = np.column_stack([1 + rows @ np.ones(rank), random.normal(size=(6, 2))]), rows @ rows.T
    x = np.vstack([np.ones(30), random.normal(size=(2, 30))])
    found = complementary(np.hstack([C, D]), x)[3:]
    for state, t in zip(x.T, found.T, strict=True):
        expected = by_every_active_set(C @ state, D)
        assert t == pytest.approx(np.zeros(6) if expected is None else expected, 1e-6, 1e-6)
    assert len({tuple(t > 0) for t in found.T}) > 1


@pytest.mark.parametrize("seed", range(8))
def test_a_wrong_guess_changes_no_result(seed):
    """Rows repeat and depend on each other, and the guess holds both sides of some."""
    random = np.random.default_rng(seed)
    M, S = random.normal(size=(12, 5)), random.normal(size=(12, 3))
    M[-1], S[-1], M[-2], S[-2] = M[0], S[0], M[1] + M[2], S[1] + S[2]
    program = LeastNormProgram.of(M, S, np.full(12, -2.0), np.full(12, 2.0))
    states, sides = random.normal(size=(100, 3)), random.permutation(24)
    guesses = [(states[0], Guess(sides[:9], sides[7:11])), (states[1], Guess(NONE, NONE))]
    expected = one_by_one(program, states)
    found = batch.solve_batch(program, states, np.eye(5), guesses)
    assert found.outputs == pytest.approx(expected, abs=1e-7)
    assert found.squares == pytest.approx((expected**2).sum(axis=1), abs=1e-7)
    assert np.isinf(expected).any()
    assert np.count_nonzero(np.nan_to_num(expected[:, 0], posinf=0)) > 10


def test_an_active_side_gives_way_to_one_that_depends_on_it():
    """v >= 1 is guessed, but v >= x asks for more."""
    limits = np.array([1.0, 0.0]), np.full(2, np.inf)
    program = LeastNormProgram.of(np.ones((2, 1)), np.array([[0.0], [-1.0]]), *limits)
    (solved,) = solve_cluster(program, np.array([[2.0, 3.0]]), Guess(np.array([2]), NONE))
    assert solved.outputs(np.eye(1)) == pytest.approx(np.array([[2, 3]]))


@pytest.mark.parametrize("name", ["fast-servo", "quadcopter", "room"])
def test_roll_outs_get_daqps_inputs_from_few_of_its_solves(tmp_path, monkeypatch, name):
    """Of these plants, one shares few active sets, one has dependent rows, one has many starts."""
    settings = {"learning.iterations": 3, "learning.rollouts": 10, "learning.validation": 0}
    run = lmpc.run(lmpc.load_problem(name, settings), tmp_path, workers=0)
    simulator, solves = stored(run).setup(3).simulator, counting_solves(monkeypatch)
    steps = simulator.run(0, np.arange(200)).steps
    assert len(solves) < len(steps)

    controller = simulator.controller
    states = np.vstack([step.states[step.moving][:2] for step in steps])
    inputs = np.vstack([step.inputs[:2] for step in steps])
    corrections = one_by_one(controller.program.tightened, states) @ controller.basis.C.T
    assert inputs == pytest.approx(states @ controller.model.K.T + corrections, abs=1e-7)


def test_a_batch_that_tries_sides_on_a_sample_gets_daqps_results(monkeypatch):
    """Many sides are broken at first, and only some of them are active at any optimum."""
    random = np.random.default_rng(0)
    M, S = 1 + 0.2 * random.normal(size=(40, 4)), 1 + 0.2 * random.normal(size=(40, 2))
    program = LeastNormProgram.of(M, S, np.full(40, -np.inf), np.ones(40))
    states = 2 + 0.1 * random.normal(size=(3000, 2))
    rounds = list(solve_cluster(program, states.T, Guess(NONE, NONE)))
    found = np.full((len(states), 4), np.nan)
    for solved in rounds:
        found[solved.members] = solved.outputs(np.eye(4)).T
    assert not np.isnan(found).any()
    assert found[::10] == pytest.approx(one_by_one(program, states[::10]), abs=1e-8)

    monkeypatch.setattr(batch, "_WORTH_A_SAMPLE", np.inf)
    unsampled = next(solve_cluster(program, states.T, Guess(NONE, NONE)))
    assert len(rounds[0].law.varying) < len(unsampled.law.varying) / 2
