"""Array types, and compiled batch arithmetic whose result for a point ignores the other points.

A batch of m points is an (m, n) array. Kernels sweep along one coordinate of all points at a time,
which vectorises for any n, so batches stored column by column (Fortran order) are never copied.
BLAS is avoided here because its rounding depends on a row's position in the batch.
"""

from collections.abc import Callable
from typing import ParamSpec, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

_P = ParamSpec("_P")
_R = TypeVar("_R")
_TILE = 512  # points per pass, so that the running maxima stay in the first-level cache
_LANES = 256


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile on first use. A kernel calls only those of its file, or the cache goes stale."""
    try:
        compiled = numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # no writable cache folder
        compiled = numba.njit(error_model="numpy")(function)
    return cast("Callable[_P, _R]", compiled)


def columns(points: Array) -> Array:
    """The (n, m) layout that kernels take."""
    return np.ascontiguousarray(points.T, dtype=np.float64)


def select(points: Array, mask: Mask) -> Array:
    """`points[mask]`, stored column by column."""
    return points if mask.all() else columns(points).compress(mask, axis=1).T


def unique_rows(rows: Array, resolution: float) -> Indices:
    """Indices of the first of each group of rows that round alike, in lexicographic order."""
    keys = np.round(rows / resolution)
    order = np.lexsort(keys.T[::-1])
    first = np.ones(len(rows), dtype=bool)
    first[1:] = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    return order[first]


def add_product(total: Array, matrix: Array, points: Array) -> Array:
    """A new batch `total + points @ matrix.T`; `total` may be one row."""
    result = np.empty((len(matrix), len(points)))
    result[:] = total.T if total.ndim == 2 else total[:, None]
    _add_product(result, np.ascontiguousarray(matrix), columns(points))
    return result.T


def max_affine(slopes: Array, offsets: Array, points: Array) -> Array:
    """max_i (slopes[i] . x + offsets[i]) for every point x. It is NaN unless x is finite."""
    result = np.empty(len(points))
    _max_affine(
        result, np.ascontiguousarray(slopes), np.ascontiguousarray(offsets), columns(points)
    )
    return result


def affine_range(slopes: Array, offsets: Array, points: Array) -> tuple[Array, Array]:
    """The least and the most of each slopes[i] . x + offsets[i] over the points' bounding box."""
    lowest, highest = points.min(axis=0), points.max(axis=0)
    middle = slopes @ ((highest + lowest) / 2) + offsets
    radius = np.abs(slopes) @ ((highest - lowest) / 2)
    return middle - radius, middle + radius


def argmax_affine(slopes: Array, offsets: Array, points: Array) -> tuple[Array, Indices]:
    """`max_affine` and the first plane that attains it. Suits many planes and few points."""
    heights, best = np.empty(len(points)), np.empty(len(points), dtype=np.intp)
    _argmax_affine(heights, best, columns(slopes), offsets, np.ascontiguousarray(points))
    return heights, best


def moments(points: Array, values: Array) -> tuple[Array, Array]:
    """The mean of the rows (point, value), and the summed outer products of their deviations."""
    first = np.append(points[0], values[0])  # close to the mean, and exactly it if all are equal
    products = _products(columns(points), values, first)
    shift = products[-1, :-1] / len(values)
    return first + shift, products[:-1, :-1] - len(values) * np.outer(shift, shift)


@kernel
def _products(x: Array, values: Array, origin: Array) -> Array:
    """Sums of z z', with z = ((x, value) - origin, 1), in lanes so that they vectorise."""
    size = len(origin) + 1
    z, lanes = np.ones((size, _LANES)), np.zeros((size, size, _LANES))
    for begin in range(0, len(values), _LANES):
        count = min(_LANES, len(values) - begin)
        for row in range(size - 1):
            source, target = (x[row] if row < len(x) else values)[begin : begin + count], z[row]
            for i in range(count):
                target[i] = source[i] - origin[row]
        for row in range(size):
            for column in range(min(row + 1, size - 1)):
                left, right, total = z[row], z[column], lanes[row, column]
                for i in range(count):
                    total[i] += left[i] * right[i]
    sums = np.zeros((size, size))
    for row in range(size):
        for column in range(row + 1):
            sums[row, column] = sums[column, row] = lanes[row, column].sum()
    return sums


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
def _add_product(total: Array, matrix: Array, x: Array) -> None:
    for row in range(matrix.shape[0]):
        target = total[row]
        for axis in range(matrix.shape[1]):
            factor, source = matrix[row, axis], x[axis]
            for i in range(len(target)):
                target[i] += factor * source[i]


@kernel
def _max_affine(result: Array, slopes: Array, offsets: Array, x: Array) -> None:
    n, m = x.shape
    partial = np.empty(_TILE)
    for begin in range(0, m, _TILE):
        best = result[begin : begin + _TILE]
        count, best[:] = len(best), -np.inf
        for axis in range(n):
            coordinate = x[axis][begin : begin + count]
            for i in range(count):
                best[i] += 0 * coordinate[i]  # NaN for NaN and inf, which no comparison replaces
        first, last = x[0][begin : begin + count], x[n - 1][begin : begin + count]
        for plane in range(len(offsets)):
            a, c, b = slopes[plane, 0], slopes[plane, n - 1] if n > 1 else 0.0, offsets[plane]
            if n <= 2:
                for i in range(count):
                    value = b + a * first[i] + c * last[i]
                    best[i] = value if value > best[i] else best[i]
                continue
            for i in range(count):
                partial[i] = b + a * first[i]
            for axis in range(1, n - 1):
                factor, middle = slopes[plane, axis], x[axis][begin : begin + count]
                for i in range(count):
                    partial[i] += factor * middle[i]
            for i in range(count):
                value = partial[i] + c * last[i]
                best[i] = value if value > best[i] else best[i]
