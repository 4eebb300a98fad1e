"""The commands that take a problem: run, sweep, check and example.

The parameters that change the problem are read by `options.problem`, from the context.
"""

import math
import sys
import time
from typing import Annotated, Any

from typer import Argument, Context, Exit, Option

import lmpc_dist as lmpc
from lmpc_dist.cli import options, terminal
from lmpc_dist.cli.options import option
from lmpc_dist.errors import InputError
from lmpc_dist.runtime import supervisor

CHECK_SECONDS = 9.0  # with Python's own start and end, the answer takes under ten


def run(
    context: Context,
    problem: options.ProblemName,
    out: options.Out = None,
    rollouts: options.Rollouts = None,
    horizon: options.Horizon = None,
    iterations: options.Iterations = None,
    validation: options.Validation = None,
    seed: options.Seed = None,
    method: options.Method = None,
    solver: options.Solver = None,
    assignments: options.Assignments = None,
    workers: options.Workers = None,
    address: options.Address = None,
) -> None:
    """Run a study. The same command on the same directory resumes it."""
    loaded = options.problem(context)

    from lmpc_dist.cli import progress, results

    with progress.Display().shown():
        finished = lmpc.run(loaded, out, workers=workers, address=address)
    results.show_review(finished)
    terminal.say(f"Results are in {finished.path}")


def sweep(
    context: Context,
    problem: options.ProblemName,
    out: options.Out = None,
    rollouts: Annotated[
        str | None, option("--rollouts", "-R", metavar="R,...", text="Such as 100,1000,1e4.")
    ] = None,
    horizon: Annotated[
        str | None, option("--horizon", "-N", metavar="N,...", text="Such as 2,3,4.")
    ] = None,
    seeds: Annotated[
        str | None, option("--seeds", metavar="COUNT", text="From --seed on; or a list: 3,7.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        option("--vary", metavar="KEY=A,B", text="Any other key: cost.state_weight=0.1,1."),
    ] = None,
    iterations: options.Iterations = None,
    validation: options.Validation = None,
    seed: options.Seed = None,
    method: options.Method = None,
    solver: options.Solver = None,
    assignments: options.Assignments = None,
    workers: options.Workers = None,
    address: options.Address = None,
) -> None:
    """Run a grid of studies. A rerun or a wider grid computes only what is missing."""
    from lmpc_dist.problem import grid

    loaded = options.problem(context, axes=("rollouts", "horizon"))
    seed_list = _counts("--seeds", seeds) if seeds and "," in seeds else seeds
    counts, horizons = _counts("--rollouts", rollouts), _counts("--horizon", horizon)
    axes = grid.axes_of(loaded, counts, horizons, seed_list, dict(map(_axis, vary or [])))

    from lmpc_dist.api.sweep import run_grid
    from lmpc_dist.cli import progress, results

    with progress.Display().shown():
        directory, failed = run_grid(loaded, out, axes, workers, address)
    results.show_sweep(directory)
    terminal.say(f"Results are in {directory.path / 'sweep.csv'}")
    if failed:
        terminal.error(
            f"{len(failed)} cell(s) failed. Remove the causes above, and the same command "
            "runs them again."
        )
        raise Exit(1)


def check(
    context: Context,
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
    seconds = math.inf if wait else CHECK_SECONDS
    answer = "Unfinished   time ran out while loading the problem. Add --wait to let it finish."
    supervisor.tell(deadline=time.monotonic() + seconds, answer=answer)
    loaded = options.problem(context)

    from lmpc_dist.cli.examination import examine

    examine(loaded, workers, seconds)


def example(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="The problem or simulator to print.")
    ] = None,
) -> None:
    """List the bundled problems, or print one to edit."""
    from lmpc_dist.problem.file import examples
    from lmpc_dist.problem.user_simulator import bundled_simulators
    from lmpc_dist.problem.values import suggest

    texts, simulators = examples(), bundled_simulators()
    if name is None:
        width = max(map(len, texts))
        for known, text in texts.items():
            terminal.say(f"{known:{width}}  {text.splitlines()[0].removeprefix('# ')}")
    elif name in texts:
        sys.stdout.buffer.write(texts[name].encode())  # a problem file is UTF-8 in any locale
    elif name in simulators:
        sys.stdout.buffer.write(simulators[name].read_bytes())
    else:
        raise InputError(f"There is no bundled problem {name!r}. {suggest(name, texts)}.")


def _counts(flag: str, text: str | None) -> list[int | None] | None:
    if text is None:
        return None
    parts = [part.strip() for part in text.split(",") if part.strip()]
    if any(len(part) > 1 and part.startswith("0") for part in parts):
        raise InputError(f"{flag}: commas separate values, so write 10,000 as 10000 or 1e4.")
    return [options.count(flag, part) for part in parts]


def _axis(text: str) -> tuple[str, list[Any]]:
    """The key and the values of a --vary."""
    key, equals, values = text.partition("=")
    if not equals:
        raise InputError(f"--vary: expected section.key=a,b, found {text!r}.")
    if values.lstrip().startswith(("[", "{", '"', "'")):
        return options.assignment(f"{key}=[{values}]")
    return key.strip(), [options.assignment(f"{key}={value}")[1] for value in values.split(",")]
