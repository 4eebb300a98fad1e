"""Results go to standard output, and all else to standard error. Users' text is never markup."""

import logging
import os
import re
import textwrap
import threading
from collections.abc import Collection, Sequence
from pathlib import Path

from rich.console import Console
from rich.control import Control
from rich.segment import ControlType
from rich.text import Text

from lmpc_dist.runtime import supervisor


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """End the command as Ctrl-C would, since the reader has left, as `head` does."""
        self.quiet = True
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())
        interrupted.set()
        raise KeyboardInterrupt


class Notes(logging.Handler):
    """Shows what the library logs, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


stdout = _Console(highlight=False, soft_wrap=True)
stderr = _Console(highlight=False, soft_wrap=True, stderr=True)
interrupted = threading.Event()
_WIDEST = 160  # characters in a line of prose
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def plain(message: str, style: str = "") -> Text:
    """Text in which control characters are shown, not obeyed."""
    return Text.assemble((_CONTROLS.sub(lambda match: ascii(match[0])[1:-1], message), style))


def say(message: str = "", style: str = "") -> None:
    stdout.print(plain(message, style))


def paragraph(message: str, label: str = "", style: str = "") -> None:
    """Print prose beside its label. It wraps between words on a terminal, and not in a log."""
    width, indent = min(stdout.width, _WIDEST), " " * len(label)
    wrapper = textwrap.TextWrapper(width, label, indent, break_on_hyphens=False)
    say(wrapper.fill(message) if stdout.is_terminal else label + message, style)


def labelled(title: str, paragraphs: Collection[tuple[str, str]]) -> None:
    """After an empty line, a bold title over paragraphs beside their labels."""
    say()
    paragraph(title, style="bold")
    width = max(len(label) for label, _ in paragraphs) + 2
    for label, text in paragraphs:
        paragraph(text, f"  {label:{width}}")


def note(message: str) -> None:
    stderr.print(plain(message))


def warn(*messages: str) -> None:
    for message in messages:
        stdout.print(plain("Warning: ", "bold yellow") + plain(message))


def error(message: str) -> None:
    stderr.print(plain("Error: ", "bold red") + plain(message))


def resumable(directory: Path) -> None:
    """Name the directory that is being written, for the message of an interrupted command."""
    hint = f"Finished iterations are in {directory}. Run the same command to resume."
    supervisor.tell(resume_hint=hint)


def restore() -> None:
    """Clear the progress bar that a killed process left on the screen."""
    stderr.control(Control(ControlType.CARRIAGE_RETURN, (ControlType.ERASE_IN_LINE, 2)))
    stderr.show_cursor()


def table(rows: Sequence[Sequence[str]]) -> None:
    """Right-aligned columns under a bold first row. No figure is ever cut to fit the screen."""
    for index, line in enumerate(table_lines(rows)):
        say(line, "" if index else "bold")


def table_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [aligned(row, widths).rstrip() for row in rows]


def aligned(cells: Sequence[str], widths: Sequence[int]) -> str:
    return "  ".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
