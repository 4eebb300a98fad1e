"""Where work runs. The coordinator is the same code with or without Ray."""

from collections.abc import Callable, Iterable, Iterator
from typing import ParamSpec, Protocol, TypeVar

from lmpc_dist.errors import ClusterError

Result = TypeVar("Result")
P = ParamSpec("P")


class ClusterLostError(ClusterError):
    """No more work can be done, so a sweep does not go on to its other cells."""


class Executor(Protocol):
    def map(self, job: Callable[[range], Result], blocks: Iterable[range]) -> Iterator[Result]:
        """`job(block)` for each block, in order, with a bounded number in flight."""

    def compute(self, step: Callable[P, Result], *args: P.args, **kwargs: P.kwargs) -> Result:
        """Call one of the coordinator's own steps. A sweep moves these to workers too."""


class InProcess:
    def map(self, job: Callable[[range], Result], blocks: Iterable[range]) -> Iterator[Result]:
        return map(job, blocks)

    def compute(self, step: Callable[P, Result], *args: P.args, **kwargs: P.kwargs) -> Result:
        return step(*args, **kwargs)
