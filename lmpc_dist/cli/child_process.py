"""Work that can be abandoned at any moment, even inside a compiled library."""

import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import TypeVar

from lmpc_dist.errors import LmpcError

_Message = TypeVar("_Message")
_POLL_SECONDS = 0.05


@contextmanager
def messages_from(
    work: Callable[[Callable[[_Message], None]], None],
) -> Iterator[Iterator[_Message | None]]:
    """What `work(send)` sends from another process, with a None now and then while it is silent.

    Its errors are raised here, and its warnings logged. Leaving the context ends the process.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(pickle.dumps(work), theirs), daemon=True)

    def received() -> Iterator[_Message | None]:
        while True:
            try:
                message = ours.recv() if ours.poll(_POLL_SECONDS) else None
            except EOFError:
                break
            if isinstance(message, BaseException):
                raise message
            if isinstance(message, logging.LogRecord):
                logging.getLogger(message.name).handle(message)
            else:
                yield message
        child.join()
        if child.exitcode:
            raise LmpcError(
                f"The process that did the work ended with status {child.exitcode}. If it printed "
                "no error, it probably ran out of memory: use a shorter horizon or simpler sets."
            )

    with ours:
        with theirs:
            child.start()
        try:
            yield received()
        finally:
            child.kill()
            child.join()


def _serve(work: bytes, connection: Connection) -> None:
    """`work` is still pickled, so that its libraries are imported only once Ctrl-C is ignored."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers it
    threading.Thread(target=_end_with_parent, daemon=True).start()
    logging.getLogger("lmpc_dist").addHandler(_ToParent(connection))
    try:
        pickle.loads(work)(connection.send)
    except LmpcError as error:
        connection.send(error)
    except MemoryError:
        connection.send(MemoryError())
    os._exit(0)  # unloading the libraries would take half a second


class _ToParent(logging.Handler):
    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection = connection

    def emit(self, record: logging.LogRecord) -> None:
        self._connection.send(record)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None, "`messages_from` started this process"
    parent.join()
    os._exit(1)
