"""The commands that take a stored run: status, validate, compare, learn, report and export."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import lmpc_dist as lmpc
from lmpc_dist.cli import options, terminal
from lmpc_dist.cli.options import option
from lmpc_dist.errors import InputError

_PLANT_KEYS = (
    "task.parameters",
    *(f"task.simulator_{it}" for it in ("outputs", "start", "timeout")),
)
_VALIDATED_KEYS = ("disturbance", "task.start", "task.region", *_PLANT_KEYS)


def status(directory: options.Directory) -> None:
    """Show the progress and results of a run or a sweep, live or finished."""
    from lmpc_dist.cli import results

    results.show_status(directory)


def validate(
    directory: options.Directory,
    rollouts: Annotated[
        str,
        option("--rollouts", "-R", "--validation", "-M", metavar="M", text="Default: 10,000."),
    ] = "10000",
    iteration: options.Iteration = None,
    distribution: Annotated[
        str | None,
        option(
            "--distribution", metavar="NAME", text="uniform, vertices, normal or truncated-normal."
        ),
    ] = None,
    simulator: options.Simulator = None,
    settle_steps: Annotated[
        str | None,
        option("--settle-steps", metavar="K", text="Steps after the goal set is reached."),
    ] = None,
    duration: Annotated[
        str | None,
        option("--duration", metavar="T", text="Of a roll-out, in the sampling time's unit."),
    ] = None,
    code: Annotated[
        str | None,
        option("--code", metavar="FOLDER", text="Run this exported C, and its iteration."),
    ] = None,
    max_iterations: Annotated[
        str | None,
        option("--max-iterations", metavar="N", text="The C's limit for a step, with --code."),
    ] = None,
    seed: options.Seed = None,
    assignments: Annotated[
        list[str] | None,
        option("--set", metavar="KEY=VALUE", text=f"Keys of {', '.join(_VALIDATED_KEYS)}."),
    ] = None,
    workers: options.Workers = None,
    address: options.Address = None,
) -> None:
    """Run more Monte-Carlo on a controller or its C, with the same or another plant and starts."""
    settings = _settings(assignments, _VALIDATED_KEYS, rollouts, seed)
    flags = {
        "disturbance.distribution": distribution,
        "task.simulator": simulator,
        "learning.settle_steps": settle_steps,
        "task.duration": duration,
    }
    settings |= {key: value for key, value in flags.items() if value is not None}

    from lmpc_dist.api.validate import validation_row
    from lmpc_dist.cli import progress, results

    with progress.Display().shown():
        row = validation_row(directory, iteration, settings, workers, address, code, max_iterations)
    results.show_and_store_validation(lmpc.Run(directory), row)


def compare(
    directory: options.Directory,
    rollouts: Annotated[
        str, option("--rollouts", "-R", metavar="R", text="Per controller. Default: 1000.")
    ] = "1000",
    iteration: options.Iteration = None,
    simulator: options.Simulator = None,
    seed: options.Seed = None,
    assignments: Annotated[
        list[str] | None, option("--set", metavar="KEY=VALUE", text=f"{', '.join(_PLANT_KEYS)}.")
    ] = None,
    workers: options.Workers = None,
    address: options.Address = None,
) -> None:
    """Run the learned controller beside the first one, saturated LQR or LQG, and long MPC."""
    from lmpc_dist.api.compare import comparison_rows
    from lmpc_dist.cli import progress, results

    settings = _settings(assignments, _PLANT_KEYS, rollouts, seed)
    if simulator is not None:
        settings["task.simulator"] = simulator
    with progress.Display().shown():
        rows = comparison_rows(directory, iteration, settings, workers, address)
    results.show_and_store_comparison(lmpc.Run(directory), rows)


def learn(
    directory: options.Directory,
    data: Annotated[
        Path, option("--data", metavar="PATH", text="A CSV or Parquet file, or a folder.")
    ],
) -> None:
    """Add an iteration to a run, from logs of the real machine."""
    from lmpc_dist.cli import progress, results

    with progress.Display("Learning from the logs").shown():
        run = lmpc.learn(directory, data)
    results.show_logs(run)


def report(
    directory: options.Directory,
    out: Annotated[
        Path | None, option("--out", metavar="DIR", text="Default: the same directory.")
    ] = None,
) -> None:
    """Write report.html, and each figure as PNG and PDF, for a run or a sweep."""
    from lmpc_dist.cli import progress
    from lmpc_dist.report import write_report

    with progress.Display("Drawing the report").shown():
        page = write_report(directory, out)
    terminal.say(f"The report is {page}")


def export(
    directory: options.Directory,
    out: Annotated[Path, option("--out", metavar="FOLDER", text="Where the C goes.")],
    prefix: Annotated[
        str, option("--prefix", metavar="NAME", text="Starts files and names. Default: lmpc.")
    ] = "lmpc",
    float32: Annotated[
        bool, Option("--float32", help="Single precision, for small processors.")
    ] = False,
    iteration: options.Iteration = None,
) -> None:
    """Write a controller as C99, and test that C against Python."""
    from lmpc_dist.cli import progress, results

    with progress.Display("Exporting").shown():
        figures = lmpc.export(directory, out, prefix=prefix, float32=float32, iteration=iteration)
    results.show_export(figures)


def _settings(
    assignments: list[str] | None, allowed: tuple[str, ...], rollouts: str, seed: str | None
) -> dict[str, Any]:
    """The settings of further roll-outs. --set may change only the `allowed` keys and sections."""
    settings = dict(map(options.assignment, assignments or []))
    for key in settings:
        if key == "disturbance.learn" or not f"{key}.".startswith(
            tuple(f"{it}." for it in allowed)
        ):
            raise InputError(
                f"--set {key}: this command can change only {', '.join(allowed)}, and not "
                "the controller or what it learns. For that, use `lmpc run`."
            )
    return settings | {"learning.validation": rollouts, "learning.seed": seed or 0}
