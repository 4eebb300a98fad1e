"""Margins from R roll-outs of the linear model's errors, with a bound on their risk.

One batch gives the *shape*: the root mean square of each signal's windows at each lag. A second
gives each roll-out a *score*: its largest window over the shape. The margins are the shape times
the (j + 1)th largest score. Scores are independent and alike, so the chance of a higher one is at
most Beta(j + 1, R - j) distributed, whatever the noise.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.tables import packed, to_table, unpacked
from lmpc_dist.learning import risk
from lmpc_dist.learning.blocks import block_size, blocks
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.windows import LEAST_WIDTH, Paths, Windows, hard_widths
from lmpc_dist.plant.model import AnyModel, settling_steps, time_constant
from lmpc_dist.plant.prediction_errors import JointErrors
from lmpc_dist.plant.sampled_margins import SampledMargins
from lmpc_dist.problem.problem import Problem
from lmpc_dist.tube.sampling.errors import ErrorModel

# Runs a job on blocks of roll-outs, in a phase of some name, and gives the results in order.
Spread: TypeAlias = Callable[[str, Callable[[range], pa.Table], list[range]], Iterator[pa.Table]]

SURPRISE = 1.5  # times as far as a window, an innovation may stray before it drops a plan
_SHAPE_SHARE, _FEWEST_FOR_SHAPE, _MOST_FOR_SHAPE = 20, 128, 4000
_FIRST_ORIGINS = 0, 1, 2, 4, 8, 16, 32, 64
# The windows of one origin have one chance to be large, where those of all have hundreds.
_SINGLE_ORIGIN = 0.75
_BLOCK_FACTOR = 10
_FIRST_BATCH, _LARGEST_BATCH = 64, 512
# Products that take about a second, and the fewest roll-outs of a trial however long they take.
_AT_ONCE, _FEWEST_FOR_TRIAL = 3e9, 16
_LEAST_LAGS = 20  # that drawing and simulating cost as much as
_SPAN = 4  # settling times, where roll-outs have no duration


@dataclass(frozen=True)
class Sampling:
    """The margins of one problem on its linear model."""

    problem: Problem
    model: AnyModel

    @property
    def samples(self) -> int:
        problem, duration = self.problem, self.problem.task.duration
        if duration is None:  # then the margins are only a simulator's first guess
            return _SPAN * settling_steps(self.model)
        return max(problem.system.steps_in(duration), 1) + 1

    @property
    def rollouts(self) -> int:
        """R, which is raised if it is too few for the risk."""
        learning = self.problem.learning
        return max(learning.rollouts, risk.scores_to_show(learning.risk) if learning.risk else 0)

    def quick_margins(self) -> SampledMargins:
        """The margins if they take only a moment, or else those of fewer roll-outs."""
        lags = max(time_constant(self.model), _LEAST_LAGS)
        products = self.samples * lags * Windows.of(self.model).signals * self.model.n
        count = min(self.rollouts, max(int(_AT_ONCE / products), _FEWEST_FOR_TRIAL))
        return self.margins(lambda _, job, parts: map(job, parts), count)

    def margins(self, spread: Spread, count: int) -> SampledMargins:
        """The margins of `count` roll-outs."""
        model, learning = self.model, self.problem.learning
        errors = ErrorModel.of(model, self.problem)
        windows = errors.windows
        shape_key, score_key = (
            stream_key(learning.seed, it, 0) for it in (Purpose.SHAPE, Purpose.SCORES)
        )
        shape = windows.as_margins(self._shape(spread, errors, shape_key, count))
        innovations = (
            shape.innovations[:, :0]
            if self.problem.has_bounded_errors
            else SURPRISE * shape.innovations
        )
        shape = replace(shape, innovations=innovations)
        widths = hard_widths(model, windows, shape)

        passing = risk.scores_above(count, learning.risk) if learning.risk else 0
        job = partial(_largest_scores, errors, score_key, self.samples, widths, passing + 1)
        largest = np.zeros(0)
        for table in spread("margins", job, _blocks(count)):
            largest = _largest(np.append(largest, table["score"].to_numpy()), passing + 1)
        bound = risk.score_bound(passing, count)
        scaled = replace(shape.scaled(largest[0]), rollouts=count, risk_bound=bound)
        return self._within_worst_case(self._with_quantisers(scaled))

    def _shape(self, spread: Spread, errors: ErrorModel, key: int, rollouts: int) -> Array:
        """The shape as widths. Switching on may make the first windows wider than all later."""
        windows, lags = errors.windows, errors.windows.lags
        count = min(max(rollouts // _SHAPE_SHARE, _FEWEST_FOR_SHAPE), _MOST_FOR_SHAPE)
        if rollouts < self.rollouts:  # it is only a trial
            count = min(count, rollouts)
        samples = max(self.samples, 2 * lags[-1], lags[-1] + _FIRST_ORIGINS[-1] + 1)
        job = partial(_sums_of_squares, errors, key, int(samples))
        sums = [unpacked(table) for table in spread("the margins' shape", job, _blocks(count))]
        overall = sum(block["all"] for block in sums) / (samples - lags[:, None])
        first = _SINGLE_ORIGIN**2 * np.sum([block["first"] for block in sums], 0).max(axis=(0, 1))
        shape = np.sqrt(np.maximum(overall, first) / count).clip(min=LEAST_WIDTH)
        return windows.at_every_lag(np.array([shape, shape]))

    def _with_quantisers(self, margins: SampledMargins) -> SampledMargins:
        """A quantiser's error depends on the state, so it is allowed for at its worst."""
        errors = self.model.errors
        if not isinstance(errors, JointErrors) or not errors.estimator.sensors.resolution.any():
            return margins
        rounding = errors.only(errors.sources[-1])
        added = rounding.margins(self.model.constraints.rows, len(margins.untuned) - 1)
        surprises = rounding.innovation_bounds[1][: margins.innovations.shape[1]]
        return replace(
            margins,
            untuned=margins.untuned + added,
            overestimates=margins.overestimates + added[0],
            innovations=margins.innovations + surprises,
        )

    def _within_worst_case(self, margins: SampledMargins) -> SampledMargins:
        if not self.problem.has_bounded_errors:
            return margins
        model, constraints = self.model, self.model.constraints
        worst = model.errors.margins(constraints.rows, len(margins.untuned) - 1)
        worst = constraints.with_pushes(worst, model.W)
        return replace(margins, untuned=np.minimum(margins.untuned, worst))


def _blocks(count: int) -> list[range]:
    return list(blocks(count, block_size(count, _BLOCK_FACTOR)))


def _batches(block: range, windows: Windows, samples: int) -> Iterator[Indices]:
    """A block's roll-outs. The first batch is small, as its scores let later ones skip windows."""
    most = min(windows.fitting(samples), _LARGEST_BATCH)
    cuts = range(min(_FIRST_BATCH, most), len(block), most)
    return iter(np.split(np.arange(block.start, block.stop), cuts))


def _sums_of_squares(errors: ErrorModel, key: int, samples: int, block: range) -> pa.Table:
    """A worker's moments: of all windows, and of those from each of the first origins."""
    windows = errors.windows
    overall = np.zeros((len(windows.lags), windows.signals))
    first = np.zeros((2, len(_FIRST_ORIGINS), *overall.shape))  # at rest, and told
    for rollouts in _batches(block, windows, samples):
        for way, paths in enumerate(errors.paths(key, rollouts, samples)):
            first[way] += [_squares_from(origin, windows, paths) for origin in _FIRST_ORIGINS]
            if not way:
                overall += windows.summary(paths)[2]
    return packed({"all": overall, "first": first})


def _squares_from(origin: int, windows: Windows, paths: Paths) -> Array:
    ends = paths.values[:, : windows.signals, origin + windows.lags].T
    foretold = windows.carried[windows.lags] @ paths.values[:, windows.signals :, origin].T
    return np.asarray(np.square(ends - foretold).sum(axis=2))


def _largest_scores(
    errors: ErrorModel, key: int, samples: int, shape: Array, count: int, block: range
) -> pa.Table:
    """A worker's `count` largest scores. Of any other it finds only that it is not among them."""
    largest = np.zeros(count)
    for rollouts in _batches(block, errors.windows, samples):
        scores = np.full(len(rollouts), largest[0])
        for way, paths in enumerate(errors.paths(key, rollouts, samples)):
            scores = errors.windows.scores(paths, shape, scores, errors.forgetting if way else None)
        largest = _largest(np.append(largest, scores[scores > largest[0]]), count)
    return to_table({"score": largest})


def _largest(scores: Array, count: int) -> Array:
    return np.sort(scores)[-count:]
