"""A sweep directory: sweep.json lists the cells, each a run directory; sweep.csv has their rows."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from lmpc_dist.errors import InputError, LmpcError
from lmpc_dist.problem import grid
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage import files, summary
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.identity import DIFFERENT_PROBLEM, identity, require_same, slug
from lmpc_dist.storage.lock import locked
from lmpc_dist.storage.manifest import (
    FORMAT_VERSION,
    is_free,
    read_manifest,
    unusable_manifest,
    write_manifest,
)

MANIFEST = "sweep.json"
_COLUMNS = {grid.ROLLOUTS: "rollouts", grid.HORIZON: "horizon", grid.SEED: "seed"}


@dataclass(frozen=True)
class Cell:
    path: Path
    problem: Problem

    @property
    def error(self) -> str | None:
        """Why its last attempt failed, if it did."""
        return self._error_file.read_text("utf-8", "replace") if self._error_file.exists() else None

    def record(self, error: str | None) -> None:
        if error is None:
            self._error_file.unlink(missing_ok=True)
        else:
            files.write(self._error_file, error.encode(errors="backslashreplace"))

    @property
    def run(self) -> RunDirectory:
        """Enough of one to list and read its iterations, even before it exists."""
        return RunDirectory(self.path, {}, self.problem)

    def rows(self) -> list[dict[str, Any]]:
        """Its summary rows; none if they were found to be for another problem, such as old data."""
        return [] if DIFFERENT_PROBLEM in (self.error or "") else self.run.rows()

    def setting(self, key: str) -> Any:
        """Its value for a dotted key. One that the problem leaves open is the run's own choice."""
        value = self.problem.setting(key)
        if value is None:
            with suppress(LmpcError):  # the run has not begun, or its error is in the table
                return RunDirectory.open(self.path).problem.setting(key)
        return value

    @property
    def state(self) -> str:
        return "failed" if self.error else "finished" if self.run.complete else "unfinished"

    @property
    def _error_file(self) -> Path:
        return self.path.with_name(f"{self.path.name}.error.txt")


@dataclass(frozen=True)
class SweepDirectory:
    path: Path
    problem: Problem  # what each cell's settings change
    keys: list[str]  # that vary, or have varied
    cells: list[Cell]

    @classmethod
    def open(cls, path: Path) -> "SweepDirectory":
        manifest = read_manifest(path / MANIFEST)
        try:
            problem, entries = Problem(**manifest["problem"]), manifest["cells"]
            cells = [
                Cell(
                    path / _folder(name),
                    problem.replace(
                        {**entry["settings"], "learning.iterations": entry["iterations"]}
                    ),
                )
                for name, entry in entries.items()
            ]
            keys = [key for entry in entries.values() for key in entry["settings"]]
        except (KeyError, TypeError, AttributeError, InputError) as error:
            raise unusable_manifest(path / MANIFEST, manifest, error) from error
        return cls(path, problem, list(dict.fromkeys([*_COLUMNS, *keys])), cells)

    @property
    def columns(self) -> list[str]:
        """The table's names for `keys`."""
        return [_COLUMNS.get(key, key) for key in self.keys]

    def states(self) -> Counter[str]:
        """How many cells are finished, unfinished and failed."""
        return Counter(cell.state for cell in self.cells)

    def table(self) -> pd.DataFrame:
        """Every cell's summary rows. A failed cell's last row has its error and no iteration."""
        rows = []
        for cell in self.cells:
            labels = [_label(cell.setting(key)) for key in self.keys]
            common = {"cell": cell.path.name, **dict(zip(self.columns, labels, strict=True))}
            try:
                finished, error = cell.rows(), cell.error
            except LmpcError as damage:
                finished, error = [], str(damage)
            rows += [common | row for row in finished]
            if error:
                rows.append(common | {"error": error})
        n = max(cell.problem.system.sizes[0] for cell in self.cells)
        columns = dict.fromkeys(["cell", *self.columns, *summary.columns(n), "error"])
        table = pd.DataFrame(rows, columns=list(columns))
        table.attrs = {"path": str(self.path)}
        return table

    def write_table(self) -> None:
        files.write(self.path / "sweep.csv", files.csv_bytes(self.table()))


@contextmanager
def lock_sweep(
    path: Path, problem: Problem, fingerprints: Mapping[str, str], wanted: list[grid.Settings]
) -> Iterator[tuple[SweepDirectory, list[Cell]]]:
    """Lock the directory, and list the wanted cells in it. Cells that it has already are reused."""
    # Checked before locking too, so that a refusal leaves not even a lock file behind.
    _extended_manifest(path, problem, fingerprints, wanted)
    with locked(path):
        manifest, cells = _extended_manifest(path, problem, fingerprints, wanted)
        write_manifest(path / MANIFEST, manifest)
        yield SweepDirectory.open(path), cells


def _extended_manifest(
    path: Path, problem: Problem, fingerprints: Mapping[str, str], wanted: list[grid.Settings]
) -> tuple[dict[str, Any], list[Cell]]:
    manifest: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "problem": problem.to_dict(),
        "fingerprints": dict(fingerprints),
        "cells": {},
    }
    keys, names = list(dict.fromkeys([*_COLUMNS, *wanted[0]])), {}
    if not is_free(path / MANIFEST):
        stored, here = SweepDirectory.open(path), identity(problem, manifest["fingerprints"])
        manifest, keys = read_manifest(path / MANIFEST), [*keys, *stored.keys]
        there = identity(stored.problem, manifest.get("fingerprints", {}))
        require_same(path, unswept(there, keys), unswept(here, keys))
        names = {_signature(cell.problem, keys): cell.path.name for cell in stored.cells}
    cells, entries = {}, manifest["cells"]
    for settings in wanted:
        changed, iterations = problem.replace(settings), problem.learning.iterations
        signature = _signature(changed, keys)
        name = names.get(signature) or _new_name(changed, settings, entries)
        names[signature], cells[name] = name, Cell(path / name, changed)
        resolved = {key: changed.setting(key) for key in keys}
        entry = entries.setdefault(name, {"settings": resolved, "iterations": iterations})
        entry["iterations"] = max(entry["iterations"], iterations)
    return manifest, list(cells.values())


def unswept(settings: Mapping[str, Any], keys: list[str]) -> dict[str, Any]:
    prefixes = tuple(f"{key}." for key in keys)
    return {key: value for key, value in settings.items() if not f"{key}.".startswith(prefixes)}


def _signature(problem: Problem, keys: list[str]) -> bytes:
    return files.json_bytes([problem.setting(key) for key in keys])


def _new_name(problem: Problem, settings: grid.Settings, taken: Mapping[str, Any]) -> str:
    learning = problem.learning
    others = [
        f"-{slug(key.split('.')[-1])}_{slug(str(_label(problem.setting(key))))}"
        for key in settings
        if key not in _COLUMNS
    ]
    horizon = learning.horizon or "auto"
    name = f"R{learning.rollouts}-N{horizon}-seed{learning.seed}{''.join(others)}"[:100]
    return f"{name}-{len(taken)}" if name in taken else name


def _folder(name: str) -> str:
    if Path(name).name != name or name.startswith("."):
        raise InputError(f"{name!r} is no name for a cell")
    return name


def _label(value: Any) -> Any:
    """One number stands for a list of equal ones, as in a problem file; other lists are text."""
    if isinstance(value, list) and all(entry == value[0] for entry in value):
        return _label(value[0])
    return json.dumps(value) if isinstance(value, list | dict) else value
