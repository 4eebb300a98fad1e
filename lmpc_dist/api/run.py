"""Starting or resuming a run. Everything is checked before a file is written."""

import os
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from lmpc_dist import activity, log
from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.warnings import notices
from lmpc_dist.loop.fingerprints import fingerprints
from lmpc_dist.problem.file import as_problem, ready_to_simulate
from lmpc_dist.problem.problem import Problem
from lmpc_dist.runtime.connect import check_options, connect, head_start, lasting
from lmpc_dist.runtime.coordinator import run_or_resume
from lmpc_dist.runtime.executor import InProcess
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.storage.directory import MANIFEST
from lmpc_dist.storage.identity import default_directory


def run(
    problem: Problem | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    address: str | None = None,
) -> Run:
    """Run a study into the directory `out`, or resume or extend the one that is there.

    By default a private Ray runs on all cores, unless the program has a Ray session already
    or is a Ray Job. `workers=0` runs in-process, and `address` joins a cluster. The results are
    the same. Calls from several threads share one Ray.
    """
    check_options(workers, address)
    listener = activity.listener()
    problem = ready_to_simulate(as_problem(problem))
    path = lasting(default_directory(problem, fingerprints(problem)) if out is None else Path(out))
    # Only a new run gives Ray a head start, since a stored one may have nothing left to do.
    is_stored = os.path.exists(path / MANIFEST)  # noqa: PTH110 - unlike Path's, it never raises
    with nullcontext() if is_stored else head_start(workers, address), single_threaded_blas():
        run_or_resume(path, problem, InProcess(), partial(connect, workers, address), listener)
    finished = Run(path)
    if not listener.shows_results:
        for sentence in (*notices(stored(finished).directory), *finished.warnings):
            log.note(f"{path}: {sentence}")
    return finished
