"""The rows that a QP holds imply all the others, as LPs of another kind confirm."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from lmpc_dist.tube.controller import controller_on
from lmpc_dist.tube.model import quadratic_model
from lmpc_dist.tube.selection import unproven_excess
from lmpc_dist.tube.trials import Shape, Trials
from tests.support import tube

STEPS = 150
DOUBLE_INTEGRATOR = {
    "system": {"A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1]},
    "constraints": {"state": {"lower": [-5, -np.inf], "upper": [3, 2]}, "input": 1},
    "disturbance.set": [0.001, 0.005],
    "task.start": [-4, 0],
}


def controller_of(thinned, tracking):
    reference = {"signals": ["x1"]} if tracking else None
    model = quadratic_model(tube(settings={**DOUBLE_INTEGRATOR, "reference": reference}))
    return controller_on(model, Trials(model, thinned, STEPS).basis(Shape(2, 4)), thinned)


def largest_excess(controller):
    """The most that a plan of the QP passes a limit by, at any step and under any disturbance."""
    model, basis, qp = controller.model, controller.basis, controller.qp
    (H, h), size = model.constraints.at_samples, basis.variables
    kept = np.hstack([qp.M, qp.S])
    feasible = np.vstack([kept, -kept]), np.append(qp.upper, -qp.lower)
    z, v, errors = np.eye(2, size + 2, size), np.eye(size, size + 2), np.eye(2)
    margins, excess = np.zeros(len(h)), []
    for step in range(STEPS):
        u = model.K @ z + basis.C @ v
        if step < 20 or step % 7 == 0:
            for row, room in zip(H @ np.vstack([z, u]), h - margins, strict=True):
                excess.append(-linprog(-row, *feasible, bounds=(None, None)).fun - room)
        margins = margins + model.W.support(H @ np.vstack([errors, model.K @ errors]))
        z, v, errors = (
            model.A @ z + model.B @ u,
            basis.T @ v,
            (model.A + model.B @ model.K) @ errors,
        )
    return max(excess)


@pytest.mark.parametrize(("thinned", "tracking"), [(True, True), (False, False)])
def test_no_plan_breaks_a_limit_and_some_ride_one(thinned, tracking):
    controller = controller_of(thinned, tracking)
    assert largest_excess(controller) == pytest.approx(0, abs=1e-7)
    assert unproven_excess(controller) <= 1e-12


def test_thinning_leaves_under_half_of_the_rows():
    thinned, exact = (controller_of(it, True).selection for it in (True, False))
    assert len(thinned.steps) < len(exact.steps) / 2


@pytest.mark.parametrize("thinned", [True, False])
def test_the_certificate_fails_where_needed_rows_are_missing(thinned):
    controller = controller_of(thinned, False)
    steps = controller.selection.steps
    lacking = replace(controller, selection=controller.selection.where((steps < 3) | (steps > 19)))
    assert unproven_excess(lacking) > 1e-3
    assert largest_excess(lacking) > 1e-3
