"""The margins of limits that may be broken for a share of the time, tuned in closed loop.

A bound on whole roll-outs is far too careful for those. So each such signal's margins get a factor,
which is tried on the same roll-outs until the share that they measure is just under the allowed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from scipy.special import ndtri

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.learning.method import Workers
from lmpc_dist.learning.risk import Estimate
from lmpc_dist.learning.validation import TimeShares
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.simulator import Simulator
from lmpc_dist.plant.constraints import SoftLimit
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.sampled_margins import SampledMargins
from lmpc_dist.text import percent

_TYPICAL_SCORE = 4.5  # standard deviations, that a factor of 1 stands for
_MOST_OF_ROOM = 0.95
_FEWEST_ROLLOUTS, _ROLLOUTS_PER_SHARE = 1000, 50
_RESERVE = 0.5  # of an interval's upper half, so that a fresh one ends below the allowed share too
_NEAR, _AIM = 0.92, 0.97  # of the allowed share
_MOST_TRIALS = 12


def rollouts_to_measure(model: AnyModel) -> int:
    """The roll-outs that give an interval well inside the least allowed share, or 0 with none."""
    needs = (math.ceil(_ROLLOUTS_PER_SHARE / limit.share) for limit in model.constraints.soft)
    return max((max(need, _FEWEST_ROLLOUTS) for need in needs), default=0)


def with_guessed_factors(model: AnyModel, margins: SampledMargins) -> SampledMargins:
    """The margins with the factors that would suit a normal signal at rest."""
    shares = np.array([limit.share for limit in model.constraints.soft])
    return with_factors(model, margins, -ndtri(shares) / _TYPICAL_SCORE)


def factors_of(model: AnyModel) -> Array:
    assert model.sampled is not None, "a share of the time needs sampled margins"
    return np.array([model.sampled.factors[limit.rows[0]] for limit in model.constraints.soft])


def with_factors(model: AnyModel, margins: SampledMargins, factors: Array) -> SampledMargins:
    """The margins with these factors, as far as they leave room."""
    by_row, bounds = np.ones(len(margins.factors)), model.constraints.at_samples[1]
    for limit, factor in zip(model.constraints.soft, factors, strict=True):
        largest = margins.untuned[:, limit.rows].max(axis=0).clip(min=tolerances.ZERO)
        most = _MOST_OF_ROOM * (bounds[limit.rows] / largest).min()
        by_row[limit.rows] = max(min(factor, most), 0)
    return replace(margins, factors=by_row)


def tuned(
    setup: IterationSetup,
    rebuilt: Callable[[IterationSetup, SampledMargins], IterationSetup],
    seed: int,
    workers: Workers,
) -> IterationSetup:
    """The setup with about the least margins that keep each share, with confidence."""
    model = setup.simulator.controller.model
    assert model.sampled is not None, "a share of the time needs sampled margins"
    searches, best = [_Search(limit) for limit in model.constraints.soft], None
    key, count = stream_key(seed, Purpose.TUNING, setup.iteration), rollouts_to_measure(model)
    for _ in range(_MOST_TRIALS):
        tried, shares = factors_of(setup.simulator.controller.model), TimeShares()
        job = partial(_measure, setup.validating().simulator, key)
        for table in workers.spread(setup.phase("tuning"), job, setup.blocks(count)):
            shares.add_table(table)
        estimates = shares.estimates()
        if all(map(_Search.is_kept, searches, estimates)):
            best = setup
        wanted = np.array([*map(_Search.next_factor, searches, tried, estimates)])
        margins = with_factors(model, model.sampled, wanted)
        if np.allclose(factors_of(replace(model, sampled=margins)), tried):
            break
        setup = workers.compute(rebuilt, setup, margins)
    if best is None:
        raise _refusal(searches, estimates)
    return best


@dataclass
class _Search:
    """The secant method for one limit, on the scale on which a normal signal's share is linear."""

    limit: SoftLimit
    last: tuple[float, float] | None = None  # a factor, and its distance from the aim

    def is_kept(self, share: Estimate) -> bool:
        return _cautious(share) <= self.limit.share

    def next_factor(self, factor: float, share: Estimate) -> float:
        """The same factor if it will do. Roll-outs that never break the limit say nothing of it."""
        allowed, cautious = self.limit.share, _cautious(share)
        if not share.value or _NEAR * allowed <= cautious <= allowed:
            return factor
        distance, slope = float(ndtri(cautious) - ndtri(_AIM * allowed)), _TYPICAL_SCORE
        if self.last is not None and self.last[0] != factor:
            measured = (self.last[1] - distance) / (factor - self.last[0])
            slope = max(measured, _TYPICAL_SCORE / 10)
        self.last = factor, distance
        return factor + distance / slope


def _cautious(share: Estimate) -> float:
    return min(share.high + _RESERVE * (share.high - share.value), 1 - tolerances.ZERO)


def _measure(simulator: Simulator, key: int, block: range) -> pa.Table:
    shares = TimeShares()
    for batch in simulator.batches(key, block):
        shares.add_rollouts(batch)
    return shares.to_table()


def _refusal(searches: list[_Search], estimates: list[Estimate]) -> InputError:
    limit, share = next(
        (it.limit, share)
        for it, share in zip(searches, estimates, strict=True)
        if not it.is_kept(share)
    )
    return InputError(
        f"constraints.share_of_time: no margins that fit were found to keep {limit.name!r} within "
        f"its limits for all but {percent(limit.share)} of the time. The last left it outside for "
        f"{percent(share.value)}. Allow {percent(min(_cautious(share) / _NEAR, 0.99))} or more, "
        "widen its limits, or weigh it more."
    )
