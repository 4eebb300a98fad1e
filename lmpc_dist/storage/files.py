"""Durable writes and the encodings of stored files."""

import csv
import hashlib
import io
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from lmpc_dist.errors import StorageError

if TYPE_CHECKING:
    import pandas as pd

PARTIAL = ".partial"  # ends the name of anything that is still being written
# The entries of rows that are text or None
_TEXTS = {"name", "task", "simulator", "parameters", "code", "precision"}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into an error with a remedy."""
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Finished iterations are intact. Free "
            "some space or allow writing there, then run the same command to resume."
        ) from error


def write(path: Path, content: bytes) -> Path:
    """Replace the file in one step, so that no reader or crash ever sees half of it."""
    partial = path.with_name(path.name + PARTIAL)
    with writing(path):
        path.parent.mkdir(exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    return path


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def json_bytes(data: Any) -> bytes:
    """Strict JSON, in which NaN is null, and infinity is "inf"."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if hasattr(value, "tolist"):
            return plain(value.tolist())
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    return json.dumps(plain(data), indent=1, allow_nan=False).encode() + b"\n"


def restored(row: dict[str, Any]) -> dict[str, Any]:
    """A flat row that was read from JSON, with its NaNs and infinities back."""
    special = {None: math.nan, "inf": math.inf, "-inf": -math.inf}
    return row | {key: special.get(row[key], row[key]) for key in row.keys() - _TEXTS}


def parquet_bytes(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    # Dictionaries and compression would take most of the time, and save little on random doubles.
    pq.write_table(table, sink, use_dictionary=["step"], compression="none")
    return bytes(sink.getvalue())


def csv_bytes(frame: "pd.DataFrame") -> bytes:
    """The table as CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def inert(value: object) -> object:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    text, rows = io.StringIO(), [frame.columns, *frame.to_numpy(object, na_value=None)]
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue().encode()
