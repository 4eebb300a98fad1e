from pathlib import Path
from typing import Annotated

import typer

from lmpc_dist.cli import options, terminal


def export(
    directory: options.Directory,
    out: Annotated[Path, options.option("--out", metavar="FOLDER", text="Where the C goes.")],
    prefix: Annotated[
        str, options.option("--prefix", metavar="NAME", text="Of files and names. Default: lmpc.")
    ] = "lmpc",
    float32: Annotated[
        bool, typer.Option("--float32", help="Single precision, for small processors.")
    ] = False,
    iteration: options.Iteration = None,
) -> None:
    """Write a controller as C99, and test that C against Python."""
    from lmpc_dist.api.export import export_warnings, exported
    from lmpc_dist.cli import progress, results
    from lmpc_dist.report import export_text

    number = options.count("--iteration", iteration)
    with progress.display() as display:
        display.began("Exporting")
        figures = exported(directory, out, prefix, float32, number)
    for line in export_text.lines(figures):
        terminal.say(line)
    for warning in export_warnings(figures):
        terminal.warn(warning)
    results.show_claim(figures["claim"])
