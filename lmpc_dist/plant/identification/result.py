"""An identified model with its fit, and the choice of its period and of its logs' timing."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.plant.identification.excitation import better_test, checked_experiment
from lmpc_dist.plant.identification.predictor import Predictor, states
from lmpc_dist.plant.identification.search import LONGEST_DELAY, Candidate, best_model
from lmpc_dist.plant.logs.series import Series

_LONGEST_HORIZON = 100  # of the fit, for a model that does not settle
_LEAST_FIT = 5  # percent
_LEAST_USE = 0.8  # of the variance that is missed with no inputs, the most that may be with them
_FACTORS = 5, 20, 100, 500, 2000  # on the logs' period, that are tried if it is far too short
_SLOW = 200  # steps, in which even the quickest output makes only 63% of its move
_GOOD_FIT, _CLEAR_GAIN, _SLIGHT_LOSS = 80, 10, 2  # percent
_PAST, _SIGNIFICANT = 10, 15  # lags of a regression, and twice the log-likelihood that a term gains
_FEWEST_ROWS = 150  # at a longer period


@dataclass(frozen=True)
class Identification:
    found: Candidate

    @property
    def series(self) -> Series:
        return self.found.experiment.series

    @cached_property
    def horizon(self) -> int | None:
        """The steps that the fit looks ahead, or None if the model can run on the inputs alone."""
        if self.found.settles:
            return None
        growth = math.log(max(self.found.model.radius, 1 + 1 / _LONGEST_HORIZON))
        return min(math.ceil(1 / growth), _LONGEST_HORIZON, self.found.longest // 4)

    def _missed(self, model: Predictor) -> Array:
        trials = [*self.found.experiment.trials.values()]
        misses = model.misses(trials, self.horizon or self.found.longest)
        return np.asarray(np.square(misses).mean(axis=0))

    @cached_property
    def fit(self) -> Array:
        """100 (1 - |y - model| / |y - mean|) on the held-back samples, for each output."""
        return np.asarray(100 * (1 - np.sqrt(self._missed(self.found.model))))

    @property
    def is_explained(self) -> Mask:
        """Whether each output is fitted better than by its mean, and than without the inputs."""
        model = self.found.model
        idle = self._missed(replace(model, B=0 * model.B))
        return (self.fit >= _LEAST_FIT) & (self._missed(model) < _LEAST_USE * idle)

    def simulated(self) -> Iterator[tuple[range, Array]]:
        """The rows that the fit is of, and the model's outputs there."""
        experiment, inputs = self.found.experiment, self.series.inputs
        for rows, trial in experiment.trials.items():
            y = self.found.model.simulated(trial, self.horizon or len(rows))
            yield rows, y * experiment.spread[inputs:] + experiment.mean[inputs:]

    @cached_property
    def plant(self) -> Predictor:
        """The scaled model that the controller gets."""
        return self.found.model.driven_part(self.found.experiment.fitted)

    @cached_property
    def step_responses(self) -> Array:
        """After a unit step of each input, shape (steps, outputs, inputs), until they settle."""
        plant, experiment = self.plant, self.found.experiment
        rate = -math.log(max(plant.radius, 0.7))
        steps = math.ceil(4 / rate) if rate > 1 / self.found.longest else self.horizon or 0
        steps += max(experiment.delays)
        u, y = np.split(experiment.spread, [self.series.inputs])
        is_on = np.arange(steps + 1)[:, None, None] >= np.array(experiment.delays)
        return np.asarray(y[:, None] * (plant.C @ states(plant.A, is_on * plant.B / u)))

    @property
    def is_slow(self) -> bool:
        """Whether a controller would need far too many steps at this period."""
        sizes = np.abs(self.step_responses * self.found.experiment.spread[: self.series.inputs])
        largest = sizes.max(axis=2)
        begins, rises = ((largest < it * largest.max(axis=0)).argmin(axis=0) for it in (0.1, 0.63))
        longest = max(begins.min(), *self.found.experiment.delays)
        return bool(rises.min() > _SLOW or longest > 0.9 * LONGEST_DELAY)

    @property
    def answers_at_once(self) -> bool:
        """Whether the outputs follow the inputs of their own row.

        Feedback ties the two together too, but against the direction of the plant's response.
        """
        experiment = replace(self.found.experiment, delays=(0,) * self.series.inputs)
        moments, inputs = experiment.lagged(_PAST), np.arange(self.series.inputs)
        past = moments.columns(range(moments.signals), range(1, moments.lags + 1))
        news = moments.unexplained(range(moments.signals), past)[inputs]
        direct = np.linalg.solve(news[:, inputs], news[:, moments.outputs]).T
        response = self.step_responses[-1] * experiment.spread[inputs]
        is_along = (direct * response / experiment.spread[moments.outputs, None]).sum() > 0
        gain = moments.count * (moments.loss(past) - moments.loss(np.append(past, inputs)))
        return bool(is_along and gain > _SIGNIFICANT * direct.size)


def identified(series: Series, order: int | None, may_coarsen: bool) -> Identification:
    """The best model. A period that is far too short for the plant is lengthened, if allowed."""
    best = Identification(best_model(checked_experiment(series), order))
    for factor in _FACTORS if may_coarsen and series.period else ():
        is_good = best.fit.min() >= _GOOD_FIT
        if (is_good and not best.is_slow) or len(series.samples) < factor * _FEWEST_ROWS:
            break
        with suppress(InputError):  # the means over a longer period may excite too little
            other = Identification(best_model(checked_experiment(series.coarser(factor)), order))
            gain = other.fit.min() - best.fit.min()
            if other.found.settles and gain > (-_SLIGHT_LOSS if best.is_slow else _CLEAR_GAIN):
                best = other
    if best.answers_at_once:
        with suppress(InputError):
            other = Identification(best_model(checked_experiment(best.series.shifted()), order))
            best = other if other.fit.min() > best.fit.min() else best
    if not best.is_explained.all():
        name = series.names[series.inputs + best.is_explained.argmin()]
        raise InputError(
            f"No model fits the output {name!r} better than its mean does, on the samples that "
            "were held back. Leave it out, add the input that drives it, cut any shutdown out of "
            "the logs, or make larger moves. "
            f"{better_test(series.names[: series.inputs])}"
        )
    return best
