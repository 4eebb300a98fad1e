"""Warnings that do not belong to a result. Unless logging is set up, they go to standard error."""

import logging
from functools import cache


def warn(sentence: str) -> None:
    logging.getLogger("lmpc_dist").warning("Warning: %s", sentence)


@cache
def warn_once(sentence: str) -> None:
    """Warns once in a process, of what each cell of a sweep or reading of a file would repeat."""
    warn(sentence)


def note(sentence: str) -> None:
    """Says what is no trouble, but must not be missed."""
    logging.getLogger("lmpc_dist").warning("%s", sentence)
