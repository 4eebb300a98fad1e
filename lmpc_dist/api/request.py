"""What comes first in a run. It imports little, so that Ray can start while the rest is loaded."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from lmpc_dist.loop.fingerprints import fingerprints
from lmpc_dist.problem.file import ready_to_simulate
from lmpc_dist.problem.problem import Problem
from lmpc_dist.runtime.connect import check_options, head_start
from lmpc_dist.runtime.ray import job
from lmpc_dist.storage.identity import default_directory


@dataclass(frozen=True)
class Request:
    problem: Problem
    path: Path
    workers: int | None
    address: str | None


@contextmanager
def opening(
    problem: Problem, out: str | os.PathLike[str] | None, workers: int | None, address: str | None
) -> Iterator[Request]:
    """Only a new run gives Ray a head start, since a stored one may have nothing left to do."""
    check_options(workers, address)
    problem = ready_to_simulate(problem)
    path = default_directory(problem, fingerprints(problem)) if out is None else Path(out)
    path = job.lasting(path)
    with head_start(workers, address) if _is_new(path) else nullcontext():
        yield Request(problem, path, workers, address)


def _is_new(path: Path) -> bool:
    try:
        return not any(path.iterdir())
    except (OSError, ValueError) as error:  # the run itself says what is wrong with the path
        return isinstance(error, FileNotFoundError)
