"""The explicit controller's triangulations, as the tables of solve.c.jinja."""

from functools import partial

import numpy as np

from lmpc_dist import dimensions, limits
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.solver import ExportedSolver, Exporter, Search, Tables, set_rows
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.interpolant import Interpolant
from lmpc_dist.geometry.point_location import uniform_grid
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.loop.loop import Loop
from lmpc_dist.minmax.controller import MinMaxController
from lmpc_dist.minmax.solvers.explicit import ExplicitSolver
from lmpc_dist.minmax.spec import ControllerSpec
from lmpc_dist.problem.problem import Problem, way_to_tube

_ROUNDINGS = 30  # the rounding errors that one look-up may add up


def exporter(setup: IterationSetup, problem: Problem) -> Exporter:
    """The exporter of an explicit controller. Any other is refused, with settings that work."""
    controller = setup.simulator.controller
    if setup.iteration == 0:
        raise InputError(
            "iteration: iteration 0 only seeds the safe set, and its controller cannot be "
            "exported. Choose a later one."
        )
    assert isinstance(controller, MinMaxController), "only iteration 0 has another controller"
    if isinstance(controller.solver, ExplicitSolver):
        return partial(_explicit_solver, controller, setup.starts)
    ways, model = [way_to_tube(problem)], controller.model
    obstacle = ControllerSpec("explicit", setup.horizon, setup.horizon).obstacle(model)
    if model.d <= dimensions.EXPLICIT_INPUTS and obstacle is None:
        exact = " and no robust_horizon" if problem.learning.robust_horizon is not None else ""
        ways.insert(0, f'solver = "explicit"{exact}')
    raise InputError(
        f"The controller of iteration {setup.iteration} uses the {setup.solver} solver, which "
        "cannot be exported: only explicit and tube controllers can. Learn again, into another "
        f"--out, with {', or with '.join(ways)}."
    )


def _explicit_solver(
    controller: MinMaxController, starts: Array, visited: Array, precision: Precision
) -> ExportedSolver:
    """The control law on A x, within as many ever wider artificial bounds as these states need."""
    levels = []
    for level in controller.levels(np.vstack([starts, visited])):
        if not isinstance(level.solver, ExplicitSolver):
            break
        levels.append(_level_tables(level.solver.law, level.unaffected_range, precision))
    tables = _joined(levels)
    limits.require_at_most(
        "export: numbers in the controller's tables",
        sum(table.size for table in tables.values()),
        limits.EXPORTED_NUMBERS,
        "Learn again with a shorter horizon, or with sampled learning and more learning.pruning.",
    )
    model = controller.model
    H, h = model.X.rows
    size = 1 + np.abs(model.scaling.origin / model.scaling.state).max()
    return ExportedSolver(
        template="minmax/solve.c.jinja",
        tables={
            "admitted": set_rows(H, h + precision.inside),
            "law_scale": np.array([1 / (1 + _ROUNDINGS * precision.rounding * size)]),
            **tables,
        },
        precision=precision,
        search=_search(levels, model.n, model.d),
        title="explicit min-max MPC",
        iteration_text=f"tests one of {len(tables['simplices']):,} simplices",
        unsolved_text="The state is beyond the range of the tables, or rounding defeated the "
        "search.",
        loop=Loop(controller),
        largest_state=tables["unaffected_state"][-1],
        largest_input=tables["unaffected_input"][-1],
    )


def _search(levels: list[Tables], n: int, d: int) -> Search:
    """The most that a search through all levels takes, by a count of solve.c.jinja's loops."""
    rank, rows = levels[0]["vertex_point"].shape[1], sum(len(level["domain"]) for level in levels)
    each_level = (n + rank + 2) * (2 * n + 12) + 4 * (n + d)
    return Search(
        iterations=sum(int(level["cell_sizes"].max()) for level in levels),
        fixed=rows * (12 * n + 10) + len(levels) * each_level,
        each=(rank + 1) ** 3 + 8 * (rank + 1) ** 2 + 2 * d * (rank + 1) + 10,
        stack=rank * (rank + 3) + 2 * n,
    )


def _level_tables(law: Interpolant, largest: tuple[float, float], precision: Precision) -> Tables:
    """The tables of one law, which serves up to the `largest` state and input."""
    offsets, matrix = law.to_local
    to_local = np.column_stack([matrix, offsets])
    corners, inputs = law.corner_points, law.corner_data
    if law.frame.rank == 0:  # C has no empty arrays, so a point is written as a line
        to_local, corners = np.zeros((1, to_local.shape[1])), np.array([[[-1.0], [1.0]]])
        inputs = inputs[:1].repeat(2, axis=1)
    count, _, rank = corners.shape
    side, cell_sizes, members = uniform_grid(law.barycentric, corners, precision.violation)
    each_corner = np.concatenate([corners, inputs], axis=2).reshape(count * (rank + 1), -1)
    vertices, simplices = np.unique(each_corner, axis=0, return_inverse=True)
    (H, h), sides = law.domain.rows, law.domain.polar
    return {
        "unaffected_state": np.array(largest[:1]),
        "unaffected_input": np.array(largest[1:]),
        "domain": np.column_stack([H, h + precision.inside, np.full(len(h), -np.inf)]),
        # Local coordinates have no direction across a flat domain, so its equalities need no side.
        "domain_sides": np.pad(sides, ((0, len(H) - len(sides)), (0, 0))),
        "domain_centre": law.domain.centre[None],
        "to_local": to_local[None],
        "grid_side": np.array([side]),
        "vertex_point": vertices[:, :rank],
        "vertex_input": vertices[:, rank:],
        "simplices": simplices.reshape(count, rank + 1),
        "cell_sizes": cell_sizes,
        "cell_simplices": members,
    }


def _joined(parts: list[Tables]) -> Tables:
    """The tables of all levels end to end, with indices into the whole."""

    def starts(name: str) -> np.ndarray:
        return np.cumsum([0, *(len(part[name]) for part in parts)])

    tables = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    for name, indexed in (("simplices", "vertex_point"), ("cell_simplices", "simplices")):
        shifts = zip(parts, starts(indexed), strict=False)
        tables[name] = np.concatenate([part[name] + start for part, start in shifts])
    tables["cell_start"] = np.append(0, tables.pop("cell_sizes").cumsum())
    return {"domain_start": starts("domain"), "grid_start": starts("cell_sizes")[:-1], **tables}
