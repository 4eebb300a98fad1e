"""Starting or resuming a run. Everything is checked before a file is written."""

import os
from functools import partial

from lmpc_dist import log
from lmpc_dist.api.request import Request, opening
from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.warnings import notices
from lmpc_dist.problem.file import as_problem
from lmpc_dist.problem.problem import Problem
from lmpc_dist.runtime.connect import connect
from lmpc_dist.runtime.coordinator import run_or_resume
from lmpc_dist.runtime.executor import InProcess
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.runtime.observer import Observer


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
    with opening(as_problem(problem), out, workers, address) as request:
        finished = observed_run(request, Observer())
    for sentence in (*notices(stored(finished).directory), *finished.warnings):
        log.note(f"{finished.path}: {sentence}")
    return finished


def observed_run(request: Request, observer: Observer) -> Run:
    connection = partial(connect, request.workers, request.address)
    with single_threaded_blas():
        run_or_resume(request.path, request.problem, InProcess(), connection, observer)
    return Run(request.path)
