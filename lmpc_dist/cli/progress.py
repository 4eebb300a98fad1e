"""What a command is doing, on standard error, and each iteration's row on standard output."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rich import progress
from rich.table import Column
from rich.text import Text

from lmpc_dist import activity
from lmpc_dist.cli import terminal
from lmpc_dist.cli.results import SummaryRows, heading
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import duration

# In a log, a line ends the first silence of this many seconds. Later ones may be twice as long as
# the one before, up to the longest.
FIRST_SILENCE, LONGEST_SILENCE = 10.0, 60.0


class _TimeLeft(progress.ProgressColumn):
    def render(self, task: progress.Task) -> Text:
        left = task.time_remaining
        return Text(f"{duration(left)} left" if left else "", style="progress.remaining")


class Display(activity.Listener):
    """A live bar on a terminal. Anywhere else, a plain line when nothing was printed for long."""

    shows_results = True

    def __init__(self, activity: str = "Starting") -> None:
        self._bars = progress.Progress(
            # On a narrow screen only the description gives way, by wrapping.
            progress.TextColumn("{task.description}", markup=False, table_column=Column()),
            progress.BarColumn(bar_width=20, table_column=Column(no_wrap=True)),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(Column(no_wrap=True)),
            _TimeLeft(Column(no_wrap=True)),
            console=terminal.stderr,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
            disable=not terminal.stderr.is_terminal,
        )
        self._activity, self._task = activity, self._bars.add_task(activity, total=None)
        self._guard, self._closed = threading.Lock(), threading.Event()
        self._last_output, self._silence = time.monotonic(), FIRST_SILENCE
        self._rows: SummaryRows | None = None

    def found(self, result: object) -> None:
        if isinstance(result, RunDirectory):
            terminal.resumable(result.path)
            self._rows = SummaryRows(result.problem)
            with self.paused():
                terminal.note(heading(result))
                if result.iterations:
                    terminal.note(f"Resuming: {len(result.iterations)} iteration(s) are stored.")
                    for row in result.rows():
                        self._rows.show(row)
        elif isinstance(result, Row):
            assert self._rows is not None, "a run's directory comes before its rows"
            with self.paused():
                self._rows.show(result)

    def opened_sweep(self, path: Path, cells: int, missing: int) -> None:
        terminal.resumable(path)
        with self.paused():
            terminal.note(f"{cells:,} cell(s): {cells - missing:,} finished, {missing:,} to run.")

    def began(self, activity: str, total: int | None = None) -> None:
        with self._guard:
            self._bars.remove_task(self._task)
            self._activity, self._task = activity, self._bars.add_task(activity, total=total)
        self.advanced(0)

    def working_on(self, detail: str) -> None:
        self._bars.update(self._task, description=f"{self._activity}: {detail}")
        self.advanced(0)

    def advanced(self, count: int) -> None:
        if terminal.interrupted.is_set():  # a library swallowed the first KeyboardInterrupt
            raise KeyboardInterrupt
        self._bars.advance(self._task, count)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Take the bar off the screen for printing, since the two streams may share it."""
        with self._guard:
            self._bars.stop()
            yield
            self._last_output, self._silence = time.monotonic(), FIRST_SILENCE
            self._bars.start()

    @contextmanager
    def shown(self) -> Iterator[None]:
        if not terminal.stderr.is_terminal:
            threading.Thread(target=self._end_long_silences, daemon=True).start()
        try:
            with self._bars, activity.heard_by(self):
                yield
        finally:
            self._closed.set()

    def _end_long_silences(self) -> None:
        while not self._closed.wait(FIRST_SILENCE / 10):
            with self._guard:
                if time.monotonic() - self._last_output >= self._silence:
                    terminal.note(self._plain_line())
                    self._last_output = time.monotonic()
                    self._silence = min(2 * self._silence, LONGEST_SILENCE)

    def _plain_line(self) -> str:
        [task] = self._bars.tasks
        done = f"{task.completed:,.0f} of {task.total:,.0f}, " if task.total else ""
        return f"{task.description} ({done}{duration(round(task.elapsed or 0))} so far)"
