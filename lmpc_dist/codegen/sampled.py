"""What the checks add for sampled margins, which a right controller's errors may pass.

A broken limit or a lost plan counts against the C unless the windows of that very roll-out had
passed the margins by then. And since plans are seldom followed or dropped under the problem's own
w, further roll-outs strain the margins on purpose.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.plant import HELD_FOR, Plant, Samples, groups, taken
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.sets import Box, ConvexSet
from lmpc_dist.loop.distributions import Distribution, at_corners
from lmpc_dist.loop.windows import Gauge, Paths, Windows, hard_widths
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.sensors import factors

_STRAINED_STEPS = 24
# An entry of an innovation is this share of its bound. One in twelve is beyond it.
_CHANCES, _SHARES = (0, 1 / 2, 11 / 12, 1), (0.2, 0.8, 1, 1.2)
_STEADY = 0.95  # the share in every other roll-out, which so keeps its plan where the QP has none


@dataclass(frozen=True, kw_only=True)
class StrainedPlant(Plant):
    """A plant whose innovations lie near the corners of their bounds, on either side.

    It needs no w, so it also tests margins that came from a simulator, a sampler or logs.
    """

    @classmethod
    def like(cls, plant: Plant) -> "StrainedPlant":
        return cls(loop=plant.loop, world=plant.world, key=plant.key, max_steps=_STRAINED_STEPS)

    @cached_property
    def _corners(self) -> tuple[Array, Distribution, Array]:
        """An innovation at its bounds is this matrix times a draw, less this centre."""
        model, given = self.model, self.model.sampled
        if model.estimator is None and not (given and given.innovations.size):
            matrix, source = factors(model.W)
            return model.sensing @ matrix, at_corners(source), source.centre
        (H, h), p = model.innovation_bounds, len(model.sensing)
        expected = model.W.centre if model.estimator is None else model.sensing @ model.W.centre
        upper, below = np.split(h - H @ expected, 2)
        bounds: ConvexSet = Box(-below[:p], upper[:p])
        return np.eye(p), at_corners(bounds), np.zeros(p)

    def _moved(
        self, now: Samples, inputs: Array, time: int, is_kicked: Mask, thrown: Array
    ) -> tuple[Array, Array]:
        model, (matrix, corners, centre) = self.model, self._corners
        drawn = np.empty((len(inputs), len(centre)))
        for own, held in groups(now.rollouts, HELD_FOR):
            drawn[own] = corners.draw(self.key, now.rollouts[own], time // held) - centre
        chances = np.random.default_rng([self.key, time]).random(drawn.shape)
        shares = np.where(now.rollouts[:, None] % 2, _STEADY, np.interp(chances, _CHANCES, _SHARES))
        innovations = (shares * drawn) @ matrix.T
        prior = model.dynamics.advance(now.estimates, inputs, model.W.centre)
        return prior + innovations @ model.correction.T, prior @ model.sensing.T + innovations


def excused(model: AnyModel, samples: Samples, is_faulty: Mask, count: int) -> Mask:
    """Which of `count` roll-outs had passed the margins by their first faulty step."""
    found, faulty = np.zeros(count, dtype=bool), np.unique(samples.rollouts[is_faulty])
    if model.sampled is None or not len(faulty):
        return found
    # The checks look only at the samples, so a row between them excuses nothing.
    at_samples = np.arange(len(model.constraints.rows)) < len(model.constraints.limits)
    margins = replace(model.sampled, untuned=np.where(at_samples, model.sampled.untuned, np.inf))
    windows = Windows.of(model)
    gauge = Gauge(model, windows, hard_widths(model, windows, margins))
    for rollout in faulty:
        own = np.flatnonzero(samples.rollouts == rollout)
        found[rollout] = _has_passed(gauge, taken(samples, own[: is_faulty[own].argmax() + 1]))
    return found


def _has_passed(gauge: Gauge, steps: Samples) -> bool:
    """Whether a window or an innovation of one roll-out is beyond its margin."""
    model, windows, estimates = gauge.model, gauge.windows, steps.estimates
    assert model.plausible is not None, "its margins are sampled"
    # An estimate that is not plausible is a surprise too, but a wrong input can lead there.
    is_plausible = model.plausible.contains(estimates, 0)
    if (is_plausible & (steps.surprises > tolerances.VIOLATION)).any():
        return True
    strays = np.zeros_like(estimates)
    added = estimates[1:] - estimates[:-1] @ model.A.T - steps.applied[1:] @ model.B.T
    for time, step in enumerate(added):
        strays[time + 1] = windows.closed_loop @ strays[time] + step
    unused = 0 * strays.T, np.zeros((windows.readings, len(strays)))
    values = windows.outputs((steps.states - estimates).T, strays.T, *unused)
    paths = Paths(np.ascontiguousarray(values[None]), np.array([len(strays)]))
    return bool(gauge.of_paths(paths)[0] > 1 + tolerances.ROOM)
