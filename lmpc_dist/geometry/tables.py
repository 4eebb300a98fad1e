"""Conversions between arrays and Arrow tables, whose columns are always read by name.

Tables are made from buffers, since `pa.array` would import pandas on each worker.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from lmpc_dist.geometry.arrays import Array

Tables: TypeAlias = dict[str, pa.Table]
NamedArrays: TypeAlias = dict[str, Any]  # arrays, numbers, and further such dicts


def names(letter: str, count: int) -> list[str]:
    return [f"{letter}{index + 1}" for index in range(count)]


def numbered(letter: str, matrix: Array) -> dict[str, Array]:
    """The columns of a matrix as x1, x2, ..."""
    return dict(zip(names(letter, matrix.shape[1]), matrix.T, strict=True))


def to_table(columns: Mapping[str, NDArray[np.generic]]) -> pa.Table:
    """A table with null for NaN."""
    return pa.Table.from_arrays(list(map(_column, columns.values())), names=list(columns))


def to_matrix(table: pa.Table, columns: Iterable[str]) -> Array:
    """These columns side by side, with NaN for null."""
    return np.column_stack([table[name].to_numpy() for name in columns]).astype(float)


def packed(arrays: NamedArrays) -> pa.Table:
    """A row for each array: its dotted `name`, its `shape`, and its `values` row by row."""
    flat = dict(_flattened(arrays))
    text = _lists([np.frombuffer(name.encode(), np.uint8) for name in flat], np.uint8)
    columns = {
        "name": pa.StringArray.from_buffers(len(text), text.buffers()[1], text.buffers()[3]),
        "shape": _lists([np.array(array.shape, np.int64) for array in flat.values()], np.int64),
        "values": _lists([array.ravel() for array in flat.values()], np.float64),
    }
    return pa.Table.from_arrays(list(columns.values()), names=list(columns))


def unpacked(table: pa.Table) -> NamedArrays:
    """The arrays that were `packed`, all as floats."""
    arrays: NamedArrays = {}
    values, begin = table["values"].combine_chunks().flatten().to_numpy(zero_copy_only=False), 0
    for name, shape in zip(table["name"].to_pylist(), table["shape"].to_pylist(), strict=True):
        *path, last = name.split(".")
        group, end = arrays, begin + math.prod(shape)
        for part in path:
            group = group.setdefault(part, {})
        group[last], begin = values[begin:end].reshape(shape).copy(), end
    return arrays


def _column(values: NDArray[np.generic]) -> pa.Array:
    values = np.ascontiguousarray(values)
    present = values == values
    valid = None if present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [valid, pa.py_buffer(values)])


def _lists(parts: list[NDArray[Any]], dtype: type[np.generic]) -> pa.ListArray:
    offsets = np.cumsum([0, *map(len, parts)], dtype=np.int32)
    values = np.concatenate([np.zeros(0, dtype), *parts])
    return pa.ListArray.from_arrays(_column(offsets), _column(values))


def _flattened(arrays: NamedArrays, prefix: str = "") -> Iterator[tuple[str, Array]]:
    for name, entry in arrays.items():
        if isinstance(entry, dict):
            yield from _flattened(entry, f"{prefix}{name}.")
        else:
            yield prefix + name, np.asarray(entry, dtype=float)
