"""What the coordinator tells whoever is watching."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lmpc_dist import activity
from lmpc_dist.storage.directory import RunDirectory


class Observer(activity.Listener):
    """Ignores a study's progress. The command line overrides it, through `activity.heard_by`."""

    shows_results = False  # if it does, the public functions do not log them too

    def opened(self, directory: RunDirectory) -> None:
        """The problem is checked, and the directory is locked."""

    def opened_sweep(self, path: Path, cells: int, missing: int) -> None:
        """The sweep is locked, and `missing` of its cells are to be run."""

    def began(self, activity: str, total: int | None = None) -> None:
        """A phase has begun, of `total` roll-outs or cells if that is known."""

    def advanced(self, count: int) -> None:
        """That many more of the phase's total are done."""

    def finished(self, row: Mapping[str, Any]) -> None:
        """An iteration is stored."""


def observer() -> Observer:
    """Whoever is watching this thread."""
    listener = activity.listener()
    return listener if isinstance(listener, Observer) else Observer()
