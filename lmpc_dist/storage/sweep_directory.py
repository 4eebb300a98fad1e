"""A sweep directory: sweep.json lists the cells, each a run directory; sweep.csv has their rows."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from lmpc_dist.errors import InputError, LmpcError
from lmpc_dist.problem import grid
from lmpc_dist.problem.problem import MARGINS, Problem
from lmpc_dist.storage import files, summary
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.identity import DIFFERENT_PROBLEM, identity, require_same, slug
from lmpc_dist.storage.lock import locked
from lmpc_dist.storage.manifest import (
    is_free,
    new_manifest,
    opened_manifest,
    read_manifest,
    write_manifest,
)

MANIFEST, RISK = "sweep.json", "learning.risk"
_COLUMNS = {grid.ROLLOUTS: "rollouts", grid.HORIZON: "horizon", grid.SEED: "seed"}


@dataclass(frozen=True)
class Cell:
    """One combination of a sweep's settings, and the run directory for it."""

    path: Path
    problem: Problem

    @property
    def error(self) -> str | None:
        """The cause of its last failure, if the last attempt failed."""
        return self._error_file.read_text("utf-8", "replace") if self._error_file.exists() else None

    def record_error(self, error: str | None) -> None:
        if error is None:
            self._error_file.unlink(missing_ok=True)
        else:
            files.write(self._error_file, error.encode(errors="backslashreplace"))

    @property
    def run(self) -> RunDirectory:
        """The cell's run directory without its manifest, which is enough to read iterations."""
        return RunDirectory(self.path, {}, self.problem)

    def setting(self, key: str) -> Any:
        """The value of a dotted key. Where the problem leaves it open, it is the run's choice."""
        value = _setting(self.problem, key)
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
    fingerprints: dict[str, str]

    @classmethod
    def open(cls, path: Path) -> "SweepDirectory":
        with opened_manifest(path / MANIFEST) as manifest:
            problem, keys, cells = Problem(**manifest["problem"]), dict(_COLUMNS), []
            for name, entry in manifest["cells"].items():
                if Path(name).name != name or name.startswith("."):
                    raise InputError(f"{name!r} is no name for a cell")
                settings = {**entry["settings"], "learning.iterations": entry["iterations"]}
                cells.append(Cell(path / name, problem.replace(settings)))
                keys |= entry["settings"]
            return cls(path, problem, list(keys), cells, manifest["fingerprints"])

    def table(self) -> pd.DataFrame:
        """Every cell's summary rows. A failed cell's last row has its error and no iteration."""
        rows, headings = [], {key: _COLUMNS.get(key, key) for key in self.keys}
        for cell in self.cells:
            settings = {headings[key]: _label(cell.setting(key)) for key in self.keys}
            common, error = {"cell": cell.path.name, **settings}, cell.error
            try:
                # Its rows may have been found to be for another problem, such as changed data.
                finished = [] if DIFFERENT_PROBLEM in (error or "") else cell.run.rows()
            except LmpcError as damage:
                finished, error = [], str(damage)
            rows += [common | row for row in finished]
            if error:
                rows.append(common | {"error": error})
        n = max(cell.problem.system.sizes[0] for cell in self.cells)
        shares = max(len(cell.problem.constraints.share_of_time or ()) for cell in self.cells)
        columns = dict.fromkeys(["cell", *headings.values(), *summary.columns(n, shares), "error"])
        table = pd.DataFrame(rows, columns=list(columns))
        table.attrs = {"path": str(self.path)}
        return table

    def write_table(self) -> None:
        files.write(self.path / "sweep.csv", files.csv_bytes(self.table()))


def is_sweep(path: Path) -> bool:
    return (path / MANIFEST).exists()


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
    """The manifest with the wanted cells in it, and those cells."""
    manifest: dict[str, Any] = {**new_manifest(problem, fingerprints), "cells": {}}
    keys, names = list(dict.fromkeys([*_COLUMNS, *wanted[0]])), {}
    # A cell whose R is given has no default risk, which the sweep's stored problem cannot say.
    if problem.samples_margins or any(settings.get(MARGINS) == "sampled" for settings in wanted):
        keys.append(RISK)
    if not is_free(path / MANIFEST):
        stored = SweepDirectory.open(path)
        manifest, keys = read_manifest(path / MANIFEST), [*keys, *stored.keys]
        there = identity(stored.problem, stored.fingerprints)
        require_same(path, unswept(there, keys), unswept(identity(problem, fingerprints), keys))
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
    """The dotted settings that lie under none of the swept keys."""
    prefixes = tuple(f"{key}." for key in keys)
    return {key: value for key, value in settings.items() if not f"{key}.".startswith(prefixes)}


def _signature(problem: Problem, keys: list[str]) -> bytes:
    return files.json_bytes([problem.setting(key) for key in keys])


def _new_name(problem: Problem, settings: grid.Settings, taken: Mapping[str, Any]) -> str:
    learning = problem.learning
    others = [
        f"-{slug(key.split('.')[-1])}_{slug(str(_label(_setting(problem, key))))}"
        for key in settings
        if key not in _COLUMNS
    ]
    horizon = learning.horizon or "auto"
    name = f"R{learning.rollouts}-N{horizon}-seed{learning.seed}{''.join(others)}"[:100]
    return f"{name}-{len(taken)}" if name in taken else name


def _setting(problem: Problem, key: str) -> Any:
    """A swept value. The problem stores a delay or a resolution of 0 as none."""
    value = problem.setting(key)
    return 0.0 if value is None and key.endswith(("delay", ".resolution")) else value


def _label(value: Any) -> Any:
    """A setting as one entry of the table. A number stands for a list of equal ones."""
    if isinstance(value, list) and all(entry == value[0] for entry in value):
        return _label(value[0])
    return json.dumps(value) if isinstance(value, list | dict) else value
