"""A grid of runs on one cluster."""

import os
import time
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from lmpc_dist import activity, registry
from lmpc_dist.errors import LmpcError
from lmpc_dist.loop.fingerprints import fingerprints
from lmpc_dist.problem import grid
from lmpc_dist.problem.file import as_problem, ready_to_simulate
from lmpc_dist.problem.problem import METHOD, Problem, minmax_keys, with_settings
from lmpc_dist.runtime.cells import run_cells
from lmpc_dist.runtime.connect import check_options, connect, lasting
from lmpc_dist.runtime.coordinator import require_reusable
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.identity import default_directory
from lmpc_dist.storage.sweep_directory import Cell, SweepDirectory, is_sweep, lock_sweep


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
    directory, failed = run_grid(problem, out, axes, workers, address)
    if failed:
        message = f"{len(failed)} cell(s) failed. {failed[0].path.name}: {failed[0].error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return directory.table()


def run_grid(
    problem: Problem,
    out: str | os.PathLike[str] | None,
    axes: Mapping[str, list[Any]],
    workers: int | None,
    address: str | None,
) -> tuple[SweepDirectory, list[Cell]]:
    """Run the missing cells. Return the directory, and those of them that failed."""
    check_options(workers, address)
    problem = ready_to_simulate(problem)
    digests, wanted = fingerprints(problem), grid.combinations(axes)
    path = lasting(default_directory(problem, digests, "-sweep") if out is None else Path(out))
    listener = activity.listener()
    with ExitStack() as stack:
        stack.enter_context(single_threaded_blas())
        problem = _with_one_method(problem, wanted, path)
        directory, cells = stack.enter_context(lock_sweep(path, problem, digests, wanted))
        stack.callback(directory.write_table)
        missing = _missing(cells)
        listener.opened_sweep(path, len(cells), len(missing))
        if missing:
            _warn_of_other_versions(directory, missing)
            listener.began("Starting the workers")
            executor = stack.enter_context(connect(workers, address))
            stack.callback(directory.write_table)  # Ctrl-C does not wait for Ray to shut down
            listener.began("Cells", len(missing))
            due = 0.0
            for _ in stack.enter_context(closing(run_cells(missing, executor))):
                listener.advanced(1)
                if (now := time.monotonic()) > due:  # so the table takes under 5% of the time
                    directory.write_table()
                    due = now + 20 * (time.monotonic() - now)
    return directory, [cell for cell in missing if cell.error]


def _with_one_method(problem: Problem, wanted: list[grid.Settings], path: Path) -> Problem:
    """The problem with a method for all cells, since they can be compared only under one."""
    if problem.gives(METHOD):
        return problem
    if is_sweep(path):
        return problem.replace({METHOD: SweepDirectory.open(path).problem.learning.method})
    if any(minmax_keys(with_settings({}, settings)) for settings in wanted):
        return problem.replace({METHOD: registry.MINMAX_METHOD})
    return problem.replace({METHOD: problem.learning.method})


def _missing(cells: list[Cell]) -> list[Cell]:
    """The cells that `lmpc run` would not take as they are. Running one records what is wrong."""
    missing = []
    digests: dict[object, dict[str, str]] = {}  # most cells share their data and their functions
    for cell in cells:
        if cell.state != "finished":
            missing.append(cell)
            continue
        task = cell.problem.task
        sources = task.data, id(task.simulator), id(cell.problem.disturbance.sampler)
        try:
            if sources not in digests:
                digests[sources] = fingerprints(cell.problem)
            require_reusable(cell.path, cell.problem, digests[sources])
        except LmpcError:
            missing.append(cell)
    return missing


def _warn_of_other_versions(directory: SweepDirectory, missing: list[Cell]) -> None:
    """Warn if finished cells, which share a table with the new ones, had other libraries."""
    to_run = {cell.path for cell in missing}
    effect = "The cells may differ by more than their settings"
    for cell in (cell for cell in directory.cells if cell.path not in to_run):
        with suppress(LmpcError):  # it has not begun, or its error is in the table
            run = RunDirectory.open(cell.path)
            if run.warn_of_versions(cell.problem.learning.iterations, effect, can_rerun=True):
                return


def open_sweep(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The table of a sweep directory, finished or live. Its `cell` column names run directories."""
    return SweepDirectory.open(Path(path)).table()
