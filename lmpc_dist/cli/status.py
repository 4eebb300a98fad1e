from pathlib import Path

from lmpc_dist.cli import options, terminal
from lmpc_dist.text import one_line


def status(directory: options.Directory) -> None:
    """Show the progress and results of a run or a sweep, live or finished."""
    if (directory / "sweep.json").exists():
        _sweep_status(directory)
    else:
        _run_status(directory)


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
    if reason := directory.manifest.get("reason"):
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
