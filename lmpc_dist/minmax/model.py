"""The paper's model: W and O list their vertices, and O is nearly the minimal invariant set."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, TypeAlias

import numpy as np

from lmpc_dist import activity, limits, tolerances
from lmpc_dist.errors import InputError, MethodLimitError
from lmpc_dist.geometry import invariant
from lmpc_dist.geometry.arrays import Array, argmax_affine, unique_rows
from lmpc_dist.geometry.maximal_invariant import final_margins
from lmpc_dist.geometry.sets import Polytope
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.plant import sets
from lmpc_dist.plant.constraints import Constraints
from lmpc_dist.plant.cost import DistanceCost
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.gain import chosen_gain
from lmpc_dist.plant.model import Goal, Model, scaled_plant
from lmpc_dist.plant.modes import show_eigenvalue, slowest_eigenvalue
from lmpc_dist.plant.scaling import Layout, Scaling
from lmpc_dist.plant.target import offering_a_target
from lmpc_dist.plant.task_units import task_units
from lmpc_dist.problem import sections
from lmpc_dist.problem.problem import Problem

PolytopicModel: TypeAlias = Model[Polytope, DistanceCost]
_DIRECTIONS = 5000  # in which vertices are looked for


def polytopic_model(problem: Problem, stored: Mapping[str, Any] | None = None) -> PolytopicModel:
    """The model of a problem, in internal units.

    A run gives what it `stored` of `model_entries`, so that no set is computed again.
    """
    if stored is None:
        scaling, hulls = task_units(problem, problem.learning.horizon), {}
    else:
        scaling = Scaling.from_manifest(stored, Layout.plain(*problem.system.sizes))
        hulls = {name: _arrays(parts) for name, parts in stored["hulls"].items()}
    dynamics, constraints, disturbances = scaled_plant(problem, scaling)
    W = Polytope(**hulls["W"]) if hulls else disturbances.listed()
    _require_few_vertices("disturbance.set: vertices", len(W.vertices))
    if stored is None:
        K = chosen_gain(problem, dynamics, scaling)
        with offering_a_target(problem):
            vertices = _goal_set(dynamics, K, constraints, W, problem.goal, scaling).vertices
    else:
        entry = stored["goal"]
        K = scaling.internal_gain(np.array(entry["gain"], float))
        vertices = np.array(entry.get("deviations", entry["vertices"]), float) / scaling.state
    if hulls:
        goal_set = Polytope(**hulls["goal"], vertices=vertices)
    else:  # from the vertices, so that a run that stored only those gets the same facets
        goal_set = Polytope(*Polytope.from_points(vertices).rows, vertices)
    cost = DistanceCost.of(problem.cost, goal_set, K, scaling, hulls)
    goal = Goal(
        gain=K,
        set=goal_set,
        tolerance=_arrival_tolerance(goal_set, cost),
        highest_cost=tolerances.GOAL_COST,
    )
    model = Model(
        dynamics=dynamics, constraints=constraints, W=W, goal=goal, cost=cost, scaling=scaling
    )
    activity.found(model)
    return model


def model_entries(model: PolytopicModel) -> dict[str, Any]:
    """The model's entries of run.json. The `hulls` are Qhull's results, in internal units."""
    scaling, vertices, (H, h) = model.scaling, model.goal.set.vertices, model.goal.set.rows
    goal = {"gain": scaling.user_gain(model.K), "vertices": scaling.user_states(vertices)}
    if scaling.target.state.any():
        goal["deviations"] = vertices * scaling.state  # which adding the target would round
    hulls = {"W": asdict(model.W), "goal": {"H": H, "h": h}, **model.cost.hulls()}
    return {**scaling.manifest(), "goal": goal, "hulls": hulls}


def _arrays(lists: Mapping[str, Any]) -> NamedArrays:
    return {name: np.array(values, float) for name, values in lists.items()}


def _goal_set(
    dynamics: Dynamics,
    K: Array,
    constraints: Constraints,
    W: Polytope,
    goal: sections.Goal,
    scaling: Scaling,
) -> Polytope:
    """The user's set or a near-minimal one, checked: invariant, inside X, and with K O inside U."""
    closed_loop = dynamics.A + dynamics.B @ K
    H, h = constraints.under_gain(K)
    found: Polytope | None
    if goal.set is not None:
        sets.finite_bounds("goal.set", goal.set)
        found = sets.listed("goal.set", goal.set.seen_from(scaling.target.state), scaling.state)
    else:
        needed = final_margins(closed_loop, W, H)
        constraints.require_room(K, needed, not W.is_point, scaling)
        found = invariant.near_minimal_set(closed_loop, W, goal.tolerance, H, h, K)
    most = limits.GOAL_VERTICES[len(closed_loop)]
    if found is None:
        slowest = show_eigenvalue(slowest_eigenvalue(closed_loop))
        raise MethodLimitError(
            f"goal: the invariant set (slowest eigenvalue {slowest}) is above the limit of "
            f"{most:,} vertices for {len(closed_loop)} states",
            "Choose a faster gain or a longer sampling time, split the model, or give goal.set.",
        )
    limits.require_at_most("goal.set: vertices", len(found.vertices), most, "Use a simpler set.")
    if invariant.invariance_defect(closed_loop, W, found) > tolerances.INSIDE:
        raise InputError(
            "goal.set: the set is not robustly invariant: (A + B K) x + w can leave it. Give "
            "another set, or leave it out to have one computed."
        )
    broken = found.support(H) > h + tolerances.INSIDE
    if broken.any():
        key, limit = constraints.describe(int(broken.argmax()))
        raise InputError(
            f"{key}: goal.set breaks the limit {limit} under u = K x. Give a smaller set, or "
            "leave it out to have one computed."
        )
    return found


def _arrival_tolerance(goal_set: Polytope, cost: DistanceCost) -> float:
    """How near to O a state has arrived. A single point can only be approached."""
    if not goal_set.is_point:
        return tolerances.FLAT
    if not cost.quadratic:
        return tolerances.ARRIVAL
    # No solver can steer by a cost below its tolerance, and a square gets there early.
    steerable = float(np.sqrt(tolerances.SOLVER / cost.state_weights.min()))
    return min(steerable, tolerances.QUADRATIC_ARRIVAL)


def require_support(problem: Problem) -> None:
    """Raises `MethodLimitError` for a problem that only tube learning can serve."""
    _require_small(problem)
    if np.isinf(sets.bounds("constraints.input", problem.constraints.input)).any():
        raise MethodLimitError(
            "constraints.input: the set is unbounded", "Give every input limits on both sides."
        )
    for cause, is_used in (
        ("cost.input_rate_weight: a rate is weighed", problem.cost.weighs("input_rate")),
        ("cost.output_weight: an output is weighed", problem.cost.weighs("output")),
        ("constraints.input_rate: a rate is limited", problem.has_rates),
        ("disturbance.learn: W is to be learned", problem.disturbance.learn),
    ):
        if is_used:
            raise MethodLimitError(cause, "Leave it out.")
    D, limit = problem.system.D, problem.constraints.output
    key = "constraints.output"
    if D is not None and limit is not None and (sets.user_rows(key, limit)[0] @ D).any():
        cause = f"{key}: the input acts on a limited output through system.D"
        raise MethodLimitError(cause, f"Leave {key} out.")
    for key in ("cost.state_weight", "cost.input_weight"):
        weight = np.array(problem.setting(key))
        if weight.ndim == 2:
            raise MethodLimitError(f"{key}: it is a matrix", "Give one weight for each entry.")
        if not weight.all():
            raise MethodLimitError(f"{key}: a weight is 0", "Give weights above 0, however small.")


def _require_small(problem: Problem) -> None:
    n, d = problem.system.sizes
    require = limits.require_for_minmax
    require("system.A: states", n, limits.MINMAX_STATES, "Reduce the model or split it into parts.")
    require("system.B: inputs", d, limits.MINMAX_INPUTS, "Combine or drop some inputs.")
    if problem.disturbance.extent.is_box:
        columns = problem.system.disturbance_size
        require("system.E: columns", columns, limits.MINMAX_STATES, "Combine some disturbances.")
    elif problem.system.E is not None:
        what = "disturbance.set: a lower bound on the vertices of E times it"
        _require_few_vertices(what, _vertices_at_least(problem))
    remedy = "Use a shorter horizon and more iterations."
    require("learning.horizon", problem.setting("learning.horizon"), limits.MINMAX_HORIZON, remedy)


def _require_few_vertices(what: str, count: int) -> None:
    limits.require_for_minmax(what, count, limits.DISTURBANCE_VERTICES, "Enclose it in a box.")


def _vertices_at_least(problem: Problem) -> int:
    """How many vertices of E W some random directions find. Its hull could take minutes."""
    key, given, E = "disturbance.set", problem.disturbance.extent, Dynamics.of(problem.system).E
    assert E is not None, "the problem gives it"
    units = sets.own_units(key, given)
    points = (sets.listed(key, given, units).vertices * units) @ E.T
    points = points / (np.abs(points).max() or 1)
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(E)))
    furthest = argmax_affine(points, np.zeros(len(points)), directions)[1]
    return len(unique_rows(points[furthest], tolerances.INSIDE))
