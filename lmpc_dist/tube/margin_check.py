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
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.loop.estimation import first_belief, updated
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.modes import mode_time
from lmpc_dist.plant.sensors import factors
from lmpc_dist.tube.margins import Margins, Rows


class _Responses(NamedTuple):
    """Under u = K * estimate, from the sample that first shows an impulse. The first is of none."""

    pairs: Array  # (samples, impulses, n + d): the true state and the input
    estimates: Array  # (samples, impulses, n)


def margin_excess(model: AnyModel, rows: Rows, margins: Margins) -> float:
    """The most by which a row can be further off than its margin. At most 0 if all are covered."""
    assert model.estimator is not None, "it has sensors"
    lasting, steps = model.estimator.forgetting @ model.A, margins.step.shape[1]
    ages = dying_steps(lasting, tolerances.DIED_AWAY / mode_time(lasting))
    matrices, sets = zip(*map(factors, [model.W, *model.estimator.sensors.errors]), strict=True)
    pairs, estimates = _responses(model, matrices[0], np.hstack(matrices[1:]), ages + steps)
    signals = pairs @ rows.step.rows.T
    undisturbed, signals = signals[:, 0], signals[:, 1:] - signals[:, :1]
    starts = estimates[:ages, 1:] - estimates[:ages, :1]

    later, planned, excess = _worst(sets, signals), model.errors.under_gain(rows.step.rows), -np.inf
    later = later.cumsum(axis=0) - later  # no plan has seen those of its own k steps
    own_step = np.array([model.W.support(sign * rows.pushes) for sign in (-1, 1)])
    for step in range(steps):
        earlier = _worst(sets, signals[step : step + ages] - starts @ planned.T).sum(axis=0)
        drift = undisturbed[step] - planned @ estimates[0, 0]  # plans leave out W's centre
        needed = earlier + later[step] + own_step + np.outer([-1, 1], drift)
        excess = max(excess, (needed - margins.step[:, step]).max(initial=-np.inf))
        planned = planned @ model.errors.closed_loop
    return float(excess)


def _responses(model: AnyModel, pushes: Array, errors: Array, samples: int) -> _Responses:
    """The responses to the columns of `pushes` on the state, and of `errors` on the readings."""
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
    return _Responses(np.array(pairs), np.array(estimates))


def _worst(sets: tuple[ConvexSet, ...], effects: Array) -> Array:
    """How far down and up each sample's impulses (samples, impulses, rows) can move each row."""
    samples, _, rows = effects.shape
    total = np.zeros((2, samples * rows))
    parts = np.split(effects, np.cumsum([it.dimension for it in sets[:-1]]), axis=1)
    for points, part in zip(sets, parts, strict=True):
        directions = part.transpose(0, 2, 1).reshape(-1, points.dimension)
        for side, sign in enumerate((-1, 1)):
            total[side] += points.support(sign * directions) - sign * directions @ points.centre
    return total.reshape(2, samples, rows).transpose(1, 0, 2)
