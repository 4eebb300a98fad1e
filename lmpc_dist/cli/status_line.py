"""What a command is doing and for how long, on standard error."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress
from rich.table import Column
from rich.text import Text

from lmpc_dist.cli import terminal
from lmpc_dist.text import duration

# In a log, a line ends the first silence of this many seconds. Later ones may be twice as long as
# the one before, up to the longest.
FIRST_SILENCE, LONGEST_SILENCE = 10.0, 60.0


class _TimeLeft(progress.ProgressColumn):
    def render(self, task: progress.Task) -> Text:
        left = task.time_remaining
        return Text(f"{duration(left)} left" if left else "", style="progress.remaining")


class StatusLine:
    """A live bar on a terminal. Anywhere else, a plain line when nothing was printed for long."""

    def __init__(self, activity: str) -> None:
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

    def begin(self, activity: str, total: int | None = None) -> None:
        with self._guard:
            self._bars.remove_task(self._task)
            self._activity, self._task = activity, self._bars.add_task(activity, total=total)

    def detail(self, detail: str) -> None:
        self._bars.update(self._task, description=f"{self._activity}: {detail}")

    def advance(self, count: int) -> None:
        self._bars.advance(self._task, count)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For printing. It takes the bar off the screen, which the two streams may share."""
        with self._guard:
            self._bars.stop()
            yield
            self._last_output, self._silence = time.monotonic(), FIRST_SILENCE
            self._bars.start()

    @contextmanager
    def shown(self) -> Iterator["StatusLine"]:
        if not terminal.stderr.is_terminal:
            threading.Thread(target=self._end_long_silences, daemon=True).start()
        try:
            with self._bars:
                yield self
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
