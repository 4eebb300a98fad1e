import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lmpc_dist.cli import options, terminal
from lmpc_dist.cli.findings import Compiling, Fact, Finding, Sound, Working
from lmpc_dist.cli.status_line import StatusLine
from lmpc_dist.runtime.estimate import Estimate
from lmpc_dist.text import duration, one_line, rounded_down

if TYPE_CHECKING:
    from lmpc_dist.problem.problem import Problem

SECONDS = 9.0  # with Python's own start and end, the answer takes under ten
_LABEL_WIDTH = 13


def check(
    problem: options.ProblemName,
    rollouts: options.Rollouts = None,
    horizon: options.Horizon = None,
    iterations: options.Iterations = None,
    validation: options.Validation = None,
    method: options.Method = None,
    solver: options.Solver = None,
    assignments: options.Assignments = None,
    workers: options.Workers = None,
    wait: Annotated[
        bool, Option("--wait", help="Finish every check, even if that takes over ten seconds.")
    ] = False,
) -> None:
    """Check a problem: its goal set, the first start, the solver and the likely time."""
    deadline = time.monotonic() + SECONDS

    from lmpc_dist.cli.child_process import messages_from
    from lmpc_dist.problem.file import load_problem
    from lmpc_dist.runtime.connect import check_options
    from lmpc_dist.runtime.machine import default_workers, usable_cpus

    flags = {
        "rollouts": rollouts,
        "horizon": horizon,
        "iterations": iterations,
        "validation": validation,
        "method": method,
        "solver": solver,
    }
    loaded = load_problem(problem, options.settings(assignments, flags))
    count = options.count("--workers", workers)
    check_options(count, None)
    cores = default_workers() if count is None else min(count, usable_cpus())
    with StatusLine("Checking the problem").shown() as status:
        answer, (n, d) = _Answer(status, deadline), loaded.system.sizes
        answer.take(Fact("Problem", f"{one_line(loaded.name)}: {n} state(s), {d} input(s)"))
        if wait:
            _examine(loaded, cores, answer.take)
        else:
            with messages_from(partial(_examine, loaded, cores)) as findings:
                for finding in findings:
                    answer.take(finding)
                    if answer.overdue:
                        break
        answer.conclude(loaded, cores)


def _examine(problem: "Problem", workers: int, send: Callable[[Finding], None]) -> None:
    """Only the process that does the work imports the numerical libraries."""
    from lmpc_dist.cli.examination import examine

    examine(problem, workers, send)


class _Answer:
    """Prints each fact as it arrives, and at the end what is known of the time."""

    def __init__(self, status: StatusLine, deadline: float) -> None:
        self._sound = False
        self._status, self._deadline = status, deadline
        self._said: dict[str, str] = {}
        self._detail = "loading the libraries"
        self._estimate: Estimate | None = None
        self._estimated_at = 0.0
        self._compiling_since: float | None = None

    @property
    def overdue(self) -> bool:
        return self._compiling_since is None and time.monotonic() > self._deadline

    def take(self, finding: Finding | None) -> None:
        match finding:
            case Fact(label, text):
                self._say(label, text)
            case Working(detail):
                self._detail = detail
                self._status.detail(detail)
            case Compiling(active):
                self._note_compiling(active)
            case Sound():
                self._sound = True
                self._status.begin("Estimating the time")
            case Estimate():
                self._estimate, self._estimated_at = finding, time.monotonic()

    def conclude(self, problem: "Problem", cores: int) -> None:
        remedy = "Add --wait to let it finish."
        if not self._sound:
            self._say(
                "Unfinished",
                f"time ran out while {self._detail}, so a run may still refuse this problem. "
                f"{remedy}",
            )
        elif self._estimate is None:
            self._say("Likely time", f"unknown: time ran out while {self._detail}. {remedy}")
        else:
            learning, is_bound = problem.learning, self._estimate.is_lower_bound
            seconds = self._estimate.after(time.monotonic() - self._estimated_at)
            rollouts = f"{learning.rollouts:,}"
            if self._estimate.rollouts > learning.rollouts:
                rollouts = f"some {rounded_down(self._estimate.rollouts, 2):,.0f}"
            self._say(
                "Likely time",
                f"{'at least' if is_bound else 'about'} {duration(seconds)} for "
                f"{learning.iterations} iteration(s) of {rollouts} roll-outs "
                + (f"on {cores} core(s)" if cores else "in-process")
                + (". Add --wait for a better figure." if is_bound else ""),
            )

    def _say(self, label: str, text: str) -> None:
        if self._said.get(label) != text:
            self._said[label] = text
            with self._status.paused():
                terminal.say(
                    f"{label:{_LABEL_WIDTH}}" + text.replace("\n", "\n" + " " * _LABEL_WIDTH)
                )

    def _note_compiling(self, active: bool) -> None:
        """It does not count against the deadline, or the first check would never be finished."""
        now = time.monotonic()
        if self._compiling_since is not None:
            self._deadline += now - self._compiling_since
            self._estimated_at += now - self._compiling_since
        self._compiling_since = now if active else None
        self._status.detail("compiling kernels, once after installing" if active else self._detail)
