"""Results as text: each iteration's row, the risk, the claim, a sweep's table, and an export."""

from collections.abc import Iterator, Mapping
from typing import Any

from lmpc_dist.api.results import Run, stored
from lmpc_dist.api.warnings import closing_notices, run_warnings
from lmpc_dist.claim.claim import Claim
from lmpc_dist.claim.risks import Conditions
from lmpc_dist.cli import terminal
from lmpc_dist.learning.method import method_class
from lmpc_dist.problem.problem import Problem
from lmpc_dist.report import run_text, sweep_text
from lmpc_dist.storage.summary import Row
from lmpc_dist.storage.sweep_directory import SweepDirectory
from lmpc_dist.text import number

_LABEL_WIDTH = 9
_LEAST_WIDTHS = {"j": 2, "reach": 8, "epsilon": 8}  # which leave room for later rows
_LEAST_WIDTHS |= dict.fromkeys(["max", "bound", "plan", "gamma", "time"], 7)


class SummaryRows:
    """Prints rows one at a time, under a header that comes with the first."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._widths: list[int] = []

    def show(self, figures: Mapping[str, Any]) -> None:
        cells = run_text.cells(Row(figures), self._problem)
        if not self._widths:
            self._widths = [max(len(heading), _LEAST_WIDTHS.get(heading, 0)) for heading in cells]
            if "start" in cells:  # later starts may have more digits
                self._widths[1] = max(
                    len(cells["start"]) + 2, 3 * self._problem.system.sizes[0] + 6
                )
            terminal.say(terminal.aligned(list(cells), self._widths), "bold")
        terminal.say(terminal.aligned(list(cells.values()), self._widths))


def show_risk(figures: Mapping[str, Any], run: Run) -> None:
    """The figures of a validation. The claim, which follows, describes an iteration's own."""
    row = Row(figures)
    described = Conditions.of(row, run.problem) if row.is_later_validation else "as described below"
    terminal.paragraph(
        f"Iteration {row['iteration']}, in {row['validation']:,} validation roll-outs {described}:"
    )
    labels = run_text.risk_labels(method_class(run.problem).wording, [row])
    width = max(map(len, labels.values())) + 1
    for key, label in labels.items():
        figure, interval = run_text.estimate(row, key)
        terminal.say(f"  {label:{width}}{figure:>9}  ({interval})")
    if run_text.shows_settling(row) and row.has("offset_x1"):
        terminal.paragraph(run_text.holding(run, row))


def show_claim(claim: Claim) -> None:
    terminal.say()
    terminal.say(f"The controller of iteration {claim.iteration}:", "bold")
    for label, text in claim.paragraphs():
        terminal.paragraph(text, f"  {label:{_LABEL_WIDTH}}")


def show_verdict(run: Run) -> None:
    rows = stored(run).directory.rows()
    for last in rows[-1:]:
        terminal.say()
        if last["validation"]:
            show_risk(last, run)
        if last.has_learned_W:
            terminal.paragraph(run_text.learned_set(run, last))
        show_claim(run.claim())
        terminal.say()
    for notice in closing_notices(stored(run).directory):
        terminal.say(notice)
    for warning in run_warnings(rows, method_class(run.problem).wording):
        terminal.warn(warning)


def show_sweep(directory: SweepDirectory) -> None:
    table = directory.table()
    if (table["iteration"] > 0).any():
        terminal.say(sweep_text.CAPTION)
        terminal.table(sweep_text.as_text(table))
    for warning in sweep_text.warnings(directory, table):
        terminal.warn(warning)


def export_lines(figures: Mapping[str, Any]) -> Iterator[str]:
    header, code, test = figures["files"]
    yield (
        f"Iteration {figures['iteration']}: {figures['controller']}, in {figures['precision']} "
        "precision."
    )
    yield f"Wrote {header}, {code} and {test}."
    yield (
        f"It needs {_size(figures['table_bytes'])} of constant tables, and "
        f"{_size(figures['workspace_bytes'])} of workspace."
    )
    if figures["compiler"] is None:
        return
    yield ""
    yield f"Built with {figures['compiler']}, and run with every disturbance at a corner of W:"
    passed = figures["vectors"] - figures["failed_vectors"]
    found = {
        "test vectors passed": f"{passed} of {figures['vectors']}",
        "closed loop": f"{figures['rollouts']} roll-outs, {figures['steps']:,} steps",
        "largest difference from Python's input": number(figures["largest_difference"], 2),
        "from feasible starts, roll-outs that broke a constraint": f"{figures['violations']:,}",
        "from feasible starts, steps with no optimal input": f"{figures['fallbacks']:,}",
        "most iterations in a step": f"{figures['worst_iterations']:,}, of at most "
        f"{figures['max_iterations']:,}",
        "slowest step on this machine": f"{number(1000 * figures['worst_seconds'], 2)} ms",
    }
    width = max(map(len, found))
    for label, figure in found.items():
        yield f"  {label:{width}}  {figure}"


def _size(count: int) -> str:
    for size, unit in ((10**6, "MB"), (10**3, "kB")):
        if count >= size:
            return f"{number(count / size, 3)} {unit}"
    return f"{count} bytes"
