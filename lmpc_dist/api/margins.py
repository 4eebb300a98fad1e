"""How much of each limit's room the disturbance, the noise and the delay take.

A share is a margin at its largest, over the limit's distance from the target. The margin is a sum
over the disturbance and the sensors' errors. A delay is no term of that sum, but lets the others
act for longer. So it is charged with what each takes beyond its part in the problem with no delay.

Sampled margins are no such sum, so they have only a total.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from lmpc_dist import tolerances
from lmpc_dist.claim.signals import named_limit
from lmpc_dist.errors import InputError, SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.maximal_invariant import dying_steps
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.prediction_errors import JointErrors
from lmpc_dist.problem.problem import Problem
from lmpc_dist.tube.model import bare_model, needed_room


def margin_table(problem: Problem, model: AnyModel) -> pd.DataFrame:
    """The table of `Run.margins`. `model` is the problem's, if only bare."""
    shares: dict[str, tuple[float, ...]] = {}
    if model.sampled is None:
        own = _parts(model)
        undelayed = _undelayed_parts(problem) if problem.has_delays else own
        for text, parts in own.items():
            disturbance, noise = np.minimum(parts, undelayed.get(text, parts))
            # A delay that cannot be told from the other two stays in them.
            delay = parts.sum() - (disturbance + noise) if text in undelayed else np.nan
            shares[text] = disturbance, noise, delay, parts.sum()
    else:
        for text, total in _by_limit(model, model.sampled.largest).items():
            shares[text] = np.nan, np.nan, np.nan, float(total)
    needed = _needed(model)
    table = pd.DataFrame(
        [(named_limit(text, problem.system), *it, needed[text]) for text, it in shares.items()],
        columns=["limit", "disturbance", "noise", "delay", "total", "needed"],
    )
    if model.sampled is not None:
        worst = _parts(twin) if (twin := worst_case_twin(problem, model)) else {}
        table["worst_case"] = [np.sum(worst.get(text, np.nan)) for text in shares]
    return table


def shares_by_step(model: AnyModel) -> dict[str, Array]:
    """The share of each limit that is kept free at each step of a plan, by the limit's text."""
    if model.sampled is not None:
        return _by_limit(model, model.sampled.by_step)
    steps = dying_steps(model.errors.closed_loop, tolerances.DIED_AWAY)
    return _by_limit(model, model.errors.margins(model.constraints.at_samples[0], steps))


def worst_case_twin(problem: Problem, model: AnyModel) -> AnyModel | None:
    """The model under worst-case margins, if its own are sampled and all its errors have bounds."""
    if model.sampled is None or not problem.has_bounded_errors or problem.disturbance.learn:
        return None
    return replace(model, sampled=None)


def _by_limit(model: AnyModel, margins: Array) -> dict[str, Array]:
    """Margins (..., rows) as shares of each limit that has any room. A pinned input's has none."""
    return {
        limit.text: margins[..., row] / limit.bound
        for row, limit in enumerate(model.constraints.limits)
        if limit.bound > tolerances.NEGLIGIBLE
    }


def _parts(model: AnyModel) -> dict[str, Array]:
    """The disturbance's and the noise's share in each limit's largest margin."""
    errors, rows = model.errors, model.constraints.at_samples[0]
    if isinstance(errors, JointErrors):
        margins = errors.margins(rows, errors.steps)
        peaks = margins.argmax(axis=0), np.arange(len(rows))
        totals = margins[peaks]
        noises = errors.only(*errors.sources[1:]).margins(rows, errors.steps)[peaks]
    else:
        totals, noises = errors.largest(rows), np.zeros(len(rows))
    return _by_limit(model, np.array([totals - noises, noises]))


def _needed(model: AnyModel) -> dict[str, float]:
    """The most of each limit that a first plan from rest needs, between the samples too."""
    constraints = model.constraints
    bounds = np.maximum(constraints.under_gain(model.K)[1], tolerances.NEGLIGIBLE)
    at_samples, between = np.split(needed_room(model) / bounds, [len(constraints.limits)])
    np.maximum.at(at_samples, constraints.inner.limits, between)
    return {limit.text: it for limit, it in zip(constraints.limits, at_samples, strict=True)}


def _undelayed_parts(problem: Problem) -> dict[str, Array]:
    """The `_parts` with no delay between an input and a reading, or none if that has no model."""
    if problem.disturbance.learn:  # a learned W is of the delayed plant
        return {}
    system, sensors = problem.system, problem.measurement
    transfer = system.transfer and [
        [entry.model_copy(update={"delay": None}) for entry in row] for row in system.transfer
    ]
    sections = {
        "system": system.model_copy(update={"input_delay": None, "transfer": transfer}),
        "measurement": sensors and sensors.model_copy(update={"delay": None}),
    }
    try:
        return _parts(bare_model(problem.model_copy(update=sections)))
    except (InputError, SolverError):  # as where only their delays tell two inputs apart
        return {}
