"""The tables of templates/estimate.c.jinja, and how far rounding can move the estimate."""

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.solver import Tables, set_rows
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Box
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.prediction_errors import JointErrors, Source


def estimation_tables(model: AnyModel) -> Tables:
    """What any controller needs to know its state, and the offset of any set-points."""
    (origin, unit), estimator, set_points = model.reading_scale, model.estimator, model.set_points
    tables: Tables = {"reading_origin": origin, "reading_unit": unit}
    tables |= {"A": model.A, "B": model.B, "disturbance_centre": model.W.centre}
    if model.n > model.scaling.n:
        tables["past_inputs"] = model.scaling.layout.past_inputs
    if set_points is not None and set_points.offset_removal is not None:
        tables["bias_gain"] = set_points.offset_removal.gain
    if estimator is None:
        return tables
    on_reading, on_push = np.split(estimator.resting_prior(model.dynamics), [len(unit)], axis=1)
    tables |= state_tables(model) | {
        "sensing": model.sensing,
        "estimator_gain": estimator.L,
        "resting_reading": on_reading,
        "resting_input": on_push @ model.B,
        "resting_drift": on_push @ model.W.centre,
    }
    if model.has_blind_start:
        tables["sensor_lags"] = estimator.sensors.lags.astype(float)
    return tables


def state_tables(model: AnyModel) -> Tables:
    """The origin and the unit of a state that is told, if users know of any."""
    scaling = model.scaling
    if scaling.layout.hides_states:
        return {}
    return {"state_origin": scaling.target.state, "state_unit": scaling.state[: scaling.n]}


def expectation_tables(model: AnyModel, precision: Precision) -> Tables:
    """The bounds beyond which a sample voids a stored plan."""
    tables = _signs_of_passed_margins(model)
    if model.estimator is None:
        return {"disturbance": _disturbance_rows(model, precision), **tables}
    H, h = model.innovation_bounds
    upper, below = np.split(h - H @ model.sensing @ model.W.centre + tolerances.VIOLATION, 2)
    terms = _unit_errors(model).innovation_bounds[1]
    return {
        "innovation_lower": -below,
        "innovation_upper": upper,
        "innovation_terms": terms[: len(upper)],
        **tables,
    }


def _signs_of_passed_margins(model: AnyModel) -> Tables:
    """The limits that a stored plan is seen to break if sampled margins have been passed."""
    if model.plausible is None:
        return {}
    (H, h), scaling, tables = model.plausible.rows, model.scaling, Tables()
    if len(h):
        terms = np.abs(H) @ (1 + np.abs(scaling.origin / scaling.state))
        if model.estimator is not None:
            terms += _unit_errors(model).margins(np.pad(H, ((0, 0), (0, model.d))), 0)[0]
        tables["plausible"] = set_rows(H, h + tolerances.VIOLATION)
        tables["plausible_terms"] = terms.max(keepdims=True)
    # The clipping sees to rates. An estimate may pass an output's limit that the plant keeps.
    rate, mixed = model.constraints.rate, np.column_stack(model.constraints.hard[1].rows)
    outputs = len(mixed) - (0 if rate is None else len(rate.rows[1]))
    if model.estimator is None and outputs:
        tables["direct_limits"] = mixed[:outputs]
    return tables


def _unit_errors(model: AnyModel) -> JointErrors:
    return rounding_errors(model, 1, np.ones(model.n), np.ones(model.d))


def rounding_errors(model: AnyModel, share: float, states: Array, inputs: Array) -> JointErrors:
    """The errors behind sensors, if states and inputs of these sizes are rounded by this share.

    A reading and an input are rounded in the user's coordinates, so their origins count too.
    """
    errors, scaling, (origin, unit) = model.errors, model.scaling, model.reading_scale
    assert isinstance(errors, JointErrors), "it has sensors"
    estimator, states = errors.estimator, share * states
    inputs = share * (inputs + np.abs(scaling.target.input / scaling.input))
    readings = np.abs(model.sensing) @ states + share * np.abs(origin / unit)
    estimates = np.abs(model.A) @ states + np.abs(model.B) @ inputs
    return errors.only(
        Source.of_reading(estimator, np.eye(len(unit)), Box(-readings, readings)),
        Source.of_plant(estimator, np.eye(model.n), Box(-estimates, estimates)),
        Source.of_estimate(estimator, Box(-states, states)),
        Source.of_input(model.B, estimator, Box(-inputs, inputs)),
    )


def _disturbance_rows(model: AnyModel, precision: Precision) -> Array:
    """The rows that bound an innovation, widened for the rounding of the target's own size.

    Their set is often flat, so any rounding leaves it. Each row is scaled so that a state and an
    input of size 1 add as much again as `precision.prediction`, which the C allows for at run time.
    """
    (H, h), scaling = model.innovation_bounds, model.scaling
    origins = np.append(scaling.origin / scaling.state, scaling.target.input / scaling.input)
    terms = np.abs(np.hstack([model.A, model.B])) + np.eye(model.n, len(origins))
    weights = np.abs(H) @ terms
    h = h - H @ model.W.centre + tolerances.VIOLATION
    h = h + precision.prediction * weights @ np.abs(origins)
    sizes = weights.sum(axis=1).clip(min=tolerances.ZERO)
    return set_rows(H / sizes[:, None], h / sizes)
