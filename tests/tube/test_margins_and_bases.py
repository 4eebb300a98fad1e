"""The QP is built from any margins and any basis. Each new kind here is one function."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.signal import lfilter

from lmpc_dist.tube.basis import Basis, after_free_steps, free_steps
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.margins import Margins, Rows, worst_case_margins
from lmpc_dist.tube.model import quadratic_model
from lmpc_dist.tube.program import Selection
from tests.support import tube

STEPS = 60


@pytest.fixture(scope="module")
def model():
    return quadratic_model(tube())


def decaying(model, poles=(0.3, 0.5, 0.6)):
    return Basis.spanning(model, np.power(poles, np.arange(STEPS)[:, None, None]))


def halved_margins(model, rows, steps):
    worst = worst_case_margins(model, rows, steps)
    return Margins(step=worst.step / 2, goal=worst.goal / 2)


def controller_of(model, basis, margins):
    rows = Rows.of(model)
    selection = Selection.all_at(np.arange(basis.steps), rows)
    return TubeController(model, rows, basis, margins(model, rows, basis.steps), selection)


def test_worst_case_margins_are_the_largest_error_under_any_corners(model):
    rows, closed_loop = Rows.of(model), model.A + model.B @ model.K
    found, errors = worst_case_margins(model, rows, 4), np.zeros((1, 2))
    for step in range(4):
        heights = np.hstack([errors, errors @ model.K.T]) @ rows.step.rows.T
        assert found.step[:, step] == pytest.approx(np.array([-heights.min(0), heights.max(0)]))
        errors = ((errors @ closed_loop.T)[:, None] + model.W.listed().vertices).reshape(-1, 2)
    heights = errors @ rows.goal.rows.T
    assert found.goal == pytest.approx(np.array([-heights.min(0), heights.max(0)]))


def test_other_margins_give_the_controller_of_the_disturbance_that_they_allow_for(model):
    milder = quadratic_model(tube(settings={"disturbance.set": 0.05}))
    reaches = []
    for own, margins in [
        (model, halved_margins),
        (milder, worst_case_margins),
        (model, worst_case_margins),
    ]:
        program = controller_of(own, free_steps(own, STEPS), margins).qp
        direction = own.scaling.internal_deviations(np.array([0.0, 1.0]))
        reaches.append(program.furthest(direction))
    assert reaches[0] == pytest.approx(reaches[1], rel=1e-6)
    assert reaches[0] > 1.01 * reaches[2]


def test_another_basis_gives_the_cheapest_plan_in_its_span(model):
    controller = controller_of(model, decaying(model), worst_case_margins)
    state = model.scaling.internal_states(np.array([-4.0, 0.0]))
    c = np.power([0.3, 0.5, 0.6], np.arange(STEPS)[:, None]) @ cp.Variable(3)
    z, (H, h) = cp.Variable((STEPS + 1, 2)), model.constraints.at_samples
    u, closed_loop = z[:-1] @ model.K.T + c[:, None], model.A + model.B @ model.K
    under_gain = H @ np.vstack([np.eye(2), model.K])
    pushes = [
        model.W.support(under_gain @ np.linalg.matrix_power(closed_loop, k)) for k in range(STEPS)
    ]
    limits = cp.hstack([z[:-1], u]) @ H.T <= h - (np.cumsum(pushes, axis=0) - pushes)
    moves = [z[0] == state, z[1:] == z[:-1] @ model.A.T + u @ model.B.T]
    cost = cp.Problem(cp.Minimize(model.cost.Psi[0, 0] * cp.sum_squares(c)), [*moves, limits])
    assert controller.correction_costs(state[None]) == pytest.approx(
        [cost.solve(cp.CLARABEL)], 1e-5
    )
    assert controller.plan(state)[:, 0] == pytest.approx(c.value, abs=1e-4)
    assert np.abs(c.value).max() > 0.1


def test_slowed_free_steps_are_the_laguerre_sequences_of_unit_cost(model):
    basis, pole = free_steps(model, 3).slowed(0.7), 0.7
    expected = lfilter([np.sqrt(1 - pole**2)], [1, -pole], np.eye(STEPS)[0])
    for v in np.eye(3):
        found = basis.corrections(v)[:, 0]
        assert found[:40] == pytest.approx(expected[:40], abs=1e-12)
        assert found @ found == pytest.approx(1)
        expected = lfilter([-pole, 1], [1, -pole], expected)


def test_the_certificate_tells_which_bases_are_closed_under_shifts(model):
    Psi, one_bump = model.cost.Psi, Basis.spanning(model, np.array([0.0, 1.0])[:, None, None])
    assert after_free_steps(model, 3, decaying(model).slowed(0.8)).closure_defect(Psi) < 1e-10
    assert one_bump.closure_defect(Psi) == pytest.approx(1)
