"""Windows: how far a limited signal ended from what a plan foretold.

With e for the state less its estimate, the row F z + G u has H = F + G K and

    window(t, k) = F e[t + k] + H (s[t + k] - Phi^k s[t]),      s+ = Phi s + L * innovation.

The *stray* s is what the innovations have added to the estimate. A plan that is made at t and
followed is off by just that window at t + k. So if no window passes its margin, no limit is broken.

The *signals* are the bands of all the limits, and then the innovations, which drop a plan if they
pass their bounds. *Widths* bound their windows from below and above, shape (2, lags, signals).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, positions
from lmpc_dist.geometry.maximal_invariant import dying_steps, powers
from lmpc_dist.loop import window_kernels
from lmpc_dist.loop.rollouts import Rollouts
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.sampled_margins import SampledMargins
from lmpc_dist.qp.least_norm import band_sides

LEAST_WIDTH = tolerances.VIOLATION / 10  # so that rounding errors pass none
_SETTLED = 1e-2  # of the gain's response. Longer windows are much alike
_DENSE_LAGS, _LAG_RATIO = 12, 1.12
_NUMBERS = 4_000_000  # of the paths that are held at once
_SAMPLE = 16  # roll-outs that show how the strays are spread


class Paths(NamedTuple):
    """The errors of some roll-outs, as `window_kernels` takes them."""

    values: Array
    lengths: Indices  # in samples


@dataclass(frozen=True, kw_only=True)
class Windows:
    """The windows of one model. They are the same whatever its margins."""

    sides: Indices  # (2, bands): the rows of the constraints below and above each, or -1
    on_error: Array  # (bands, n): F
    on_stray: Array  # H
    on_push: Array  # of a row between the samples, on the step's own w
    closed_loop: Array
    readings: int

    @classmethod
    def of(cls, model: AnyModel) -> "Windows":
        constraints = model.constraints
        pushes = np.pad(constraints.inner.pushes, ((len(constraints.limits), 0), (0, 0)))
        sides = band_sides(np.hstack([constraints.rows, pushes]))
        rows = constraints.rows[sides[1]]
        return cls(
            sides=sides,
            on_error=rows[:, : model.n],
            on_stray=model.errors.under_gain(rows),
            on_push=pushes[sides[1]],
            closed_loop=model.errors.closed_loop,
            readings=len(model.sensing),
        )

    @property
    def signals(self) -> int:
        return len(self.on_error) + self.readings

    @cached_property
    def steps(self) -> int:
        """The number of lags. Any longer window is the last one, but for rounding."""
        return dying_steps(self.closed_loop, tolerances.DIED_AWAY) + 1

    @cached_property
    def carried(self) -> Array:
        """H Phi^k, shape (steps, signals, n)."""
        rows = np.pad(self.on_stray, ((0, self.readings), (0, 0)))
        return np.ascontiguousarray(powers(rows, self.closed_loop, self.steps))

    @cached_property
    def lags(self) -> Indices:
        """The lags that widths are measured at, which lie ever further apart."""
        last = min(max(dying_steps(self.closed_loop, _SETTLED), _DENSE_LAGS), self.steps - 1)
        count = int(np.log(max(last / _DENSE_LAGS, 1)) / np.log(_LAG_RATIO)) + 2
        spread = np.geomspace(_DENSE_LAGS, last, count).round().astype(np.intp)
        return np.unique(np.append(np.arange(_DENSE_LAGS), spread).clip(max=last))

    def at_every_lag(self, measured: Array) -> Array:
        """Widths from those at the `lags`. They never fall, and are interpolated in between."""
        rising = np.maximum.accumulate(measured, axis=1)
        places = np.interp(np.arange(self.steps), self.lags, np.arange(len(self.lags)))
        before, after = (
            rising[:, np.floor(places).astype(int)],
            rising[:, np.ceil(places).astype(int)],
        )
        return np.asarray(before + (places % 1)[:, None] * (after - before))

    def as_margins(self, widths: Array) -> SampledMargins:
        """The margins that keep windows of these widths within the limits."""
        exists, bands = self.sides >= 0, widths[..., : len(self.on_error)].swapaxes(0, 1)
        order = np.argsort(self.sides[exists])
        return SampledMargins(
            untuned=bands[:, exists][:, order],
            factors=np.ones(len(order)),
            overestimates=bands[0, ::-1][exists][order],
            innovations=widths[:, 0, len(self.on_error) :],
        )

    def outputs(self, error: Array, stray: Array, push: Array, innovation: Array) -> Array:
        """What a path holds at one sample. All are given as matrices on one vector."""
        bands = self.on_error @ error + self.on_stray @ stray + self.on_push @ push
        return np.vstack([bands, innovation, stray])

    def fitting(self, samples: int) -> int:
        """How many paths of this length may be held at once."""
        return max(_NUMBERS // (samples * (self.signals + len(self.closed_loop))), 1)

    def summary(self, paths: Paths) -> Array:
        """The furthest windows below and above 0, and the sum of squares, (3, lags, signals)."""
        summary = np.zeros((3, len(self.lags), self.signals))
        window_kernels.summarise(summary, *paths, self.carried, self.lags)
        return summary

    def scores(
        self, paths: Paths, widths: Array, least: Array, origins: int | None = None
    ) -> Array:
        """Each path's largest window as a multiple of its width, or its `least` if that is more.

        With `origins`, only windows that begin in so many first samples count.
        """
        weights, strays = 1 / widths.clip(min=LEAST_WIDTH), paths.values[:, self.signals :]
        # Strays are measured by their own spread, which makes the bound on a window tight.
        sizes, axes = np.linalg.eigh((strays[:_SAMPLE] @ strays[:_SAMPLE].swapaxes(1, 2)).sum(0))
        sizes = np.sqrt(sizes.clip(min=tolerances.ZERO * sizes.max() or 1))
        spread = (axes / sizes).T @ strays
        radii = np.sqrt(np.einsum("rns,rns->rs", spread, spread).max(axis=1))
        bounds = np.array(
            [weights.max(axis=0), np.linalg.norm(self.carried @ (axes * sizes), axis=2)]
        )
        bounds = np.ascontiguousarray(np.maximum.accumulate(bounds[:, ::-1], axis=1)[:, ::-1])
        scores, origins = least.astype(float), origins or paths.values.shape[2]
        window_kernels.raise_scores(scores, *paths, origins, self.carried, weights, bounds, radii)
        return scores


def response(matrix: Array, first: Array, inputs: Array) -> Paths:
    """The outputs of the linear system of `window_kernels.respond`."""
    samples, _, count = inputs.shape
    values = np.empty((count, len(matrix) - len(first), samples))
    window_kernels.respond(values, *map(np.ascontiguousarray, (matrix, first, inputs)))
    return Paths(values, np.full(count, samples))


def parts(*sizes: int) -> list[Array]:
    """The matrices that pick consecutive parts of these sizes from one vector."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])


def closed_loop_paths(model: AnyModel, windows: Windows, batch: Rollouts) -> Iterator[Paths]:
    """The paths of a batch, a few roll-outs at a time. A last state has no estimate, so no sample.

    The stray is the estimate less the state that the corrections alone would have led to.
    """
    n, d, p = model.n, model.d, windows.readings
    planned, prior, state, later, estimate, u, y = parts(n, n, n, n, n, d, p)
    matrix = np.vstack(
        [
            windows.closed_loop @ planned + model.B @ (u - model.K @ estimate),
            model.A @ estimate + model.B @ u,
            windows.outputs(
                error=state - estimate,
                stray=estimate - planned,
                push=later - model.A @ state - model.B @ u,
                innovation=y - model.sensing @ prior,
            ),
        ]
    )
    lengths = batch.lengths
    size = windows.fitting(len(batch.steps))
    for begin in range(0, len(lengths), size):
        chosen = range(begin, min(begin + size, len(lengths)))
        record = _record(model, batch, chosen)
        first = np.tile(record[0, 2 * n : 3 * n], (2, 1))
        yield response(matrix, first, record)._replace(lengths=lengths[begin : chosen.stop])


def _record(model: AnyModel, batch: Rollouts, chosen: range) -> Array:
    """Each step's state, next state, estimate, input and reading, shape (steps, any, roll-outs)."""
    n, ends = model.n, [chosen.start, chosen.stop]
    record = np.zeros(
        (max(len(batch.steps) - 1, 1), 3 * n + model.d + len(model.sensing), len(chosen))
    )
    for entry, step, later in zip(record, batch.steps, batch.steps[1:], strict=False):
        assert step.estimates is not None, "sampled margins need the memory"
        own = slice(*np.searchsorted(later.members, ends))
        states = step.states[positions(step.moving)][own]
        readings = states[:, : model.scaling.n] if step.readings is None else step.readings[own]
        known = states, later.states[own], step.estimates[own], step.inputs[own], readings
        places = slice(None) if len(states) == len(chosen) else later.members[own] - chosen.start
        entry[:, places] = np.concatenate([part.T for part in known])
    return record


@dataclass(frozen=True)
class Gauge:
    """Measures closed-loop roll-outs against a model's sampled margins."""

    model: AnyModel
    windows: Windows
    widths: Array

    @classmethod
    def of(cls, model: AnyModel) -> "Gauge | None":
        if model.sampled is None:
            return None
        windows = Windows.of(model)
        return cls(model, windows, hard_widths(model, windows, model.sampled))

    def scores(self, batch: Rollouts) -> Array:
        """Each roll-out's largest window, as a share of its margin."""
        found = closed_loop_paths(self.model, self.windows, batch)
        return np.concatenate([self.of_paths(paths) for paths in found])

    def of_paths(self, paths: Paths) -> Array:
        return self.windows.scores(paths, self.widths, np.zeros(len(paths.lengths)))


def hard_widths(model: AnyModel, windows: Windows, margins: SampledMargins) -> Array:
    """The widths of these margins. They are infinite where a window can do no harm."""
    sides, count = windows.sides, len(windows.on_error)
    is_hard = np.append(model.constraints.is_hard, False)[sides]
    widths = np.full((2, len(margins.by_step), windows.signals), np.inf)
    if count:
        bands = np.where(is_hard, margins.by_step[:, sides], np.inf)
        behind = np.where(is_hard, margins.overestimates[sides], np.inf)[::-1]
        bands[0] = np.minimum(bands[0], behind)
        widths[..., :count] = bands.swapaxes(0, 1)
    if margins.innovations.size:
        widths[..., count:] = margins.innovations[:, None]
    return widths
