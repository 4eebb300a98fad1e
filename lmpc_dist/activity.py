"""How a long computation says where it is, without knowing whether anyone is watching."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Listener:
    """Ignores everything. The command line overrides it."""

    def working_on(self, detail: str) -> None:
        """`detail` is a phrase such as "finding the goal set"."""

    def found(self, result: object) -> None:
        """A part of the work is done and checked, such as the model."""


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
