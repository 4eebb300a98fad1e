"""Tube learning's model: a quadratic cost, sets that list no vertex, and the largest goal set."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias, cast

import numpy as np

from lmpc_dist import activity, limits, tolerances
from lmpc_dist.errors import TooManyStepsError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.maximal_invariant import (
    Chains,
    final_margins,
    invariance_excess,
    maximal_invariant_set,
)
from lmpc_dist.geometry.sets import ConvexSet, Halfspaces
from lmpc_dist.plant import gain
from lmpc_dist.plant.between_samples import goal_limits, with_inner_rows
from lmpc_dist.plant.constraints import Constraints, InnerRows
from lmpc_dist.plant.cost import QuadraticCost
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.model import AnyModel, Goal, Model, scaled_plant
from lmpc_dist.plant.reference import TrackedSignals
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.plant.set_points import SetPoints
from lmpc_dist.plant.target import offering_a_target
from lmpc_dist.plant.task_units import task_units
from lmpc_dist.problem.problem import Problem
from lmpc_dist.qp.least_norm import Bands
from lmpc_dist.tube.margins import Rows

QuadraticModel: TypeAlias = Model[ConvexSet, QuadraticCost]

# An open goal set may need infinitely many rows, so it is closed this many units out.
GOAL_RANGE = 1e4


def quadratic_model(problem: Problem) -> QuadraticModel:
    """The model of a new run, with its gain, its limits between the samples and its goal set."""
    scaling = task_units(problem)
    dynamics, constraints, W = scaled_plant(problem, scaling)
    K, weights = _gain(problem, dynamics, scaling), gain.cost_weights(problem, scaling)
    cost = _checked(QuadraticCost.of(dynamics, K, weights, constraints.free))
    constraints = with_inner_rows(constraints, problem, dynamics, W, scaling)
    with offering_a_target(problem):
        goal = Goal(gain=K, set=_goal_set(dynamics, K, constraints, W, scaling))
    model = Model(
        dynamics=dynamics, constraints=constraints, W=W, goal=goal, cost=cost, scaling=scaling
    )
    activity.found(model)
    return _with_set_points(model, problem)


def model_entries(model: QuadraticModel) -> dict[str, Any]:
    """What run.json stores of the model, so that `stored_model` solves nothing again."""
    scaling, found, constraints = model.scaling, model.goal.set, model.constraints
    H, h = (found.heads if isinstance(found, Chains) else found).rows
    H = H / scaling.state
    goal: dict[str, Any] = {"gain": scaling.user_gain(model.K), "H": H, "h": h + H @ scaling.origin}
    if scaling.origin.any():
        goal["deviations"] = h  # which the sum above has rounded
    if isinstance(found, Chains):
        goal["steps"] = found.steps
    inner = {"guaranteed": constraints.between_samples, "rows": constraints.inner.table}
    return {**scaling.manifest(), "goal": goal, "between_samples": inner}


def stored_model(problem: Problem, manifest: Mapping[str, Any]) -> QuadraticModel:
    """The model that a run began with, bit for bit."""
    scaling, stored = Scaling.from_manifest(manifest), manifest["goal"]
    dynamics, constraints, W = scaled_plant(problem, scaling)
    if (between := manifest["between_samples"]) is not None:
        table = np.reshape(between["rows"], (-1, constraints.inner.table.shape[1]))
        inner = InnerRows.from_table(table, len(dynamics.A))
        constraints = replace(constraints, inner=inner, between_samples=between["guaranteed"])
    user_gain, H = np.array(stored["gain"], float), np.array(stored["H"], float)
    h = np.array(stored.get("deviations", stored["h"]), float)
    K, goal_set = scaling.internal_gain(user_gain), Halfspaces(H * scaling.state, h)
    if "steps" in stored:
        closed_loop = dynamics.A + dynamics.B @ K
        goal_set = Chains.unrolled(closed_loop, W, goal_set, np.array(stored["steps"]))
    cost = QuadraticCost.of(dynamics, K, gain.cost_weights(problem, scaling), constraints.free)
    goal = Goal(gain=K, set=goal_set)
    model = Model(
        dynamics=dynamics, constraints=constraints, W=W, goal=goal, cost=cost, scaling=scaling
    )
    return _with_set_points(model, problem)


def with_disturbances(
    model: QuadraticModel, W: ConvexSet, goal_set: Halfspaces | None = None
) -> QuadraticModel:
    """The model under another W. Its goal set is found unless it is given."""
    if goal_set is None:
        goal_set = _goal_set(model.dynamics, model.K, model.constraints, W, model.scaling)
    model = replace(model, W=W, goal=Goal(gain=model.K, set=goal_set))
    if model.set_points is None:
        return model
    return _tracking(model, model.set_points.signals)


def goal_excess(model: QuadraticModel) -> float:
    """How far the goal set is from being invariant and within the limits. At most 0 if it is."""
    closed_loop, goal = model.A + model.B @ model.K, Halfspaces(*model.goal.set.rows)
    H, h = goal_limits(model.constraints, model.K, closed_loop, model.W)
    return invariance_excess(closed_loop, model.W, H, h, goal)


def quadratic_twin(model: AnyModel) -> QuadraticModel:
    """Another method's model as the tube controller needs it, with a gain that leads into its O.

    That is O's own gain. Without disturbance any gain does, so a quadratic cost gets its LQR.
    """
    dynamics, K, weights = model.dynamics, model.K, model.cost.quadratic_weights
    if model.cost.quadratic and not np.any(model.W.bounds):
        K = gain.lqr_gain(dynamics, weights, model.constraints.free, "cost")
    goal = Goal(gain=K, set=_goal_set(dynamics, K, model.constraints, model.W, model.scaling))
    cost = QuadraticCost.of(dynamics, K, weights, model.constraints.free)
    return cast("QuadraticModel", replace(model, goal=goal, cost=cost))


def _with_set_points(model: QuadraticModel, problem: Problem) -> QuadraticModel:
    if problem.reference is None:
        return model
    return _tracking(model, TrackedSignals.of(problem, model.scaling))


def _tracking(model: QuadraticModel, signals: TrackedSignals) -> QuadraticModel:
    """The model with set-points for these signals, whose rests keep the rows of a steady state."""
    rows, closed_loop = Rows.endless(model), model.A + model.B @ model.K
    under_gain = rows.step.rows @ np.vstack([np.eye(model.n), model.K])
    margins = np.array(
        [
            final_margins(closed_loop, model.W, sign * under_gain)
            + model.W.support(sign * rows.pushes)
            for sign in (-1, 1)
        ]
    )
    lower, upper = rows.bounds - margins - rows.pull_in(margins)
    safe = Bands(rows=rows.step.rows, lower=-lower, upper=upper)
    holding = np.eye(model.d)[:, model.constraints.free]
    holding = holding @ np.linalg.inv(np.linalg.cholesky(holding.T @ model.cost.Psi @ holding)).T
    states = np.linalg.solve(np.eye(model.n) - closed_loop, model.B @ holding)
    steady = np.vstack([states, model.K @ states + holding])
    drift = np.append(model.rest, model.K @ model.rest)
    return replace(model, set_points=SetPoints.of(signals, holding, steady, drift, safe))


def _gain(problem: Problem, dynamics: Dynamics, scaling: Scaling) -> Array:
    K = gain.chosen_gain(problem, dynamics, scaling)
    # A mode on the unit circle that no weight sees stays there, but for rounding.
    slowest = gain.slowest_eigenvalue(dynamics.A + dynamics.B @ K)
    if problem.goal.gain is None and abs(slowest) > tolerances.MARGINAL:
        raise gain.no_stabilising_gain("goal" if problem.goal.sets_gain else "cost")
    return K


def _checked(cost: QuadraticCost) -> QuadraticCost:
    prices = np.linalg.eigvalsh(cost.Psi)
    if prices[0] <= tolerances.ZERO * prices[-1]:
        raise gain.GainError(
            "cost.input_weight: some combination of inputs costs next to nothing and moves no "
            "weighted state, so the best input is not unique. Give every input a weight above 0, "
            "and bring the weights closer together."
        )
    return cost


def _goal_set(
    dynamics: Dynamics, K: Array, constraints: Constraints, W: ConvexSet, scaling: Scaling
) -> Halfspaces:
    closed_loop = dynamics.A + dynamics.B @ K
    constraints.require_room(K, constraints.needed(K, closed_loop, W), True, scaling)
    axes = np.vstack([np.eye(len(K.T)), -np.eye(len(K.T))])
    far = GOAL_RANGE * max(final_margins(closed_loop, W, axes).max(), 1)
    closed = Halfspaces.of(*goal_limits(constraints, K, closed_loop, W)).within(far)
    found = maximal_invariant_set(closed_loop, W, closed.H, closed.h, limits.GOAL_ROWS)
    if found is None:
        slowest = gain.show_eigenvalue(gain.slowest_eigenvalue(closed_loop))
        raise TooManyStepsError(
            f"goal: the invariant set (slowest eigenvalue {slowest}) is above the limit of "
            f"{limits.GOAL_ROWS:,} rows or {limits.GOAL_STEPS:,} steps. Choose a faster gain, as "
            "by weighting the states more, or a longer sampling time."
        )
    return found
