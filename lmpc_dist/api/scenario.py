"""A run's scenario in closed loop: a schedule of set-points, or else the way to the target."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from lmpc_dist import limits
from lmpc_dist.api.bases import choice_of
from lmpc_dist.api.variant import Variant
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.tables import names, numbered, to_matrix, to_table
from lmpc_dist.loop.distributions import ListedStarts
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.rollouts import Rollouts, trajectory_table
from lmpc_dist.loop.set_point_changes import ScheduledChanges
from lmpc_dist.loop.world import during
from lmpc_dist.plant.model import settling_steps
from lmpc_dist.plant.set_points import SetPoints
from lmpc_dist.problem.problem import Problem
from lmpc_dist.runtime.machine import single_threaded_blas

_LEFT = 1e-3  # of the cost of a move's first plan, when the limits have let go of it
_DOUBLINGS = 4  # of the time after the last change, for a move far beyond the range
_MOST_SETTLING = 2000  # steps, after the goal set is reached
_MOST_ROWS = 10_000_000
_HELD = 1e-3  # of a signal's range. A rest that is this near holds its set-point


def nearest_rests(set_points: SetPoints, given: Array) -> Array:
    """The tracked signals at the nearest safe rest to each set-point (m, r), as users see them."""
    signals = set_points.signals
    rests = set_points.nearest(signals.internal(given)) @ set_points.steady.T
    return signals.user(rests @ signals.rows.T + set_points.drift)


def is_out_of_reach(set_points: SetPoints, given: Array, rests: Array) -> Mask:
    """Which entries of these set-points their rests miss, shape (m, r)."""
    signals = set_points.signals
    widths = np.ptp(signals.range.bounds, axis=0)
    return np.asarray(np.abs(rests - given) > _HELD * np.where(widths, widths, 1) * signals.unit)


def scenario_table(
    path: Path, problem: Problem, iteration: int | None, settings: Mapping[str, Any]
) -> pa.Table:
    """The scenario's roll-outs under dotted `settings`. The run's simulator is not imported."""
    if problem.reference is None and "reference.schedule" in settings:
        raise InputError("This run has no set-points to schedule. Learn one with a [reference].")
    with single_threaded_blas():
        variant = Variant.of(path, iteration, {**_stand_ins(problem, settings), **settings})
        model = variant.setup.simulator.controller.model
        with during("scenario", variant.setup.iteration):
            batch = _until_settled(variant)
    table = trajectory_table(batch, model, len(batch.numbers))
    rests = {} if model.set_points is None else numbered("rest", _rests_in(table, model.set_points))
    times = table["step"].to_numpy() * float(problem.system.sampling_time or 1)
    more = to_table({**rests, "time": times})
    return pa.table([*table.columns, *more.columns], [*table.column_names, *more.column_names])


def _rests_in(trajectories: pa.Table, set_points: SetPoints) -> Array:
    """The `nearest_rests` of each row's r1.., or NaN where it has none."""
    given = to_matrix(trajectories, names("r", len(set_points.signals.names)))
    is_given, rests = ~np.isnan(given[:, 0]), np.full(given.shape, np.nan)
    distinct, positions = np.unique(given[is_given], axis=0, return_inverse=True)
    rests[is_given] = nearest_rests(set_points, distinct)[positions.ravel()]
    return rests


def _stand_ins(problem: Problem, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that do without the run's own functions, where those are not given again."""
    changes: dict[str, Any] = {}
    if "task.simulator" not in settings:
        changes |= {"task.simulator": None, "task.parameters": None}
    if "disturbance.sampler" not in settings:
        changes |= problem.disturbance.without_sampler
    return changes


def _until_settled(variant: Variant) -> Rollouts:
    """Roll-outs from the costliest start that go on until the last move has settled."""
    problem, setup = variant.problem, variant.setup
    simulator = replace(setup.simulator, starts=ListedStarts(setup.start[None]), plans=None)
    controller, settling = simulator.controller, settling_steps(simulator.controller.model)
    key = stream_key(problem.learning.seed, Purpose.LATER_VALIDATION, setup.iteration)
    if controller.model.set_points is None:
        if simulator.duration is None:
            held = max(simulator.settle_steps, min(3 * settling, _MOST_SETTLING))
            simulator = replace(simulator, settle_steps=held)
        return simulator.run(key, np.arange(setup.validation))
    changes = _changes(problem, controller.model.set_points)
    simulator, last = replace(simulator, changes=changes), int(changes.steps[-1])
    for doublings in range(_DOUBLINGS + 1):
        after = min((choice_of(controller).move_steps + 2 * settling) << doublings, limits.STEPS)
        rows = setup.validation * (last + after)
        limits.require_at_most("rollouts: rows of the scenario", rows, _MOST_ROWS, "Use fewer.")
        timed = replace(simulator, duration=last + after, max_steps=last + after)
        batch = timed.run(key, np.arange(setup.validation))
        if after == limits.STEPS or _has_arrived(batch, last, last + after - settling):
            break
    return batch


def _changes(problem: Problem, set_points: SetPoints) -> ScheduledChanges:
    """The schedule, or else one move, to half way between the range's centre and its far end."""
    if (schedule := problem.setting("reference.schedule")) is None:
        lower, upper = set_points.signals.range.bounds
        end = np.where(upper >= -lower, upper, lower)  # which a limit often keeps out of reach
        return ScheduledChanges(np.array([0]), ((lower + upper) / 4 + end / 2)[None])
    steps = np.array([problem.system.steps_in(row[0]) for row in schedule])
    return ScheduledChanges(steps, set_points.signals.internal(np.array(schedule)[:, 1:]))


def _has_arrived(batch: Rollouts, began: int, by: int) -> bool:
    """Whether the move that began at one step has ended by another, or no roll-out is left."""
    costs = [step.correction_costs for step in batch.steps[began:by]]
    least = np.array([it.min(initial=np.inf) for it in costs if it is not None])
    planned = least[np.isfinite(least)]
    return len(batch.steps) <= by or not len(planned) or planned.min() <= _LEFT * planned[0]
