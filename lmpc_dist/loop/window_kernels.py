"""Compiled sweeps over the errors of roll-outs. `windows` says what they mean.

`paths` has the shape (roll-outs, signals + n, samples): each signal's error, and then the stray.
A signal's window from sample t over k steps is error[t + k] - carried[k] @ stray[t].
"""

import numpy as np

from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.qp.kernels import finite_kernel, inner_kernel

_LANES = 128  # roll-outs that advance together
_TILE = 192  # samples that are swept together, in the first-level cache


@finite_kernel
def respond(paths: Array, matrix: Array, first: Array, inputs: Array) -> None:
    """Fills `paths` with the outputs of (next state, outputs) = matrix @ (state, inputs).

    The `first` states have the shape (size, roll-outs), and `inputs` (samples, any, roll-outs).
    """
    size, count = first.shape
    known, found = np.empty((matrix.shape[1], _LANES)), np.zeros((len(matrix), _LANES))
    for begin in range(0, count, _LANES):
        lanes = min(_LANES, count - begin)
        for i in range(size):
            _copy(found[i], first[i, begin:], lanes)
        for sample in range(len(inputs)):
            for i in range(size):
                _copy(known[i], found[i], lanes)
            for i in range(inputs.shape[1]):
                _copy(known[size + i], inputs[sample, i, begin:], lanes)
            for i in range(len(matrix)):
                total = found[i]
                for lane in range(lanes):
                    total[lane] = 0
                for j in range(matrix.shape[1]):
                    if matrix[i, j]:
                        _add(total, matrix[i, j], known[j], lanes)
            for lane in range(lanes):
                for i in range(paths.shape[1]):
                    paths[begin + lane, i, sample] = found[size + i, lane]


@finite_kernel
def summarise(
    summary: Array, paths: Array, lengths: Indices, carried: Array, lags: Indices
) -> None:
    """Adds all windows of these `lags` to `summary`, whose shape is (3, lags, signals).

    It holds the furthest below 0, the furthest above, and the sum of the squares.
    """
    windows = np.empty(_TILE)
    for rollout in range(len(paths)):
        for begin in range(0, lengths[rollout], _TILE):
            end = min(begin + _TILE, lengths[rollout])
            for index, lag in enumerate(lags):
                first = max(begin, lag)
                for signal in range(summary.shape[2] if first < end else 0):
                    _find(windows, paths[rollout], signal, carried[lag, signal], first, end, lag)
                    below, above = _extremes(windows, end - first)
                    squares = 0.0
                    for i in range(end - first):
                        squares += windows[i] * windows[i]
                    summary[0, index, signal] = max(summary[0, index, signal], below)
                    summary[1, index, signal] = max(summary[1, index, signal], above)
                    summary[2, index, signal] += squares


@finite_kernel
def raise_scores(
    scores: Array,
    paths: Array,
    lengths: Indices,
    origins: int,
    carried: Array,
    weights: Array,
    bounds: Array,
    radii: Array,
) -> None:
    """Raises each score to the largest weighted window that begins in the first `origins` samples.

    `weights` (2, lags, signals) are for windows below and above 0. No window of a lag or a later
    one weighs more than bounds[0] * (|error| + bounds[1] * the roll-out's radius), so most lags
    need not be looked at.
    """
    windows = np.empty(_TILE)
    for rollout in range(len(paths)):
        score, path = scores[rollout], paths[rollout]
        for begin in range(0, lengths[rollout], _TILE):
            end = min(begin + _TILE, lengths[rollout])
            for signal in range(weights.shape[2]):
                error = max(_extremes(path[signal, begin:], end - begin))
                for lag in range(max(begin - origins + 1, 0), min(end, len(carried))):
                    most = error + bounds[1, lag, signal] * radii[rollout]
                    if bounds[0, lag, signal] * most <= score:
                        break
                    first, last = max(begin, lag), min(end, lag + origins)
                    _find(windows, path, signal, carried[lag, signal], first, last, lag)
                    below, above = _extremes(windows, last - first)
                    below, above = below * weights[0, lag, signal], above * weights[1, lag, signal]
                    score = max(score, below, above)
        scores[rollout] = score


@inner_kernel
def _find(
    windows: Array, path: Array, signal: int, carried: Array, first: int, end: int, lag: int
) -> None:
    """The windows of one signal and one lag that end at the samples from `first` to `end`."""
    _copy(windows, path[signal, first:], end - first)
    for i in range(len(carried)):
        if carried[i]:
            stray = path[len(path) - len(carried) + i, first - lag :]
            _add(windows, -carried[i], stray, end - first)


@finite_kernel
def _extremes(values: Array, count: int) -> tuple[float, float]:
    below = above = 0.0
    for i in range(count):
        below, above = max(below, -values[i]), max(above, values[i])
    return below, above


@inner_kernel
def _copy(target: Array, source: Array, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inner_kernel
def _add(total: Array, factor: float, terms: Array, count: int) -> None:
    for i in range(count):
        total[i] += factor * terms[i]
