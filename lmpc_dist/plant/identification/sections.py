"""An identified model as the sections of a problem, in the user's units."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from lmpc_dist import activity
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.identification.experiment import SEARCH_VALUES
from lmpc_dist.plant.identification.noise import disturbance_and_noise
from lmpc_dist.plant.identification.predictor import Predictor
from lmpc_dist.plant.identification.result import Identification
from lmpc_dist.plant.logs.series import Series


def sections_of(result: Identification, logs: list[str]) -> dict[str, Any]:
    """The sections of a problem, as plain lists and numbers."""
    activity.working_on("parting the disturbance from the noise")
    plant, experiment, series = result.plant, result.found.experiment, result.series
    errors = result.found.model.covariance(experiment.fitted)
    fitted = replace(experiment, values=SEARCH_VALUES).fitted
    E, noise = disturbance_and_noise(plant, errors, fitted, experiment.held)
    inputs, outputs = slice(series.inputs), slice(series.inputs, None)
    rest = experiment.mean + experiment.spread * _rest(plant)
    places = 4 - np.floor(np.log10(experiment.spread)).astype(int)
    rest_shown = [round(float(it), int(count)) for it, count in zip(rest, places, strict=True)]
    held = [series.samples[it.start : it.stop] for it in experiment.held_rows]
    system = {
        "continuous": False,
        "sampling_time": series.period,
        "time_unit": series.time_unit,
        "input_names": series.names[inputs],
        "input_units": series.units[inputs] if any(series.units[inputs]) else None,
        "output_names": series.names[outputs],
        "output_units": series.units[outputs] if any(series.units[outputs]) else None,
        "operating_point": {"input": rest_shown[inputs], "output": rest_shown[outputs]},
        "input_delay": _digits(np.array(experiment.delays) * (series.period or 1), 12),
        "A": _digits(plant.A, 10),
        "B": _digits(plant.B / experiment.spread[inputs], 10),
        "C": _digits(plant.C * experiment.spread[outputs, None], 10),
        "E": _digits(E, 4),
        "identified": {
            "logs": logs,
            "held_back": [[int(it.start) + 1, int(it.stop)] for it in experiment.held_rows],
            "digest": Series.digest(held),
            "fit": result.fit.round(1).tolist(),
            **({"inputs_act_first": True} if series.is_shifted else {}),
        },
    }
    return {
        "system": {key: value for key, value in system.items() if value is not None},
        "disturbance": {"distribution": "normal", "std": 1},
        "measurement": {"std": _digits(noise * experiment.spread[outputs], 3)},
    }


def _rest(plant: Predictor) -> Array:
    """The scaled inputs and outputs of the steady state that is nearest to the logs' means."""
    n, inputs = plant.B.shape
    steady = np.hstack([np.eye(n) - plant.A, -plant.B])
    shown = np.eye(len(steady.T))[n:], np.pad(plant.C, ((0, 0), (0, inputs)))
    one = np.vstack(shown) @ np.linalg.lstsq(steady, plant.c)[0]
    one[inputs:] += plant.d
    others = np.vstack(shown) @ null_space(steady)
    return np.asarray(one - others @ np.linalg.lstsq(others, one)[0])


def _digits(values: Array, count: int) -> Any:
    return np.vectorize(lambda it: float(f"{it:.{count}g}"))(values).tolist()
