"""The files of one iteration. They appear together or not at all, and are checked when read."""

import json
import math
import shutil
from collections import UserDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from lmpc_dist.errors import StorageError
from lmpc_dist.storage import files, migration
from lmpc_dist.storage.summary import Row

_CHECKSUMS = "checksums.json"
_PART_ROWS = 100_000


@dataclass(frozen=True)
class IterationWriter:
    """Writes an iteration's files, with trajectories gathered into parts of some size."""

    folder: Path
    checksums: dict[str, str] = field(default_factory=dict)
    _waiting: list[pa.Table] = field(default_factory=list)

    def add_trajectories(self, table: pa.Table) -> None:
        self._waiting.append(table)
        if sum(map(len, self._waiting)) >= _PART_ROWS:
            self.flush()

    def flush(self) -> None:
        """Write the waiting trajectories as one part."""
        if self._waiting:
            part = sum(name.startswith("trajectories/") for name in self.checksums)
            table = pa.concat_tables(self._waiting).combine_chunks()
            self.add_tables({f"trajectories/part-{part:05}": table})
            self._waiting.clear()

    def add_tables(self, tables: Mapping[str, pa.Table]) -> None:
        for name, table in tables.items():
            self._add(f"{name}.parquet", files.parquet_bytes(table))

    def add_row(self, row: Mapping[str, Any]) -> None:
        self._add("summary.json", files.json_bytes(dict(row)))

    def _add(self, name: str, content: bytes) -> None:
        files.write(self.folder / name, content)
        self.checksums[name] = files.digest(content)


@contextmanager
def write_iteration(folder: Path) -> Iterator[IterationWriter]:
    """A writer whose files become `folder` if the block completes."""
    writer = IterationWriter(folder.with_name(f".{folder.name}{files.PARTIAL}"))
    shutil.rmtree(writer.folder, ignore_errors=True)  # left by a process that was killed
    try:
        with files.writing(folder):
            (writer.folder / "trajectories").mkdir(parents=True)
        yield writer
        writer.flush()
        files.write(writer.folder / _CHECKSUMS, files.json_bytes(writer.checksums))
        with files.writing(folder):
            writer.folder.rename(folder)
    finally:
        shutil.rmtree(writer.folder, ignore_errors=True)


@dataclass(frozen=True)
class StoredIteration:
    folder: Path

    def row(self) -> Row:
        return migration.summary_row(files.restored(json.loads(self._read("summary.json"))))

    def table(self, name: str) -> pa.Table:
        return pq.ParquetFile(pa.BufferReader(self._read(f"{name}.parquet"))).read()

    @property
    def tables(self) -> Mapping[str, pa.Table]:
        """The tables by name, without the trajectories."""
        return _LazyTables({name: partial(self.table, name) for name in self.table_digests()})

    def table_digests(self) -> dict[str, str]:
        """The checksums of the tables by name, without the trajectories."""
        return {
            name.removesuffix(".parquet"): digest
            for name, digest in self._checksums().items()
            if name.endswith(".parquet") and "/" not in name
        }

    def trajectories(self, enough_rows: float = math.inf) -> pa.Table:
        tables, rows = [], 0
        for name in sorted(self._checksums()):
            if name.startswith("trajectories/") and rows < enough_rows:
                tables.append(self.table(name.removesuffix(".parquet")))
                rows += tables[-1].num_rows
        return pa.concat_tables(tables)

    def has_table(self, name: str) -> bool:
        return f"{name}.parquet" in self._checksums()

    def verify(self) -> None:
        for name in {"summary.json", *self._checksums()}:
            self._read(name)

    def _checksums(self) -> dict[str, str]:
        try:
            return dict(json.loads((self.folder / _CHECKSUMS).read_bytes()))
        except (OSError, ValueError, TypeError) as error:
            raise self._damaged(_CHECKSUMS, getattr(error, "strerror", "it is not JSON")) from error

    def _read(self, name: str) -> bytes:
        expected = self._checksums().get(name)
        try:
            content = (self.folder / name).read_bytes()
        except OSError as error:
            raise self._damaged(name, error.strerror) from error
        if files.digest(content) != expected:
            raise self._damaged(name, "its checksum does not match")
        return content

    def _damaged(self, name: str, cause: object) -> StorageError:
        return StorageError(
            f"{self.folder / name} is damaged or missing ({cause}). Other iterations stay "
            f"readable. Restore it, or delete {self.folder} and the iterations after it and run "
            "the same command to compute them again."
        )


class _LazyTables(UserDict[str, Any]):
    """Holds the function that reads each table, and calls it when the table is asked for."""

    def __getitem__(self, name: str) -> pa.Table:
        return self.data[name]()
