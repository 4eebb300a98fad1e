"""Older stored formats, converted on reading. Their files stay as they are, also when resumed."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lmpc_dist import registry
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names, to_table
from lmpc_dist.plant import sets
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.scaling import Layout, Scaling, Target, extent, power_of_two
from lmpc_dist.plant.signals import joint_weight
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.summary import OPTIONAL_RISKS, Row, columns, with_intervals

_STEPS = 20  # a state's unit is how far this many steps can move it, or its limit if that is less
_ARTIFICIAL_BOUND = 1e3  # of min-max controllers in formats 1 and 2


def has_checksum(manifest: Mapping[str, Any]) -> bool:
    return "checksum" in manifest or manifest["format_version"] >= 3


def run_manifest(stored: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """A run.json, with what its format implies for the entries that it lacks."""
    implied: dict[str, Any] = {
        **dict.fromkeys(["solver", "reason", "build_budget", "between_samples"]),
        **{key: {} for key in ("fingerprints", "versions", "later_versions", "hulls")},
        "chosen": [],
        "target": asdict(_origin(problem)),
        "pruning": 0,
        "seeder": "lp",
        "least_artificial_bound": 0 if "units" in stored else _ARTIFICIAL_BOUND,
    }
    return implied | stored


def method_entries(manifest: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """A `run_manifest`, with the entries that only a method needs, and that take computing."""
    return manifest if "units" in manifest else manifest | _units_from_limits(problem).manifest()


def summary_row(stored: dict[str, Any]) -> Row:
    """An iteration's row, with what its format implies in the columns that it lacks."""
    row = Row(stored)
    start = row.vector("start_x")
    implied = {
        **dict.fromkeys(columns(len(start)), math.nan),
        **dict.fromkeys(["converged", "crawling", "out_of_range"], False),
        "starts": int(not row.is_logged),
        "reach": math.hypot(*start),
        "outside_W": 0,
        "margins": None,
        "closed_loop_rollouts": row.get("rollouts"),
    }
    return _completed(stored, implied)


def validation_row(stored: dict[str, Any], problem: Problem) -> Row:
    """A later validation, with what its format implies for the entries that it lacks."""
    implied = {
        **dict.fromkeys([*with_intervals(*OPTIONAL_RISKS), "validation_steps"], math.nan),
        **dict.fromkeys([*with_intervals("margin_exit_probability"), "worst_window"], math.nan),
        **dict.fromkeys(["max_iterations", "worst_iterations"], math.nan),
        **dict.fromkeys(["task", "simulator", "parameters", "code", "precision"]),
        "duration": problem.task.duration or math.nan,
        "settle_steps": problem.learning.settle_steps or 0,
        "beyond_W": False,
    }
    return _completed(stored, implied)


def _completed(stored: dict[str, Any], implied: dict[str, Any]) -> Row:
    implied |= {"validation_outside_W": 0, "following": 0.0}
    row = stored | {key: value for key, value in implied.items() if key not in stored}
    if math.isnan(row["epsilon"]):  # no step was checked, for which early formats stored a 0
        row |= dict.fromkeys(with_intervals("exit_probability"), math.nan)
    return Row(row)


def sweep_table(table: pd.DataFrame) -> pd.DataFrame:
    """A table that the user may have read from a sweep.csv of format 1 or 2."""
    return table if "reach" in table else pd.DataFrame(map(summary_row, table.to_dict("records")))


def only_start(row: Row) -> pa.Table:
    """The table of starts, where none is stored: one start in formats 1 and 2, and none in logs."""
    start = row.vector("start_x")
    entries = {
        "start": 0,
        **dict(zip(names("x", len(start)), start, strict=True)),
        "rollouts": row["rollouts"],
        "failed": row["violations"] + row["unfinished"],
        **{name: row[name] for name in ("cost_mean", "cost_max", "cost_bound")},
    }
    return to_table({name: np.full(row["starts"], value) for name, value in entries.items()})


def damage(manifest: Mapping[str, Any], problem: Problem) -> str | None:
    """What is wrong with a method's entries in formats 1 and 2, which have no checksum to tell."""
    if has_checksum(manifest):
        return None
    goal, (n, d) = manifest.get("goal"), problem.system.sizes
    if not isinstance(goal, dict):
        return "it has no goal"
    try:
        arrays = {key: np.array(value, float) for key, value in goal.items()}
    except (TypeError, ValueError):
        return "its goal is not made of numbers"
    rows = {key: array.shape[:1] for key, array in arrays.items()}
    shapes: dict[str, tuple[int, ...]] = {"gain": (d, n)}
    if problem.learning.method == "tube":
        shapes |= {"H": (*rows.get("h", ()), n), "h": rows.get("H", ()), "excess": ()}
    else:
        shapes["vertices"] = (*rows.get("vertices", ()), n)
        if manifest["solver"] not in list(registry.SOLVERS):
            return "it names no known solver"
    for key, shape in shapes.items():
        if key not in arrays or arrays[key].shape != shape or np.isnan(arrays[key]).any():
            return f"goal.{key} is missing or malformed"
    return None


def _units_from_limits(problem: Problem) -> Scaling:
    """The internal units of formats 1 and 2, which stored none and followed this rule."""
    limits, dynamics = problem.constraints, Dynamics.of(problem.system)
    assert limits.state is not None, "they knew no transfer model"
    state_limit = extent(*sets.bounds("constraints.state", limits.state))
    input_limit = extent(*sets.bounds("constraints.input", limits.input))
    disturbance = extent(*sets.finite_bounds("disturbance.set", problem.disturbance.extent))
    if dynamics.E is not None:
        disturbance = np.abs(dynamics.E) @ disturbance
    reach = _reach(dynamics, np.where(np.isinf(input_limit), 0, input_limit), disturbance)
    state = np.where(reach > 0, np.minimum(reach, state_limit), state_limit)
    if np.isinf(input_limit).any():
        state = np.where(np.isinf(state_limit), state, state_limit)
    state = np.maximum(np.where(np.isinf(state), 0, state), np.abs(problem.task.start or 0))
    state = power_of_two(state)
    with np.errstate(divide="ignore"):
        crossing = (2 * state[:, None] / np.abs(dynamics.B)).min(axis=0)
    inputs, weights = np.minimum(input_limit, crossing), np.diag(joint_weight(problem))
    layout = Layout.plain(*problem.system.sizes)
    return Scaling.of(state, inputs, weights, problem.cost.exponent, _origin(problem), layout)


def _origin(problem: Problem) -> Target:
    return Target.origin(*problem.system.sizes, problem.system.disturbance_size)


def _reach(dynamics: Dynamics, inputs: Array, disturbances: Array) -> Array:
    """How far inputs and disturbances of these sizes can move each state in `_STEPS` steps."""
    damped = dynamics.A / max(1.0, np.abs(np.linalg.eigvals(dynamics.A)).max())
    reach = np.zeros(len(damped))
    for step in range(_STEPS):
        power = np.linalg.matrix_power(damped, step)
        reach += np.abs(power @ dynamics.B) @ inputs + np.abs(power) @ disturbances
    return reach
