"""Tube learning's model: a quadratic cost, sets that list no vertex, and the largest goal set."""

from collections.abc import Mapping
from contextlib import suppress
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
from lmpc_dist.geometry.sets import Box, ConvexSet, Halfspaces
from lmpc_dist.plant import gain
from lmpc_dist.plant.between_samples import goal_limits, with_inner_rows
from lmpc_dist.plant.constraints import Cause, Constraints, InnerRows
from lmpc_dist.plant.cost import QuadraticCost
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.model import AnyModel, Goal, Model, Outputs, scaled_plant
from lmpc_dist.plant.modes import show_eigenvalue, slowest_eigenvalue
from lmpc_dist.plant.reference import TrackedSignals
from lmpc_dist.plant.sampled_margins import SampledMargins
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.plant.sensors import Estimator, Sensors
from lmpc_dist.plant.set_points import OffsetRemoval, SetPoints
from lmpc_dist.plant.state_model import StateModel
from lmpc_dist.plant.target import offering_a_target
from lmpc_dist.plant.task_units import task_units
from lmpc_dist.problem.problem import Problem
from lmpc_dist.qp.least_norm import Bands
from lmpc_dist.tube.margins import Rows

QuadraticModel: TypeAlias = Model[ConvexSet, QuadraticCost]

# An open goal set may need infinitely many rows, so it is closed this many units out.
GOAL_RANGE = 1e4
# A slower estimator is taken while margins need more than the first share of a limit, and it cuts
# them to the second share of their size.
_AMPLE, _WORTH_WAITING = 0.5, 0.95


def quadratic_model(problem: Problem) -> QuadraticModel:
    """The model of a new run, with its gains, its limits between the samples and its goal set."""
    model = bare_model(problem)
    constraints = with_inner_rows(
        model.constraints, problem, model.dynamics, model.W, model.scaling
    )
    model = _with_limits(model, constraints, problem)
    with offering_a_target(problem):
        model = _with_goal_set(model)
    activity.found(model)
    return _with_set_points(model, problem)


def bare_model(problem: Problem) -> QuadraticModel:
    """The model with its gains alone. Its goal set is just the target."""
    scaling = task_units(problem)
    model = _with_gain(problem, scaling, None)
    prices = np.linalg.eigvalsh(model.cost.Psi)
    if prices[0] <= tolerances.ZERO * prices[-1]:
        raise gain.GainError(
            "cost.input_weight: some combination of inputs costs next to nothing and moves no "
            "weighted signal, so the best input is not unique. Give every input a weight above 0, "
            "and bring the weights closer together."
        )
    if problem.sensors is None:
        return model
    candidates = Estimator.candidates(problem, scaling, model.dynamics, model.W, model.K)
    return _with_estimator(model, candidates)


def _with_gain(problem: Problem, scaling: Scaling, K: Array | None) -> QuadraticModel:
    """The plant and its cost under a stored K, or else under the problem's own."""
    dynamics, constraints, W = scaled_plant(problem, scaling)
    K = _gain(problem, dynamics, scaling) if K is None else K
    cost = QuadraticCost.of(dynamics, K, gain.cost_weights(problem, scaling), constraints.free)
    return Model(
        dynamics=dynamics,
        constraints=constraints,
        W=W,
        goal=Goal(gain=K, set=_point(np.zeros(len(dynamics.A)))),
        cost=cost,
        scaling=scaling,
        outputs=Outputs.of(problem, scaling),
    )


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
    if (estimator := model.estimator) is not None:
        goal["estimator"] = estimator.L * scaling.state[:, None] / estimator.sensors.unit
    return {**scaling.manifest(), "goal": goal, "between_samples": inner}


def stored_model(problem: Problem, manifest: Mapping[str, Any]) -> QuadraticModel:
    """The model that a run began with, bit for bit."""
    scaling = Scaling.from_manifest(manifest, StateModel.of(problem).layout)
    stored = manifest["goal"]
    model = _with_gain(problem, scaling, scaling.internal_gain(np.array(stored["gain"], float)))
    constraints, estimator = model.constraints, None
    if (between := manifest["between_samples"]) is not None:
        table = np.reshape(between["rows"], (-1, constraints.inner.table.shape[1]))
        inner = InnerRows.from_table(table, model.n)
        constraints = replace(constraints, inner=inner, between_samples=between["guaranteed"])
    if problem.sensors is not None:
        sensors = Sensors.of(problem, scaling)
        L = np.array(stored["estimator"], float) * sensors.unit / scaling.state[:, None]
        estimator = Estimator(sensors=sensors, L=L)
    model = _with_limits(replace(model, estimator=estimator), constraints, problem)
    H, h = np.array(stored["H"], float), np.array(stored.get("deviations", stored["h"]), float)
    goal_set = Halfspaces(H * scaling.state, h)
    if "steps" in stored:
        closed_loop, steps = model.A + model.B @ model.K, np.array(stored["steps"])
        goal_set = Chains.unrolled(closed_loop, _goal_disturbance(model), goal_set, steps)
    return _with_set_points(_with_goal_set(model, goal_set), problem)


def with_disturbances(
    model: QuadraticModel, W: ConvexSet, goal_set: Halfspaces | None = None
) -> QuadraticModel:
    """The model under another W. Its goal set is found unless it is given."""
    return _completed(replace(model, W=W), goal_set)


def with_margins(
    model: QuadraticModel, margins: SampledMargins, goal_set: Halfspaces | None = None
) -> QuadraticModel:
    """The model under other sampled margins. Its goal set is found unless it is given."""
    return _completed(replace(model, sampled=margins), goal_set)


def _with_limits(model: QuadraticModel, given: Constraints, problem: Problem) -> QuadraticModel:
    """The model with all its rows. Any sampled margins on them are 0 so far."""
    sampled = SampledMargins.none(len(given.rows)) if problem.samples_margins else None
    return replace(model, constraints=given, sampled=sampled)


def _completed(model: QuadraticModel, goal_set: Halfspaces | None) -> QuadraticModel:
    """The model with the goal set and the safe rests that its margins leave."""
    model = _with_goal_set(model, goal_set)
    return model if model.set_points is None else _tracking(model, model.set_points.signals)


def goal_excess(model: QuadraticModel) -> float:
    """How far the goal set is from being invariant and within the limits. At most 0 if it is."""
    pushing, goal = _goal_disturbance(model), Halfspaces(*model.goal.set.rows)
    return invariance_excess(model.errors.closed_loop, pushing, *_goal_limits(model), goal)


def needed_room(model: AnyModel) -> Array:
    """How much of each row's bound the disturbance and the sensors use up under u = K z."""
    if model.sampled is not None:
        return model.sampled.largest
    constraints = model.constraints
    return constraints.with_pushes(model.errors.from_rest(constraints.rows), model.W)


def quadratic_twin(model: AnyModel) -> QuadraticModel:
    """Another method's model as the tube controller needs it, with a gain that leads into its O.

    That is O's own gain. Without disturbance any gain does, so a quadratic cost gets its LQR.
    """
    dynamics, K, weights = model.dynamics, model.K, model.cost.quadratic_weights
    if model.cost.quadratic and not np.any(model.W.bounds):
        K = gain.lqr_gain(dynamics, weights, model.constraints.free)
    cost = QuadraticCost.of(dynamics, K, weights, model.constraints.free)
    twin = replace(model, goal=Goal(gain=K, set=model.goal.set), cost=cost)
    return _with_goal_set(cast("QuadraticModel", twin))


def _with_estimator(model: QuadraticModel, candidates: list[Estimator]) -> QuadraticModel:
    """The model with the quickest candidate that leaves ample room, or else about the most."""
    best, least = replace(model, estimator=candidates[0]), np.inf
    if len(candidates) == 1:
        return best
    bounds = model.constraints.under_gain(model.K)[1].clip(min=tolerances.NEGLIGIBLE)
    with suppress(TooManyStepsError):  # all later ones are slower still
        for estimator in candidates:
            tried = replace(model, estimator=estimator)
            if (share := (needed_room(tried) / bounds).max(initial=0)) > _WORTH_WAITING * least:
                break
            best, least = tried, share
            if share <= _AMPLE:
                break
    return best


def _with_set_points(model: QuadraticModel, problem: Problem) -> QuadraticModel:
    if problem.reference is None:
        return model
    return _tracking(model, TrackedSignals.of(problem, model.scaling))


def _tracking(model: QuadraticModel, signals: TrackedSignals) -> QuadraticModel:
    """The model with set-points for these signals, whose rests keep the rows of a steady state."""
    rows, closed_loop = Rows.endless(model), model.errors.closed_loop
    margins = _margins_at_rest(model, rows)
    lower, upper = rows.bounds - margins - rows.pull_in(margins)
    safe = Bands(rows=rows.step.rows, lower=-lower, upper=upper)
    holding = np.eye(model.d)[:, model.constraints.free]
    holding = holding @ np.linalg.inv(np.linalg.cholesky(holding.T @ model.cost.Psi @ holding)).T
    states = np.linalg.solve(np.eye(model.n) - closed_loop, model.B @ holding)
    steady = np.vstack([states, model.K @ states + holding])
    drift = np.append(model.rest, model.K @ model.rest)
    units = np.append(model.reading_scale[1], model.scaling.input)
    removal = OffsetRemoval.of(
        signals, units, closed_loop, model.K, model.correction, model.sensing
    )
    set_points = SetPoints.of(signals, holding, steady, drift, safe)
    if removal is not None and model.has_estimated_margins:
        set_points = set_points.within(safe)
    return replace(model, set_points=replace(set_points, offset_removal=removal))


def _margins_at_rest(model: QuadraticModel, rows: Rows) -> Array:
    if model.sampled is not None:
        return rows.on_sides(model.sampled.largest)
    pushed = np.array([model.W.support(sign * rows.pushes) for sign in (-1, 1)])
    needs = [model.errors.at_rest(sign * rows.step.rows) for sign in (-1, 1)]
    least, wanted = pushed + np.swapaxes(needs, 0, 1)
    # The target must stay a safe rest.
    return np.asarray(np.minimum(wanted, (least + rows.bounds) / 2))


def _gain(problem: Problem, dynamics: Dynamics, scaling: Scaling) -> Array:
    K = gain.chosen_gain(problem, dynamics, scaling)
    # A mode on the unit circle that no weight sees stays there, but for rounding.
    slowest = slowest_eigenvalue(dynamics.A + dynamics.B @ K)
    if problem.goal.gain is None and abs(slowest) > tolerances.MARGINAL:
        raise gain.no_stabilising_gain(gain.weight_key(problem))
    return K


def _with_goal_set(model: QuadraticModel, known: Halfspaces | None = None) -> QuadraticModel:
    return replace(model, goal=Goal(gain=model.K, set=known or _largest_goal_set(model)))


def _largest_goal_set(model: QuadraticModel) -> Halfspaces:
    K, closed_loop = model.K, model.errors.closed_loop
    cause: Cause = "sampled" if model.sampled else "W" if model.estimator is None else "sensors"
    if model.sampled and np.isnan(model.sampled.risk_bound):
        cause = "estimated"
    model.constraints.require_room(K, needed_room(model), True, model.scaling, cause)
    W, axes = _goal_disturbance(model), np.eye(model.n)
    far = GOAL_RANGE * max(final_margins(closed_loop, W, np.vstack([axes, -axes])).max(), 1)
    closed = Halfspaces.of(*_goal_limits(model)).within(far)
    found = maximal_invariant_set(closed_loop, W, closed.H, closed.h, limits.GOAL_ROWS)
    if found is None:
        slowest = show_eigenvalue(slowest_eigenvalue(closed_loop))
        raise TooManyStepsError(
            f"goal: the invariant set (slowest eigenvalue {slowest}) is above the limit of "
            f"{limits.GOAL_ROWS:,} rows or {limits.GOAL_STEPS:,} steps. Choose a faster gain, as "
            "by weighting the inputs less, or a longer sampling time."
        )
    return found


def _goal_limits(model: QuadraticModel) -> tuple[Array, Array]:
    """H z <= h, which the goal set lies within. With sensors, z is the estimate."""
    constraints = model.constraints
    if model.has_robust_goal:
        return goal_limits(constraints, model.K, model.errors.closed_loop, model.W)
    H, h = constraints.under_gain(model.K)
    if model.sampled is not None:
        return H, h - model.sampled.largest
    return H, h - constraints.with_pushes(model.errors.largest(constraints.rows), model.W)


def _goal_disturbance(model: QuadraticModel) -> ConvexSet:
    """What the goal set is invariant under. That is nothing if its limits have all the margins."""
    return model.W if model.has_robust_goal else _point(np.zeros(model.W.dimension))


def _point(point: Array) -> Box:
    return Box(point, point)
