"""Array types, and compiled batch arithmetic whose result for a point ignores the other points.

A batch of m points is an (m, n) array. Kernels sweep along one coordinate of all points at a time,
which vectorises for any n, so batches stored column by column (Fortran order) are never copied.
BLAS is avoided here because its rounding depends on a row's position in the batch.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ParamSpec, Self, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

from lmpc_dist import tolerances

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

_P = ParamSpec("_P")
_R = TypeVar("_R")
_TILE = 512  # points per pass, so that the running maxima stay in the first-level cache
_LANES = 256
_FEW_PLANES, _MANY_POINTS = 8, 8000  # beyond both, it pays to rule planes out beforehand


class _MendingCache(FunctionCache):  # type: ignore[misc]
    """numba's cache on disk, in which a damaged file counts as a missing one and is replaced."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling damaged bytes can raise anything
            return super().load_overload(signature, context)
        with suppress(OSError):
            self.flush()  # saving reads the index, which may be what is damaged
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk only costs the next process a compilation
            super().save_overload(signature, compiled)


def kernel(function: Callable[_P, _R], **options: Any) -> Callable[_P, _R]:
    """Compile on first use. A kernel calls only those of its file, or the cache goes stale."""
    compiled = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError):  # no writable cache folder
        compiled._cache = _MendingCache(function)  # where cache=True puts numba's own
    return cast("Callable[_P, _R]", compiled)


def columns(points: Array) -> Array:
    """The (n, m) layout that kernels take."""
    return np.ascontiguousarray(points.T, dtype=np.float64)


def select(points: Array, mask: Mask) -> Array:
    """The points where the mask is true, stored column by column."""
    return take(points, positions(mask))


def positions(mask: Mask) -> Indices | slice:
    """Picks the same entries as the mask, several times faster, and all of them without a copy."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


def take(points: Array, rows: Indices | slice) -> Array:
    """The points in these rows, stored column by column. No row may be missing or negative."""
    if isinstance(rows, slice):
        return points[rows]
    return columns(points).take(rows, axis=1, mode="clip").T  # the default's check is slow


def are_copies(points: Array) -> bool:
    """Whether there are several points and all are equal, as roll-outs are at step 0."""
    return bool(len(points) > 1 and points[0, 0] == points[-1, 0] and (points == points[0]).all())


def unique_rows(rows: Array, resolution: float) -> Indices:
    """Indices of the first of each group of rows that round alike, in lexicographic order."""
    keys = np.round(rows / resolution)
    order = np.lexsort(keys.T[::-1])
    first = np.ones(len(rows), dtype=bool)
    first[1:] = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    return order[first]


def add_product(total: Array, matrix: Array, points: Array, more: Array | None = None) -> Array:
    """A new batch `total + points @ matrix.T`; `total` may be one row.

    `more` holds further coordinates of the same points.
    """
    x, result = columns(points), np.empty((len(matrix), len(points)))
    rest = x[:0] if more is None else columns(more)
    assert total.shape in (result.T.shape, (len(matrix),)), "the kernel checks no bounds"
    _add_product(result, columns(np.atleast_2d(total)), np.ascontiguousarray(matrix), x, rest)
    return result.T


def times(matrix: Array, points: Array) -> Array:
    """`points @ matrix.T` by BLAS, stored column by column, along which numpy's sweeps are long."""
    return np.asarray(np.dot(matrix, points.T)).T


def max_affine(slopes: Array, offsets: Array, points: Array, least: float = -np.inf) -> Array:
    """max_i (slopes[i] . x + offsets[i]), or `least`, for every x. It is NaN unless x is finite."""
    x, result = columns(points), np.empty(len(points))
    slopes, offsets = np.ascontiguousarray(slopes), np.ascontiguousarray(offsets)
    if len(offsets) > _FEW_PLANES and len(points) > _MANY_POINTS:
        kept = _may_be_highest(slopes, offsets, x.min(axis=1), x.max(axis=1))
        slopes, offsets = slopes[kept], offsets[kept]
    _max_affine(result, slopes, offsets, x, least)
    return result


@np.errstate(all="ignore")
def _may_be_highest(slopes: Array, offsets: Array, low: Array, high: Array) -> Mask:
    """Unmarks the planes that stay clearly below another in a box. An infinite box keeps all."""
    heights = offsets + slopes @ (high + low) / 2
    leads = heights.max() - heights - abs(slopes - slopes[heights.argmax()]) @ (high - low) / 2
    size = (abs(offsets) + abs(slopes) @ (abs(high) + abs(low))).max()
    return np.asarray(~(leads > tolerances.ZERO * size))


def argmax_affine(slopes: Array, offsets: Array, points: Array) -> tuple[Array, Indices]:
    """The highest plane at each point, and its first index. Suits many planes and few points."""
    heights, best = np.empty(len(points)), np.empty(len(points), dtype=np.intp)
    _argmax_affine(heights, best, columns(slopes), offsets, np.ascontiguousarray(points))
    return heights, best


@dataclass(frozen=True)
class Moments:
    """The first two moments of some points, in a form that merges."""

    count: int
    mean: Array
    comoments: Array  # the summed outer products of their deviations from the mean

    def merged(self, other: Self) -> Self:
        """The moments of both, by Chan, Golub and LeVeque's update, which does not cancel."""
        if not other.count:
            return self
        shift, count = other.mean - self.mean, self.count + other.count
        share = other.count / count
        comoments = self.comoments + other.comoments + np.outer(shift, shift) * self.count * share
        return replace(self, count=count, mean=self.mean + shift * share, comoments=comoments)


def moments(points: Array, values: Array) -> Moments:
    """The moments of the rows (point, value)."""
    mean = np.append(points[0], values[0])
    comoments = np.empty((len(mean), len(mean)))
    _moments(mean, comoments, columns(points), values)
    return Moments(len(values), mean, comoments)


@kernel
def _moments(mean: Array, comoments: Array, x: Array, values: Array) -> None:
    """Adds up in interleaved partial sums, which vectorise in one order on every processor.

    They are taken about the first row, which `mean` holds on entry. It is close to the mean, and
    is it if all rows are equal.
    """
    size = len(mean)
    z, sums = np.empty((size, _LANES)), np.zeros((size, _LANES))
    products = np.zeros((size, size, _LANES))
    for begin in range(0, len(values), _LANES):
        count = min(_LANES, len(values) - begin)
        for row in range(size):
            whole = x[row] if row < len(x) else values
            source, origin, left = whole[begin : begin + count], mean[row], z[row]
            total, squares = sums[row], products[row, row]
            for i in range(count):
                left[i] = deviation = source[i] - origin
                total[i] += deviation
                squares[i] += deviation * deviation
            for column in range(row):
                right, total = z[column], products[row, column]
                for i in range(count):
                    total[i] += left[i] * right[i]
    for row in range(size):
        shift = sums[row].sum() / len(values)
        mean[row] += shift
        for column in range(row + 1):
            comoment = products[row, column].sum() - shift * sums[column].sum()
            comoments[row, column] = comoments[column, row] = comoment


@kernel
def _argmax_affine(heights: Array, best: Indices, slopes: Array, offsets: Array, x: Array) -> None:
    partial = np.empty(len(offsets))
    for i in range(len(x)):
        first, factor = slopes[0], x[i, 0]
        for plane in range(len(offsets)):
            partial[plane] = offsets[plane] + first[plane] * factor
        for axis in range(1, len(slopes)):
            source, factor = slopes[axis], x[i, axis]
            for plane in range(len(offsets)):
                partial[plane] += source[plane] * factor
        highest, chosen = partial[0], 0
        for plane in range(1, len(offsets)):
            if partial[plane] > highest:
                highest, chosen = partial[plane], plane
        heights[i], best[i] = highest, chosen


@kernel
def _add_product(result: Array, total: Array, matrix: Array, x: Array, rest: Array) -> None:
    m = result.shape[1]
    for begin in range(0, m, _TILE):
        end = min(begin + _TILE, m)
        for row in range(len(matrix)):
            target = result[row][begin:end]
            if total.shape[1] == m:
                source = total[row][begin:end]
                for i in range(len(target)):
                    target[i] = source[i]
            else:
                target[:] = total[row, 0]
            _add_terms(target, matrix[row, : len(x)], x, begin)
            _add_terms(target, matrix[row, len(x) :], rest, begin)


@kernel
def _add_terms(total: Array, factors: Array, x: Array, begin: int) -> None:
    """Adds the terms in their order. Four in a pass save most of the loads and stores."""
    whole = len(x) - len(x) % 4
    for axis in range(0, whole, 4):
        p, q, r, s = factors[axis], factors[axis + 1], factors[axis + 2], factors[axis + 3]
        a, b, c, d = x[axis, begin:], x[axis + 1, begin:], x[axis + 2, begin:], x[axis + 3, begin:]
        for i in range(len(total)):
            total[i] = total[i] + p * a[i] + q * b[i] + r * c[i] + s * d[i]
    for axis in range(whole, len(x)):
        factor, source = factors[axis], x[axis, begin:]
        for i in range(len(total)):
            total[i] += factor * source[i]


@kernel
def _max_affine(result: Array, slopes: Array, offsets: Array, x: Array, least: float) -> None:
    n, m = x.shape
    partial = np.empty(_TILE)
    for begin in range(0, m, _TILE):
        best = result[begin : begin + _TILE]
        count = len(best)
        first, last = x[0][begin : begin + count], x[n - 1][begin : begin + count]
        for i in range(count):  # NaN for NaN and inf, which no comparison replaces
            best[i] = least + 0 * first[i] + 0 * last[i]
        for axis in range(1, n - 1):
            middle = x[axis][begin : begin + count]
            for i in range(count):
                best[i] += 0 * middle[i]
        if n <= 2:
            _max_in_the_plane(best, slopes, offsets, first, last)
            continue
        for plane in range(len(offsets)):
            a, c, b = slopes[plane, 0], slopes[plane, n - 1], offsets[plane]
            for i in range(count):
                partial[i] = b + a * first[i]
            for axis in range(1, n - 1):
                factor, middle = slopes[plane, axis], x[axis][begin : begin + count]
                for i in range(count):
                    partial[i] += factor * middle[i]
            for i in range(count):
                value = partial[i] + c * last[i]
                best[i] = value if value > best[i] else best[i]


@kernel
def _max_in_the_plane(best: Array, slopes: Array, offsets: Array, x: Array, y: Array) -> None:
    """The maximum in one or two coordinates. Two planes in a pass halve the loads and stores."""
    has_y = slopes.shape[1] > 1
    for one in range(0, len(offsets), 2):
        other = min(one + 1, len(offsets) - 1)
        a, b, c = offsets[one], slopes[one, 0], slopes[one, 1] if has_y else 0.0
        d, e, f = offsets[other], slopes[other, 0], slopes[other, 1] if has_y else 0.0
        for i in range(len(best)):
            value = max(a + b * x[i] + c * y[i], d + e * x[i] + f * y[i])
            best[i] = value if value > best[i] else best[i]
