"""Conversions between arrays and Arrow tables, whose columns are always read by name."""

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
    """A table with null for NaN. It uses buffers, as `pa.array` imports pandas on each worker."""
    arrays = {}
    for name, column in columns.items():
        column = np.ascontiguousarray(column)
        present = column == column
        valid = None if present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))
        kind = pa.from_numpy_dtype(column.dtype)
        arrays[name] = pa.Array.from_buffers(kind, len(column), [valid, pa.py_buffer(column)])
    return pa.Table.from_arrays(list(arrays.values()), names=list(arrays))


def to_matrix(table: pa.Table, columns: Iterable[str]) -> Array:
    """These columns side by side, with NaN for null."""
    return np.column_stack([table[name].to_numpy() for name in columns]).astype(float)


def packed(arrays: NamedArrays) -> pa.Table:
    """A row for each array: its dotted `name`, its `shape`, and its `values` row by row."""
    flat = dict(_flattened(arrays))
    return pa.table(
        {
            "name": list(flat),
            "shape": pa.array([array.shape for array in flat.values()], pa.list_(pa.int64())),
            "values": pa.array([array.ravel() for array in flat.values()], pa.list_(pa.float64())),
        }
    )


def unpacked(table: pa.Table) -> NamedArrays:
    """What was `packed`, with every entry as an array of floats."""
    arrays: NamedArrays = {}
    for name, shape, values in zip(table["name"], table["shape"], table["values"], strict=True):
        *path, last = name.as_py().split(".")
        group = arrays
        for part in path:
            group = group.setdefault(part, {})
        group[last] = np.array(values.values).reshape(shape.as_py())
    return arrays


def _flattened(arrays: NamedArrays, prefix: str = "") -> Iterator[tuple[str, Array]]:
    for name, entry in arrays.items():
        if isinstance(entry, dict):
            yield from _flattened(entry, f"{prefix}{name}.")
        else:
            yield prefix + name, np.asarray(entry, dtype=float)
