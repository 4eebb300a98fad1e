"""The certificate's check of the margins behind sensors, by another way than they were found.

It sends a unit impulse of each disturbance and each error of a reading through the plant and the
loop's own estimator. All is linear, so a row at step k of a plan is off by a sum of one term for
each sample, earlier or later than the plan's start. The margin must cover the worst of each term.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.maximal_invariant import dying_steps
from lmpc_dist.geometry.sets import Box, ConvexSet
from lmpc_dist.loop.estimation import first_belief, updated
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.modes import mode_time
from lmpc_dist.plant.sensors import factors
from lmpc_dist.tube.margins import Margins, Rows


class _Cause(NamedTuple):
    """What unit impulses of w or of a reading's error do, from the sample that first shows them."""

    points: ConvexSet  # which weigh the impulses
    on_rows: Array  # (impulses, samples, rows)
    on_estimate: Array  # (impulses, samples, n)


def margin_excess(model: AnyModel, rows: Rows, margins: Margins) -> float:
    """The most by which a row can be further off than its margin. At most 0 if all are covered."""
    assert model.estimator is not None, "it has sensors"
    lasting, steps = model.estimator.forgetting @ model.A, margins.step.shape[1]
    ages = dying_steps(lasting, tolerances.DIED_AWAY / mode_time(lasting))
    matrices, sets = zip(*map(factors, [model.W, *model.estimator.sensors.errors]), strict=True)
    pairs, estimates = _responses(model, matrices[0], np.hstack(matrices[1:]), ages + steps)
    signals, ends = pairs @ rows.step.rows.T, np.cumsum([1, *(it.dimension for it in sets)])
    causes = [
        _Cause(points, signals[first:end] - signals[0], estimates[first:end] - estimates[0])
        for points, first, end in zip(sets, ends[:-1], ends[1:], strict=True)
        if not points.is_point
    ]

    later = np.zeros((2, *signals.shape[1:]))
    for cause in causes:
        later += _worst(cause.points, cause.on_rows)
    later = later.cumsum(axis=1) - later  # no plan has seen those of its own k steps
    planned, excess = model.errors.under_gain(rows.step.rows), -np.inf
    own_step = np.array([model.W.support(sign * rows.pushes) for sign in (-1, 1)])
    for step in range(steps):
        drift = signals[0, step] - planned @ estimates[0, 0]  # plans leave out W's centre
        needed = later[:, step] + own_step + np.outer([-1, 1], drift)
        for points, on_rows, on_estimate in causes:
            unplanned = on_rows[:, step : step + ages] - on_estimate[:, :ages] @ planned.T
            needed += np.ones(ages) @ _worst(points, unplanned)
        excess = max(excess, (needed - margins.step[:, step]).max(initial=-np.inf))
        planned = planned @ model.errors.closed_loop
    return float(excess)


def _responses(model: AnyModel, pushes: Array, errors: Array, samples: int) -> tuple[Array, Array]:
    """The true (z, u) and the estimate under u = K * estimate, each (impulses, samples, entries).

    The impulses are: none, the columns of `pushes` on the state, and of `errors` on the readings.
    """
    count = 1 + pushes.shape[1] + errors.shape[1]
    states, noise = np.zeros((count, model.n)), np.zeros((count, len(errors)))
    states[1 : 1 + pushes.shape[1]], noise[1 + pushes.shape[1] :] = pushes.T, errors.T
    # The loop is running, and a step before the impulse it knew that all was at 0.
    inputs = np.zeros((count, model.d))
    belief = first_belief(model, inputs, np.zeros((count, model.scaling.n)))
    belief = replace(belief, is_told=~belief.is_told).after(inputs)
    states += model.W.centre
    pairs, estimates = [], []
    for _ in range(samples):
        belief = updated(model, belief, states @ model.sensing.T + noise)
        inputs = belief.states @ model.K.T
        pairs.append(np.hstack([states, inputs]))
        estimates.append(belief.states)
        states, noise = states @ model.A.T + inputs @ model.B.T + model.W.centre, 0 * noise
        belief = belief.after(inputs)
    return np.stack(pairs, axis=1), np.stack(estimates, axis=1)


def _worst(points: ConvexSet, effects: Array) -> Array:
    """How far down and up a cause can move each row, shape (2, samples, rows).

    The `effects` (impulses, samples, rows) are weighted by a point of the set less its centre.
    """
    directions = effects.reshape(len(effects), -1)
    if isinstance(points, Box):
        heights = (points.upper - points.centre) @ np.abs(directions)
        return np.broadcast_to(heights.reshape(effects.shape[1:]), (2, *effects.shape[1:]))
    sides = [points.support(it.T) - points.centre @ it for it in (-directions, directions)]
    return np.reshape(sides, (2, *effects.shape[1:]))
