"""The first step of the loop: the state, as far as the readings and the past inputs tell it.

Without sensors a reading is the plant's own state, and only past inputs are added to it. With them
the state is estimated. Either way a missed sample is bridged by the model's prediction.
"""

from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask, add_product, max_affine, take, times
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.sensors import Estimator


@dataclass(frozen=True, kw_only=True)
class Belief:
    """What the loop makes of m plants, in internal units."""

    states: Array  # NaN until it has been told a state or has had a reading
    inputs: Array  # the last that it gave, or those that were in force before its first step
    bias: Array  # (m, r): how far the tracked signals rest from where the model has them
    is_told: Mask  # where the first state was given. Else the plant was taken to be at rest
    steps: int = 0  # that it has given an input for
    # Of the last sample.
    readings: Array
    surprises: Array  # by how much it was not as the margins expect, or the input not the loop's
    is_unexplained: Mask  # where sensors read what W and the noise cannot have led to

    @property
    def begins_told(self) -> Mask:
        """Where the coming step is the first, and its state was given."""
        return self.is_told & (not self.steps)

    def take(self, plants: Indices | slice) -> "Belief":
        return Belief(
            states=take(self.states, plants),
            inputs=take(self.inputs, plants),
            bias=self.bias[plants],
            is_told=self.is_told[plants],
            steps=self.steps,
            readings=self.readings[plants],
            surprises=self.surprises[plants],
            is_unexplained=self.is_unexplained[plants],
        )

    def after(self, inputs: Array) -> "Belief":
        return replace(self, inputs=inputs, steps=self.steps + 1)


def first_belief(model: AnyModel, inputs: Array, states: Array) -> Belief:
    """The belief of plants under `inputs` (m, d). Their own `states` x are NaN if not known."""
    count, set_points = len(inputs), model.set_points
    return Belief(
        states=model.scaling.layout.held(states, inputs),
        inputs=inputs,
        bias=np.zeros((count, 0 if set_points is None else len(set_points.signals.names))),
        is_told=~is_missing(states),
        readings=np.zeros((count, 0)),
        surprises=np.zeros(count),
        is_unexplained=np.zeros(count, dtype=bool),
    )


def updated(
    model: AnyModel, belief: Belief, readings: Array, applied: Array | None = None
) -> Belief:
    """The belief after a sample. `applied` is what acted since the last, if that is known."""
    inputs, missed = belief.inputs if applied is None else applied, is_missing(readings)
    # A state that has overflowed is begun anew, as the first is.
    is_new = is_missing(belief.states) if belief.steps else np.ones(len(inputs), dtype=bool)
    prior = model.dynamics.advance(belief.states, inputs, model.W.centre)
    if is_new.any():
        prior[is_new] = _first_prior(model, belief, readings, inputs, missed)[is_new]
    overrides = None if applied is None else applied - belief.inputs
    is_unexplained = belief.is_unexplained
    if model.estimator is None:
        states, innovations, surprises = _measured(model, prior, readings, missed, overrides)
        if is_new.any():
            loads = _steady_load(model, states[is_new], inputs[is_new])
            innovations[is_new] = loads * ~belief.begins_told[is_new, None]
    else:
        usable = _usable(model.estimator, belief, readings, prior, missed)
        states, innovations, surprises = _estimated(model, prior, usable)
        is_unexplained = surprises > tolerances.VIOLATION
        if overrides is not None:
            surprises = np.maximum(surprises, np.abs(overrides).max(axis=1))
    if model.plausible is not None and len(model.plausible.h):
        surprises = np.maximum(surprises, max_affine(model.plausible.H, -model.plausible.h, states))
    bias = belief.bias
    if model.set_points is not None and (removal := model.set_points.offset_removal) is not None:
        offsets = times(removal.gain, innovations)
        bias = bias + removal.rate * (offsets - bias)
        if is_new.any() or missed.any():
            bias = np.where(missed[:, None], belief.bias, np.where(is_new[:, None], offsets, bias))
    return replace(
        belief,
        states=states,
        inputs=inputs,
        bias=bias,
        readings=readings,
        surprises=surprises,
        is_unexplained=is_unexplained,
    )


def is_missing(rows: Array) -> Mask:
    """Which rows hold a NaN, or a number too large to be a measurement."""
    return np.asarray(~(np.abs(rows).max(axis=1, initial=0) < tolerances.LARGEST_ARGUMENT))


def _first_prior(
    model: AnyModel, belief: Belief, readings: Array, inputs: Array, missed: Mask
) -> Array:
    """The states before the first reading. A plant whose state was not told is at rest."""
    held = model.scaling.layout.held(belief.states, inputs)
    if model.estimator is None:
        return held
    steady = np.hstack([readings, inputs @ model.B.T + model.W.centre])
    resting = steady @ model.estimator.resting_prior(model.dynamics).T
    untold = np.where(missed[:, None], belief.states, resting)
    return np.where(belief.begins_told[:, None], held, untold)


def _measured(
    model: AnyModel, prior: Array, readings: Array, missed: Mask, overrides: Array | None
) -> tuple[Array, Array, Array]:
    """The states, innovations and surprises, where x itself is read."""
    n, states = model.scaling.n, prior.copy(order="F")
    states[:, :n] = np.where(missed[:, None], prior[:, :n], readings) if missed.any() else readings
    innovations, (H, h) = states - prior, model.innovation_bounds
    # Another input does no harm to a plan if W can stand for it.
    strayed = innovations if overrides is None else innovations + overrides @ model.B.T
    return states, innovations[:, :n], max_affine(H, H @ model.W.centre - h, strayed)


def _steady_load(model: AnyModel, states: Array, inputs: Array) -> Array:
    """The innovations that would hold these states still, or 0 where no w in W does."""
    loads, (H, h) = states - states @ model.A.T - inputs @ model.B.T, model.innovation_bounds
    is_steady = max_affine(H, -h, loads) <= tolerances.VIOLATION
    return np.where(is_steady[:, None], loads - model.W.centre, 0)[:, : model.scaling.n]


def _usable(
    estimator: Estimator, belief: Belief, readings: Array, prior: Array, missed: Mask
) -> Array:
    """The readings, with what the model expects in place of those that say nothing of the state."""
    lags = estimator.sensors.lags
    if belief.steps < lags.max():  # a state that was told has 0 for the readings on their way
        readings = np.where(belief.is_told[:, None] & (belief.steps < lags), 0, readings)
    unused = missed | belief.begins_told
    if not unused.any():
        return readings
    return np.where(unused[:, None], prior @ estimator.sensors.C.T, readings)


def _estimated(model: AnyModel, prior: Array, readings: Array) -> tuple[Array, Array, Array]:
    """The states, innovations and surprises, where sensors are read."""
    assert model.estimator is not None, "it has sensors"
    C, (H, h) = model.estimator.sensors.C, model.innovation_bounds
    innovations = add_product(readings, -C, prior)
    surprises = max_affine(H, H @ C @ model.W.centre - h, innovations)
    return add_product(prior, model.estimator.L, innovations), innovations, surprises
