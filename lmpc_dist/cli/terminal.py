"""Results go to standard output, and all else to standard error. Users' text is never markup."""

import re
import threading
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.text import Text

stdout = Console(highlight=False, soft_wrap=True)
stderr = Console(highlight=False, soft_wrap=True, stderr=True)
interrupted = threading.Event()
resumable: list[Path] = []  # the directory being written, once there is one
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def plain(message: str, style: str = "") -> Text:
    """Control characters are shown, not obeyed."""
    return Text.assemble((_CONTROLS.sub(lambda match: ascii(match[0])[1:-1], message), style))


def say(message: str = "", style: str = "") -> None:
    stdout.print(plain(message, style))


def note(message: str) -> None:
    stderr.print(plain(message))


def warn(message: str) -> None:
    stdout.print(plain("Warning: ", "bold yellow") + plain(message))


def error(message: str) -> None:
    stderr.print(plain("Error: ", "bold red") + plain(message))


def resume_hint() -> str:
    if not resumable:
        return ""
    return f"Finished iterations are in {resumable[0]}. Run the same command to resume."


def table(rows: Sequence[Sequence[str]]) -> None:
    """Right-aligned columns under a bold first row. No figure is ever cut to fit the screen."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for index, row in enumerate(rows):
        say(aligned(row, widths), "" if index else "bold")


def aligned(cells: Sequence[str], widths: Sequence[int]) -> str:
    return "  ".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
