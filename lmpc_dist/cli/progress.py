"""Progress bars on standard error, and a summary row for each iteration on standard output."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lmpc_dist import activity
from lmpc_dist.cli import terminal
from lmpc_dist.cli.results import SummaryRows
from lmpc_dist.cli.status_line import StatusLine
from lmpc_dist.report import run_text
from lmpc_dist.runtime.observer import Observer
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.text import one_line


class Display(Observer, activity.Listener):
    def __init__(self, status: StatusLine) -> None:
        self._status = status
        self._rows: SummaryRows | None = None

    def opened(self, directory: RunDirectory) -> None:
        terminal.resumable.append(directory.path)
        self._rows = SummaryRows(directory.problem)
        with self._status.paused():
            terminal.note(f"{one_line(directory.problem.name)}: {run_text.description(directory)}")
            if reason := directory.manifest.get("reason"):
                terminal.note(reason)
            if directory.iterations:
                terminal.note(f"Resuming: {len(directory.iterations)} iteration(s) are stored.")
                for row in directory.rows():
                    self._rows.show(row)

    def opened_sweep(self, path: Path, cells: int, missing: int) -> None:
        terminal.resumable.append(path)
        with self._status.paused():
            terminal.note(f"{cells:,} cell(s): {cells - missing:,} finished, {missing:,} to run.")

    def began(self, activity: str, total: int | None = None) -> None:
        self._status.begin(activity, total)
        self.advanced(0)

    def working_on(self, detail: str) -> None:
        self._status.detail(detail)
        self.advanced(0)

    def advanced(self, count: int) -> None:
        if terminal.interrupted.is_set():  # a library swallowed the first KeyboardInterrupt
            raise KeyboardInterrupt
        self._status.advance(count)

    def finished(self, row: Mapping[str, Any]) -> None:
        assert self._rows is not None, "a run is opened before an iteration finishes"
        with self._status.paused():
            self._rows.show(row)


@contextmanager
def display() -> Iterator[Display]:
    with StatusLine("Starting").shown() as status:
        shown = Display(status)
        with activity.heard_by(shown):
            yield shown
