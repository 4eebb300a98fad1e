"""One more iteration, from logs of the real machine."""

import os
from pathlib import Path

from lmpc_dist import log
from lmpc_dist.api.results import Run, path_of
from lmpc_dist.errors import InputError
from lmpc_dist.problem.values import brief
from lmpc_dist.runtime.logs import add_logs
from lmpc_dist.runtime.machine import single_threaded_blas

_KEY = "task.data"  # that the reader's messages name


def learn(run: Run | str | os.PathLike[str], data: str | os.PathLike[str]) -> Run:
    """Add an iteration from the logs in `data`: a CSV or Parquet file, or a folder of them.

    The run's `controller()` is then the one that has learned from them. Roll-outs that the run
    has seen before are skipped. Logs that are refused add no iteration, but if they leave W or
    break a limit, the run keeps that as evidence against its claim.
    """
    learned = quietly_learn(path_of(run), data)
    for sentence in learned.claim().against:
        log.warn(sentence)
    return learned


def quietly_learn(path: Path, data: str | os.PathLike[str]) -> Run:
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"data: expected a file or a folder, found {brief(data)}. Save a table with to_csv."
        )
    if not os.path.exists(data):  # noqa: PTH110 - unlike Path's, it never raises
        raise InputError(f"data: there is no {data}. Give a CSV or Parquet file, or a folder.")
    try:
        with single_threaded_blas():
            add_logs(path, os.fspath(data))
    except InputError as error:
        if not str(error).startswith(_KEY):
            raise
        raise type(error)(f"data{str(error).removeprefix(_KEY)}") from None
    return Run(path)
