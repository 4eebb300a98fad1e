"""The commands that take a stored run: status, validate, compare, learn, report and export."""

from pathlib import Path
from typing import Annotated

from typer import Option

from lmpc_dist.cli import options, terminal
from lmpc_dist.cli.options import option
from lmpc_dist.errors import InfeasibleError, InputError
from lmpc_dist.text import one_line

_TASK_KEYS = ("task.start", "task.region", "task.parameters")


def status(directory: options.Directory) -> None:
    """Show the progress and results of a run or a sweep, live or finished."""
    if (directory / "sweep.json").exists():
        _sweep_status(directory)
    else:
        _run_status(directory)


def validate(
    directory: options.Directory,
    rollouts: Annotated[
        str,
        option("--rollouts", "-R", "--validation", "-M", metavar="M", text="Default: 10,000."),
    ] = "10000",
    iteration: options.Iteration = None,
    distribution: Annotated[
        str | None,
        option("--distribution", metavar="NAME", text="uniform, vertices or truncated-normal."),
    ] = None,
    simulator: options.Simulator = None,
    settle_steps: Annotated[
        str | None,
        option("--settle-steps", metavar="K", text="Steps after the goal set is reached."),
    ] = None,
    seed: options.Seed = None,
    assignments: Annotated[
        list[str] | None,
        option(
            "--set", metavar="KEY=VALUE", text=f"{', '.join(_TASK_KEYS)} or any disturbance key."
        ),
    ] = None,
    workers: options.Workers = None,
    address: options.Address = None,
) -> None:
    """Run more Monte-Carlo on a stored controller, with the same or another plant and starts."""
    settings = dict(map(options.assignment, assignments or []))
    for key in settings:
        is_known = f"{key}.".startswith(("disturbance.", *(f"{name}." for name in _TASK_KEYS)))
        if not is_known or key == "disturbance.learn":
            raise InputError(
                f"--set {key}: validation can change only keys of [disturbance] other than learn, "
                f"and {', '.join(_TASK_KEYS)}."
            )
    settings |= {"learning.validation": rollouts, "learning.seed": seed or 0}
    flags = {
        "disturbance.distribution": distribution,
        "task.simulator": simulator,
        "learning.settle_steps": settle_steps,
    }
    settings |= {key: value for key, value in flags.items() if value is not None}

    from lmpc_dist.api.results import Run
    from lmpc_dist.api.validate import observed_validation
    from lmpc_dist.api.warnings import validation_warnings
    from lmpc_dist.cli import progress, results
    from lmpc_dist.storage.directory import RunDirectory

    number, count = options.count("--iteration", iteration), options.count("--workers", workers)
    with progress.display() as display:
        row = observed_validation(directory, number, settings, count, address, display)
    run = Run(directory)
    results.show_risk(row, run)
    for warning in validation_warnings(row):
        terminal.warn(warning)
    terminal.say(f"Stored in {RunDirectory.open(directory).add_validation(row)}")
    results.show_claim(run.claim(row["iteration"]))


def compare(
    directory: options.Directory,
    rollouts: Annotated[
        str, option("--rollouts", "-R", metavar="R", text="Per controller. Default: 1000.")
    ] = "1000",
    iteration: options.Iteration = None,
    simulator: options.Simulator = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    address: options.Address = None,
) -> None:
    """Run the learned controller beside the first one, saturated LQR and long-horizon MPC."""
    from lmpc_dist.api.compare import comparison_verdicts, observed_comparison, store_comparison
    from lmpc_dist.api.results import Run
    from lmpc_dist.cli import progress, results
    from lmpc_dist.report import run_text

    settings = {"learning.validation": rollouts, "learning.seed": seed or "0"}
    if simulator is not None:
        settings["task.simulator"] = simulator
    number, count = options.count("--iteration", iteration), options.count("--workers", workers)
    with progress.display() as display:
        rows = observed_comparison(directory, number, settings, count, address, display)
    terminal.say(run_text.comparison_caption(rows))
    terminal.table(run_text.comparison_table(rows))
    for sentence in comparison_verdicts(rows):
        terminal.say(sentence)
    terminal.say(f"Stored in {store_comparison(directory, rows)}")
    if (claim := Run(directory).claim(rows[0]["iteration"])).against:
        results.show_claim(claim)


def learn(
    directory: options.Directory,
    data: Annotated[
        Path, option("--data", metavar="PATH", text="A CSV or Parquet file, or a folder.")
    ],
) -> None:
    """Add an iteration to a run, from logs of the real machine."""
    from lmpc_dist.api.learn import quietly_learn
    from lmpc_dist.cli import progress, results
    from lmpc_dist.report import run_text

    with progress.display("Learning from the logs"):
        run = quietly_learn(directory, data)
    row = run.summary.iloc[-1]
    terminal.say(run_text.logs(row))
    if run.problem.disturbance.learn:
        terminal.say(run_text.learned_set(run, row))
    try:
        terminal.say(run_text.next_controller(run))
    except InfeasibleError as error:  # the iteration is stored all the same
        terminal.warn(f"There is no next controller for this task. {error}")
    results.show_claim(run.claim())


def report(
    directory: options.Directory,
    out: Annotated[
        Path | None, option("--out", metavar="DIR", text="Default: the same directory.")
    ] = None,
) -> None:
    """Write report.html, and each figure as PNG and PDF, for a run or a sweep."""
    from lmpc_dist.cli import progress
    from lmpc_dist.report import write_report

    with progress.display("Drawing the report"):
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
    from lmpc_dist.api.export import export_warnings, exported
    from lmpc_dist.cli import progress, results

    number = options.count("--iteration", iteration)
    with progress.display("Exporting"):
        figures = exported(directory, out, prefix, float32, number)
    for line in results.export_lines(figures):
        terminal.say(line)
    for warning in export_warnings(figures):
        terminal.warn(warning)
    results.show_claim(figures["claim"])


def _state(path: Path, complete: bool) -> str:
    from lmpc_dist.storage.lock import is_live, stale_lock_remedy

    if is_live(path):
        if remedy := stale_lock_remedy(path):
            terminal.warn(f"{path} holds a run that is live, or has crashed. {remedy}")
            return "Running, or crashed"
        return "Running"
    return "Finished" if complete else "Stopped; the same command resumes it"


def _run_status(path: Path) -> None:
    from lmpc_dist.api.results import Run
    from lmpc_dist.cli import results
    from lmpc_dist.report import run_text
    from lmpc_dist.storage.directory import RunDirectory

    directory = RunDirectory.open(path)
    rows = results.SummaryRows(directory.problem)
    done, wanted = max(directory.iterations, default=0), directory.problem.learning.iterations
    terminal.say(f"{one_line(directory.problem.name)}: {run_text.description(directory)}")
    if reason := directory.manifest["reason"]:
        terminal.say(reason)
    state, stored = _state(path, directory.complete), directory.rows()
    if stored and stored[-1]["room_used"] >= 1:
        state = "Stopped, as the learned W leaves no room"
    terminal.say(f"{state}: {done} of {max(wanted, done)} iteration(s) are stored.")
    for row in stored:
        rows.show(row)
    results.show_verdict(Run(path))
    directory.verify()


def _sweep_status(path: Path) -> None:
    from lmpc_dist.cli import results
    from lmpc_dist.report import sweep_text
    from lmpc_dist.storage.sweep_directory import SweepDirectory

    directory = SweepDirectory.open(path)
    counts, complete = sweep_text.progress(directory)
    terminal.say(f"{one_line(directory.problem.name)}: a sweep of {len(directory.cells):,} cell(s)")
    terminal.say(f"{_state(path, complete)}: {counts}.")
    results.show_sweep(directory)
