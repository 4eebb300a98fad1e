"""Kernels are compiled once after an installation, which says nothing of a problem's own cost."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event


class _Compilations(event.Listener):  # type: ignore[misc]
    def __init__(self, notify: Callable[[bool], None]) -> None:
        self._notify, self._depth, self._began, self._seconds = notify, 0, 0.0, 0.0

    def on_start(self, _event: object) -> None:
        self._depth += 1
        if self._depth == 1:  # a kernel's callees are compiled within it
            self._began = time.process_time()
            self._notify(True)

    def on_end(self, _event: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._seconds += time.process_time() - self._began
            self._notify(False)

    def other_seconds(self) -> float:
        return time.process_time() - self._seconds


@contextmanager
def clock_without_compiling(notify: Callable[[bool], None]) -> Iterator[Callable[[], float]]:
    """A clock of processor time that stops while numba compiles. `notify` hears whether it does."""
    listener = _Compilations(notify)
    with event.install_listener("numba:compile", listener):
        yield listener.other_seconds
