"""Which controllers can be exported, and the way to one that can."""

import numpy as np

from lmpc_dist import dimensions
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.solver import ExportedSolver
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.minmax.c_tables import explicit_solver
from lmpc_dist.minmax.controller import MinMaxController
from lmpc_dist.minmax.solvers.explicit import ExplicitSolver
from lmpc_dist.minmax.spec import ControllerSpec
from lmpc_dist.problem.problem import Problem
from lmpc_dist.tube.c_tables import tube_solver
from lmpc_dist.tube.controller import TubeController
from lmpc_dist.tube.settings import way_to_tube


def require_exportable(setup: IterationSetup, problem: Problem) -> None:
    controller = setup.simulator.controller
    if isinstance(controller, TubeController):
        return
    if setup.iteration == 0:
        raise InputError(
            "iteration: iteration 0 only seeds the safe set, and its controller cannot be "
            "exported. Choose a later one."
        )
    if not isinstance(controller, MinMaxController):
        raise _refusal(setup, problem, can_be_explicit=False)
    if not isinstance(controller.solver, ExplicitSolver):
        model = controller.model
        is_small = model.d <= dimensions.EXPLICIT_INPUTS
        obstacle = ControllerSpec("explicit", setup.horizon, setup.horizon).obstacle(model)
        raise _refusal(setup, problem, can_be_explicit=is_small and obstacle is None)


def exported_solver(setup: IterationSetup, visited: Array, precision: Precision) -> ExportedSolver:
    """For an exportable controller. An explicit one gets tables that reach the `visited` states."""
    controller = setup.simulator.controller
    if isinstance(controller, TubeController):
        return tube_solver(controller, visited, precision)
    assert isinstance(controller, MinMaxController), "`require_exportable` has seen it"
    levels = []
    for level in controller.levels(np.vstack([setup.starts, visited])):
        if not isinstance(level.solver, ExplicitSolver):
            break
        levels.append((level.solver.law, level.clear_of_walls))
    return explicit_solver(controller, levels, precision)


def _refusal(setup: IterationSetup, problem: Problem, can_be_explicit: bool) -> InputError:
    ways = [way_to_tube(problem)]
    if can_be_explicit:
        exact = " and no robust_horizon" if problem.learning.robust_horizon is not None else ""
        ways.insert(0, f'solver = "explicit"{exact}')
    return InputError(
        f"The controller of iteration {setup.iteration} uses the {setup.solver} solver, which "
        "cannot be exported: only explicit and tube controllers can. Learn again, into another "
        f"--out, with {', or with '.join(ways)}."
    )
