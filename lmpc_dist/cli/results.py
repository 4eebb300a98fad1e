"""What each command prints of its results. Modules that only one needs are imported in it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.warnings import log_warnings, planned_iterations, validation_warnings
from lmpc_dist.claim.claim import Claim
from lmpc_dist.cli import terminal
from lmpc_dist.errors import InfeasibleError
from lmpc_dist.problem.problem import Problem
from lmpc_dist.report import run_text, sweep_text, tables, validation_text
from lmpc_dist.report.review import Review
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.lock import is_live, stale_lock_remedy
from lmpc_dist.storage.summary import Row
from lmpc_dist.storage.sweep_directory import SweepDirectory, is_sweep
from lmpc_dist.text import one_line

_LEAST_WIDTHS = {"j": 2, "reach": 8, "epsilon": 8, "rows": 6}  # which leave room for later rows
_LEAST_WIDTHS |= dict.fromkeys(["max", "bound", "plan", "gamma", "room", "passed", "time"], 7)


class SummaryRows:
    """Prints rows one at a time, under a header that comes with the first."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._widths: list[int] = []

    def show(self, row: Row) -> None:
        cells = tables.iteration(row, self._problem)
        if not self._widths:
            self._widths = [max(len(name), _LEAST_WIDTHS.get(name, 0)) for name in cells]
            if "start" in cells:  # later starts may have more digits
                n = self._problem.system.sizes[0]
                self._widths[1] = max(len(cells["start"]) + 2, 3 * n + 6)
            terminal.say(terminal.aligned(list(cells), self._widths), "bold")
        terminal.say(terminal.aligned(list(cells.values()), self._widths))


def heading(directory: RunDirectory) -> str:
    """The run's name and settings, and on another line the reason for any that were chosen."""
    title = f"{one_line(directory.problem.name)}: {run_text.description(directory)}"
    return f"{title}\n{reason}" if (reason := directory.manifest["reason"]) else title


def _show_claim(claim: Claim) -> None:
    terminal.labelled(f"The controller of iteration {claim.iteration}:", claim.paragraphs())


def show_review(run: Run) -> None:
    """The summary of the last controller in at most ten lines, and then every note and warning."""
    review = Review.of(run)
    terminal.labelled(f"{review.stamp}:", review.lines().items())
    for note in review.notes:
        terminal.paragraph(note)
    terminal.warn(*review.claim.against, *review.warnings)


def show_sweep(directory: SweepDirectory) -> None:
    table = sweep_text.shown_table(directory)
    if (table["iteration"] > 0).any():
        terminal.paragraph(sweep_text.caption(table))
        terminal.table(sweep_text.as_text(table))
    terminal.warn(*sweep_text.warnings(directory, table))


def show_status(path: Path) -> None:
    if is_sweep(path):
        sweep = SweepDirectory.open(path)
        counts, complete = sweep_text.progress(sweep)
        terminal.say(f"{one_line(sweep.problem.name)}: a sweep of {len(sweep.cells):,} cell(s)")
        terminal.say(f"{_state(path, complete)}: {counts}.")
        show_sweep(sweep)
        return
    directory = RunDirectory.open(path)
    terminal.say(heading(directory))
    state, rows = _state(path, directory.complete), directory.rows()
    if rows and rows[-1]["room_used"] >= 1:
        cause = "the margins leave" if rows[-1].has_sampled_margins else "the learned W leaves"
        state = f"Stopped, as {cause} no room"
    terminal.say(
        f"{state}: {directory.last} of {planned_iterations(directory)} iteration(s) are stored."
    )
    table = SummaryRows(directory.problem)
    for row in rows:
        table.show(row)
    if rows:
        show_review(Run(path))
    directory.verify()


def _state(path: Path, complete: bool) -> str:
    if is_live(path):
        if remedy := stale_lock_remedy(path):
            terminal.warn(f"{path} holds a run that is live, or has crashed. {remedy}")
            return "Running, or crashed"
        return "Running"
    return "Finished" if complete else "Stopped; the same command resumes it"


def show_and_store_validation(run: Run, row: Mapping[str, Any]) -> None:
    """Show first, so that a run that cannot be written to still gives its figures."""
    terminal.labelled(*validation_text.figures(Row(row), run.problem))
    terminal.warn(*validation_warnings(Row(row), run.problem))
    terminal.say(f"Stored in {RunDirectory.open(run.path).add_validation(row)}")
    _show_claim(run.claim(row["iteration"]))


def show_and_store_comparison(run: Run, rows: list[dict[str, Any]]) -> None:
    from lmpc_dist.api.compare import comparison_verdicts, store_comparison

    caption, table = tables.comparison(rows, run.problem)
    terminal.paragraph(caption)
    terminal.table(table)
    terminal.say("\n".join(comparison_verdicts(rows)))
    terminal.say(f"Stored in {store_comparison(run.path, rows)}")
    if (claim := run.claim(rows[0]["iteration"])).against:
        _show_claim(claim)


def show_logs(run: Run) -> None:
    """What the last iteration learned from its logs, and the controller that follows."""
    row = stored(run).directory.rows()[-1]
    terminal.paragraph(run_text.logs(row, run.problem))
    if run.problem.disturbance.learn and not row.has_sampled_margins:
        terminal.say(run_text.learned_set(run, row))
    try:
        terminal.say(run_text.next_controller(run))
    except InfeasibleError as error:  # the iteration is stored all the same
        terminal.warn(f"There is no next controller for this task. {error}")
    _show_claim(run.claim())
    terminal.warn(*log_warnings([row]))


def show_export(figures: Mapping[str, Any]) -> None:
    from lmpc_dist.api.export import export_warnings

    header, code, test = figures["files"]
    terminal.say(f"Wrote {header}, {code} and {test}.")
    title = f"Iteration {figures['iteration']}: {figures['controller']}"
    terminal.labelled(
        f"{title}, in {figures['precision']} precision.", tables.export(figures).items()
    )
    terminal.warn(*export_warnings(figures))
    _show_claim(figures["claim"])
