"""Whether a test moved the inputs enough, and what test to run if not."""

from collections.abc import Sequence

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.identification.experiment import SHORTEST_SPAN, Experiment
from lmpc_dist.plant.identification.subspace import Lagged
from lmpc_dist.plant.logs.series import Series

_LEAST_SAMPLES = 25  # for each signal
_LAGS = 4  # of the feedback laws, and of the ties between inputs, that are looked for
_LONG_PAST, _LEAST_NEWS = 60, 0.05  # lags, and the loss that an input's past must then save
_OWN_SHARE = 5e-3  # of an input's moves, that must be its own
_LEAST_SHARE = 0.005  # of an input's variation, in each part of the log
_THIRD_DIRECTION = 0.02  # a sine and a ramp have only two among their shifted copies
_FED_BACK = (
    "only follows the outputs, as under feedback at one set-point (or they follow it within a "
    "sample, and must be logged more often)"
)


def better_test(names: Sequence[str]) -> str:
    return (
        f"Step {' and '.join(map(repr, names))} up and down at least three times, at uneven "
        "intervals, far enough that the outputs move by ten times their noise, and wait for them "
        "to settle now and then. Under feedback, step the set-points."
    )


def checked_experiment(series: Series) -> Experiment:
    """Refuses logs that cannot tell the inputs' effects apart."""
    _require_variation(series)
    experiment, names = Experiment.of(series), series.names
    if experiment.shares.min() < _LEAST_SHARE:
        name = names[experiment.shares.argmin()]
        raise InputError(
            f"Too little excitation: the input {name!r} moves too seldom to fit a model to some "
            f"of its moves and test it on others. {better_test([name])}"
        )
    spans = experiment.fitted + experiment.held
    moves = Lagged.of([np.diff(span, axis=0) for span in spans], experiment.inputs, _LAGS)
    levels = experiment.lagged(_LONG_PAST)
    for entry, name in enumerate(names[: experiment.inputs]):
        faults = {
            "is a single sine or a ramp": _is_one_wave([span[:, entry] for span in spans]),
            "moves only together with the other inputs": _is_tied(moves, entry),
            _FED_BACK: _is_fed_back(moves, entry) and _news(levels, entry) < _LEAST_NEWS,
        }
        for fault in (fault for fault, applies in faults.items() if applies):
            raise InputError(
                f"Too little excitation: the input {name!r} {fault}, so its effect cannot be told. "
                f"{better_test([name])}"
            )
    return experiment


def _is_tied(moves: Lagged, entry: int) -> bool:
    others = moves.columns([it for it in range(moves.inputs) if it != entry], range(_LAGS + 1))
    return bool(moves.unexplained([entry], others) < _OWN_SHARE * moves.covariance[entry, entry])


def _is_fed_back(moves: Lagged, entry: int) -> bool:
    """Whether the outputs explain all that is new in an input."""
    past = moves.columns(range(moves.inputs), range(1, _LAGS + 1))
    read = np.append(past, moves.columns(moves.outputs, range(_LAGS + 1)))
    return bool(moves.unexplained([entry], read) < _OWN_SHARE * moves.unexplained([entry], past))


def _news(levels: Lagged, entry: int) -> float:
    """How much an input's past lowers the loss of a long regression, beyond what chance does."""
    lags = range(1, levels.lags + 1)
    every = levels.columns(range(levels.signals), lags)
    without = np.setdiff1d(every, levels.columns([entry], lags))
    gain = levels.loss(without) - levels.loss(every)
    return gain - len(lags) * len(levels.outputs) / (levels.count - len(every))


def _require_variation(series: Series) -> None:
    """Refuses logs that are too short, or in which a signal never changes."""
    rows = [it for it in series.stretches if len(it) >= 2 * SHORTEST_SPAN]
    count, needed = sum(map(len, rows)), _LEAST_SAMPLES * len(series.names)
    inputs = series.names[: series.inputs]
    if count < needed:
        raise InputError(
            f"Too few samples: the logs have {count} at a period of {series.shown_period}, in "
            f"unbroken stretches of {2 * SHORTEST_SPAN} or more. These signals need {needed}, so "
            f"log for longer or more often. {better_test(inputs)}"
        )
    varies = np.any([np.ptp(series.samples[it], axis=0) > 0 for it in rows], axis=0)
    for entry in np.flatnonzero(~varies):
        name = series.names[entry]
        if entry < series.inputs:
            raise InputError(
                f"The input {name!r} is constant, so its effect cannot be told. Leave it out, or "
                f"test it. {better_test([name])}"
            )
        raise InputError(
            f"The output {name!r} is constant. Leave it out, or check its sensor and make larger "
            f"moves. {better_test(inputs)}"
        )


def _is_one_wave(parts: Sequence[Array]) -> bool:
    signal = max(parts, key=lambda it: len(it) * it.var())
    lags = np.unique(np.geomspace(1, len(signal) / 4, 12).astype(int))
    copies = np.array([signal[lags[-1] - lag : -lag] for lag in lags])
    sizes = np.linalg.svd(copies - copies.mean(axis=1, keepdims=True), compute_uv=False)
    return bool(sizes[2] < _THIRD_DIRECTION * sizes[0])
