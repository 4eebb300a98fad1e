from pathlib import Path
from typing import Annotated

from lmpc_dist.cli import options, terminal


def report(
    directory: options.Directory,
    out: Annotated[
        Path | None, options.option("--out", metavar="DIR", text="Default: the same directory.")
    ] = None,
) -> None:
    """Write report.html, and each figure as PNG and PDF, for a run or a sweep."""
    from lmpc_dist.cli.status_line import StatusLine
    from lmpc_dist.report import write_report

    with StatusLine("Drawing the report").shown():
        page = write_report(directory, out)
    terminal.say(f"The report is {page}")
