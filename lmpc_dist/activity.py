"""How a long computation says where it is, without knowing whether anyone is watching."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path


class Listener:
    """Ignores all progress. The command line overrides it."""

    shows_results = False  # if it does, the public functions do not log them too

    def began(self, activity: str, total: int | None = None) -> None:
        """A phase has begun, of `total` roll-outs or cells if that is known."""

    def advanced(self, count: int) -> None:
        """Counts that many more of the phase's total as done."""

    def working_on(self, detail: str) -> None:
        """The phase has reached a step such as "finding the goal set"."""

    def found(self, result: object) -> None:
        """A result is ready: the problem as it is tried, its model, a run's directory, or a row."""

    def opened_sweep(self, path: Path, cells: int, missing: int) -> None:
        """A sweep's directory is locked, and `missing` of its cells are to be run."""


_NOBODY = Listener()
_listener = ContextVar("listener", default=_NOBODY)


def listener() -> Listener:
    return _listener.get()


def working_on(detail: str) -> None:
    listener().working_on(detail)


def found(result: object) -> None:
    listener().found(result)


@contextmanager
def heard_by(listener: Listener) -> Iterator[None]:
    """Send this thread's progress to `listener` for the length of the block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
