"""What the coordinator tells whoever is watching."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lmpc_dist.storage.directory import RunDirectory


class Observer:
    """Ignores progress. The command line overrides it."""

    def opened(self, directory: RunDirectory) -> None:
        """The problem is checked, and the directory is ours."""

    def opened_sweep(self, path: Path, cells: int, missing: int) -> None:
        pass

    def began(self, activity: str, total: int | None = None) -> None:
        pass

    def advanced(self, count: int) -> None:
        pass

    def finished(self, row: Mapping[str, Any]) -> None:
        """An iteration is stored."""
