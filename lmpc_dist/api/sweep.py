"""A grid of runs on one cluster."""

import os
import time
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import pandas as pd

from lmpc_dist import registry
from lmpc_dist.errors import LmpcError
from lmpc_dist.learning.choice import METHOD, reason_for_general_method
from lmpc_dist.problem import grid
from lmpc_dist.problem.file import as_problem
from lmpc_dist.problem.problem import Problem
from lmpc_dist.runtime.blas import single_threaded_blas
from lmpc_dist.runtime.cells import run_cells
from lmpc_dist.runtime.connect import check_options, connect
from lmpc_dist.runtime.observer import Observer
from lmpc_dist.simulation.fingerprints import fingerprints
from lmpc_dist.storage.identity import default_directory
from lmpc_dist.storage.sweep_directory import MANIFEST, Cell, SweepDirectory, lock_sweep


def sweep(
    problem: Problem | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    rollouts: int | Iterable[int] | None = None,
    horizon: int | Iterable[int] | None = None,
    seeds: int | Iterable[int] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    workers: int | None = None,
    address: str | None = None,
) -> pd.DataFrame:
    """Run every combination that `out` lacks, and return all its cells' summary rows.

    `seeds` is a count or a list. `vary` sweeps other keys: {"cost.state_weight": [0.1, 1]}.
    A cell that fails gives a warning and a row with its `error`; the others go on.
    """
    problem = as_problem(problem)
    axes = grid.axes_of(problem, rollouts, horizon, seeds, vary or {})
    directory, failed = observed_sweep(problem, out, axes, workers, address, Observer())
    if failed:
        message = f"{len(failed)} cell(s) failed. {failed[0].path.name}: {failed[0].error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return directory.table()


def observed_sweep(
    problem: Problem,
    out: str | os.PathLike[str] | None,
    axes: Mapping[str, list[Any]],
    workers: int | None,
    address: str | None,
    observer: Observer,
) -> tuple[SweepDirectory, list[Cell]]:
    """The directory, and those of the wanted cells that failed."""
    check_options(workers, address)
    digests, wanted = fingerprints(problem), grid.combinations(axes)
    path = default_directory(problem, digests, "-sweep") if out is None else Path(out)
    with ExitStack() as stack:
        stack.enter_context(single_threaded_blas())
        problem = _with_one_method(problem, wanted, path, observer)
        directory, cells = stack.enter_context(lock_sweep(path, problem, digests, wanted))
        stack.callback(directory.write_table)
        missing = [cell for cell in cells if not _is_finished(cell)]
        observer.opened_sweep(path, len(cells), len(missing))
        if missing:
            observer.began("Starting the workers")
            executor = stack.enter_context(connect(workers, address))
            observer.began("Cells", len(missing))
            due = 0.0
            for _ in stack.enter_context(closing(run_cells(missing, executor))):
                observer.advanced(1)
                if (now := time.monotonic()) > due:  # so the table takes under 5% of the time
                    directory.write_table()
                    due = now + 20 * (time.monotonic() - now)
    return directory, [cell for cell in missing if cell.error]


def _with_one_method(
    problem: Problem, wanted: list[grid.Settings], path: Path, observer: Observer
) -> Problem:
    """Cells can be compared only if they share a method, so it is chosen for them all."""
    if problem.gives(METHOD):
        return problem
    method = problem.learning.method
    if (path / MANIFEST).exists():
        method = SweepDirectory.open(path).problem.learning.method
    elif METHOD not in wanted[0]:
        observer.began("Checking the problem")
        counts = (grid.ROLLOUTS, grid.SEED)  # which no method's limits depend on
        kinds = [
            {key: value for key, value in cell.items() if key not in counts} for cell in wanted
        ]
        distinct = {repr(kind): kind for kind in kinds}.values()
        if reason := reason_for_general_method(map(problem.replace, distinct)):
            method = registry.GENERAL_METHOD
            observer.noted(reason)
    return problem.replace({METHOD: method})


def _is_finished(cell: Cell) -> bool:
    try:
        cell.run.verify()
        return cell.state == "finished"
    except LmpcError:
        return False  # running it records the cause


def open_sweep(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The table of a sweep directory, finished or live. Its `cell` column names run directories."""
    return SweepDirectory.open(Path(path)).table()
