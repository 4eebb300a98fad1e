"""The command that makes a model from logs."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from lmpc_dist.cli import options, terminal
from lmpc_dist.cli.options import option
from lmpc_dist.errors import InputError
from lmpc_dist.text import number

if TYPE_CHECKING:
    from lmpc_dist.plant.identification.result import Identification

_POOR_FIT = 50  # percent
_ALONE = "of a simulation from the inputs alone"


def identify(
    logs: Annotated[list[Path], Argument(metavar="LOGS", help="CSV or Parquet files, or folders.")],
    inputs: Annotated[str, option("--inputs", metavar="NAMES", text="Headings, with commas.")],
    outputs: Annotated[str, option("--outputs", metavar="NAMES", text="Headings, with commas.")],
    out: Annotated[
        Path, option("--out", metavar="FILE", text="The problem file. Default: model.toml.")
    ] = Path("model.toml"),
    order: Annotated[
        str | None, option("--order", metavar="N", text="States. Default: the best.")
    ] = None,
    period: Annotated[
        float | None, option("--period", metavar="T", text="Sampling time. Default: the logs'.")
    ] = None,
) -> None:
    """Fit a model to logs of inputs and outputs, and write it as a problem file."""
    from lmpc_dist.api.identify import additions, fitted, log_files, write_model
    from lmpc_dist.cli import progress
    from lmpc_dist.plant.identification.sections import sections_of
    from lmpc_dist.report.fit_plots import write_fit_plots

    additions(out)  # refuses a file that is in the way, before the work
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another --out.") from None
    with progress.Display("Identifying").shown():
        logs = log_files(logs)
        found = fitted([*map(str, logs)], inputs, outputs, options.count("--order", order), period)
        folder = out.parent.resolve()
        sections = sections_of(found, [os.path.relpath(it.resolve(), folder) for it in logs])
        write_model(sections, out)
        pictures = write_fit_plots(found, out)
    _show(found, sections)
    terminal.say(f"\nWrote {out}, {' and '.join(map(str, pictures))}.")
    terminal.say(f"Add limits and weights to it, and then run: lmpc check {shlex.quote(str(out))}")


def _show(found: "Identification", sections: dict[str, Any]) -> None:
    series, experiment, system = found.series, found.found.experiment, sections["system"]
    counts = [sum(map(len, it)) for it in (experiment.fitted, experiment.held)]
    period = f", one every {series.shown_period}" if series.period else ""
    terminal.say(
        f"Of {sum(map(len, series.stretches)):,} samples{period}, {counts[0]:,} were fitted and "
        f"{counts[1]:,} others test the fit."
    )
    if series.filled or series.spikes or len(series.stretches) > 1:
        terminal.say(
            f"Unbroken stretches: {len(series.stretches):,}. Missing values that were filled in: "
            f"{series.filled:,}. Wild values that were taken as missing: {series.spikes:,}."
        )
    ahead = f"up to {found.horizon} steps ahead, as the model does not settle within the log"
    terminal.say(f"States: {len(system['A'])}. The fit is {ahead if found.horizon else _ALONE}.\n")
    labels, point = series.labels, system["operating_point"]
    rows = zip(labels, point["input"], system["input_delay"], strict=False)
    delay = f"delay ({series.time_unit})" if series.time_unit else "delay"
    terminal.table([["input", "at rest", delay], *([it, f"{u:g}", number(d)] for it, u, d in rows)])
    terminal.say()
    outputs = labels[series.inputs :], point["output"], sections["measurement"]["std"], found.fit
    terminal.table(
        [
            ["output", "at rest", "noise", "held-back fit"],
            *(
                [it, f"{y:g}", number(std), f"{fit:.1f}%"]
                for it, y, std, fit in zip(*outputs, strict=True)
            ),
        ]
    )
    if found.fit.min() < _POOR_FIT:
        terminal.warn(
            "The inputs explain little of what the outputs did, so the model may be far off. "
            "Larger moves would tell."
        )
