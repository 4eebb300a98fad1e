"""BLAS rounds differently with more threads, and is no faster with them at these sizes."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_guard = threading.Lock()
_limits = ExitStack()
_holders = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is the whole process's, so it lasts until the last thread that needs it is done."""
    global _holders
    with _guard:
        _limits.enter_context(threadpool_limits(1))
        _holders += 1
    try:
        yield
    finally:
        with _guard:
            _holders -= 1
            if not _holders:
                _limits.close()
