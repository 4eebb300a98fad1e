"""Margins from the largest windows that a simulator or logs have shown. They are estimates.

There a window depends on the controller, so no bound carries over from one to the next.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import Tables, packed, unpacked
from lmpc_dist.learning.iteration import IterationSetup
from lmpc_dist.learning.method import Reduction, Workers
from lmpc_dist.loop.rollouts import Rollouts
from lmpc_dist.loop.tally import LearningTally
from lmpc_dist.loop.windows import LEAST_WIDTH, Windows, closed_loop_paths
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.sampled_margins import WIDENING, SampledMargins
from lmpc_dist.tube.sampling.scores import SURPRISE


def estimated_margins(
    model: AnyModel, extremes: Array, least: SampledMargins | None = None
) -> SampledMargins:
    """The margins of these `extremes`, which are widths at the `Windows.lags`."""
    windows = Windows.of(model)
    found = windows.as_margins(windows.at_every_lag(WIDENING * extremes + LEAST_WIDTH))
    found = replace(found, innovations=SURPRISE * found.innovations)
    if least is None:
        return found
    own = least.innovations if least.innovations.size else _worst_innovations(model)
    return replace(
        found,
        untuned=np.maximum(found.untuned, least.untuned),
        overestimates=np.maximum(found.overestimates, least.overestimates),
        innovations=np.maximum(found.innovations, own),
        rollouts=least.rollouts,
    )


def _worst_innovations(model: AnyModel) -> Array:
    if model.estimator is None:
        return np.asarray(np.abs(model.W.bounds - model.W.centre)[:, : model.scaling.n])
    return model.errors.innovation_bounds[1].reshape(2, -1)[::-1]


def gather_extremes(setup: IterationSetup, workers: Workers) -> tuple[LearningTally, Array]:
    """The learning roll-outs, and their largest windows."""
    extremes = np.zeros(())

    def merge(tables: Tables) -> None:
        nonlocal extremes
        extremes = np.maximum(extremes, unpacked(tables["windows"])["extremes"])

    reduce = partial(_reduce, setup.simulator.controller.model)
    tally = workers.roll_out(setup, Reduction(reduce, merge))
    return tally, extremes


def _reduce(model: AnyModel, batches: Iterable[Rollouts]) -> Tables:
    windows = Windows.of(model)
    extremes = np.zeros((2, len(windows.lags), windows.signals))
    for batch in batches:
        for paths in closed_loop_paths(model, windows, batch):
            extremes = np.maximum(extremes, windows.summary(paths)[:2])
    return {"windows": packed({"extremes": extremes})}
