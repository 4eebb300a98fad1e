"""Older stored formats, converted on reading. Their files stay as they are, also when resumed."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from lmpc_dist import registry
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names, to_table
from lmpc_dist.plant import sets
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.scaling import Scaling, Target, extent, power_of_two
from lmpc_dist.plant.signals import joint_weight
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.manifest import damaged_manifest, has_checksum
from lmpc_dist.storage.summary import optional_columns

_STEPS = 20  # a state's unit is how far this many steps can move it, or its limit if that is less
_ARTIFICIAL_BOUND = 1e3  # of min-max controllers in formats 1 and 2


def method_entries(path: Path, manifest: Mapping[str, Any], problem: Problem) -> dict[str, Any]:
    """The run.json at `path`, with every entry that a method restores itself from."""
    if not has_checksum(manifest) and (fault := _damage(manifest, problem)):
        raise damaged_manifest(path, fault)
    entries = {
        "target": asdict(Target.origin(problem.system)),
        "pruning": 0,
        "build_budget": None,
        "least_artificial_bound": 0,
        "seeder": "lp",
        "hulls": {},
        "between_samples": None,
    }
    if "units" not in manifest:
        entries |= _units_from_limits(problem, Dynamics.of(problem.system)).manifest()
        entries["least_artificial_bound"] = _ARTIFICIAL_BOUND
    # The goal's deviations from the target are stored only where they differ from the goal itself.
    goal = manifest["goal"]
    return {
        **entries,
        **manifest,
        "goal": {"deviations": goal.get("h", goal.get("vertices")), **goal},
    }


def summary_row(row: dict[str, Any]) -> dict[str, Any]:
    """An iteration's row, with what an older format implies in the columns that it lacks."""
    start = [value for key, value in row.items() if key.startswith("start_x")]
    older = {
        "tails": math.nan,
        "converged": False,
        "crawling": False,
        "out_of_range": False,
        "starts": int(row["solver"] != registry.RECORDED),
        "reach": math.hypot(*start),
        "outside_W": 0,
        "validation_outside_W": 0,
        "validation_steps": math.nan,
        **dict.fromkeys(optional_columns(len(start)), math.nan),
    }
    return older | row


def only_start(row: dict[str, Any], n: int) -> pa.Table:
    """The table of starts, for an iteration of formats 1 and 2, which had at most one."""
    entries = {
        "start": 0,
        **{name: row[f"start_{name}"] for name in names("x", n)},
        "rollouts": row["rollouts"],
        "failed": row["violations"] + row["unfinished"],
        **{name: row[name] for name in ("cost_mean", "cost_max", "cost_bound")},
    }
    return to_table({name: np.full(row["starts"], value) for name, value in entries.items()})


def _damage(manifest: Mapping[str, Any], problem: Problem) -> str | None:
    """What is wrong with the method's entries, if anything. Formats 1 and 2 have no checksum."""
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
        if manifest.get("solver") not in list(registry.SOLVERS):
            return "it names no known solver"
    for key, shape in shapes.items():
        if key not in arrays or arrays[key].shape != shape or np.isnan(arrays[key]).any():
            return f"goal.{key} is missing or malformed"
    return None


def _units_from_limits(problem: Problem, dynamics: Dynamics) -> Scaling:
    """The internal units of formats 1 and 2, which stored none and followed this rule."""
    limits = problem.constraints
    state_limit = extent(*sets.bounds("constraints.state", limits.state))
    input_limit = extent(*sets.bounds("constraints.input", limits.input))
    disturbance = extent(*sets.finite_bounds("disturbance.set", problem.disturbance.set))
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
    return Scaling.of(state, inputs, weights, problem.cost.exponent, Target.origin(problem.system))


def _reach(dynamics: Dynamics, inputs: Array, disturbances: Array) -> Array:
    """How far inputs and disturbances of these sizes can move each state in `_STEPS` steps."""
    damped = dynamics.A / max(1.0, np.abs(np.linalg.eigvals(dynamics.A)).max())
    reach = np.zeros(len(damped))
    for step in range(_STEPS):
        power = np.linalg.matrix_power(damped, step)
        reach += np.abs(power @ dynamics.B) @ inputs + np.abs(power) @ disturbances
    return reach
