from typing import Annotated, Any

from typer import Exit

from lmpc_dist.cli import options, terminal
from lmpc_dist.cli.options import option
from lmpc_dist.errors import InputError


def sweep(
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
    from lmpc_dist.problem.file import load_problem

    flags = {
        "iterations": iterations,
        "validation": validation,
        "seed": seed,
        "method": method,
        "solver": solver,
    }
    loaded = load_problem(problem, options.settings(assignments, flags))
    listed = _counts("--seeds", seeds) if seeds and "," in seeds else seeds
    axes = grid.axes_of(
        loaded,
        _counts("--rollouts", rollouts),
        _counts("--horizon", horizon),
        listed,
        dict(map(_axis, vary or [])),
    )

    from lmpc_dist.api.sweep import observed_sweep
    from lmpc_dist.cli import progress, results

    with progress.display() as display:
        count = options.count("--workers", workers)
        directory, failed = observed_sweep(loaded, out, axes, count, address, display)
    results.show_sweep(directory)
    terminal.say(f"Results are in {directory.path / 'sweep.csv'}")
    if failed:
        terminal.error(
            f"{len(failed)} cell(s) failed. Remove the causes above, and the same command "
            "runs them again."
        )
        raise Exit(1)


def _counts(flag: str, text: str | None) -> list[int | None] | None:
    if text is None:
        return None
    parts = [part.strip() for part in text.split(",") if part.strip()]
    if any(len(part) > 1 and part.startswith("0") for part in parts):
        raise InputError(f"{flag}: commas separate values, so write 10,000 as 10000 or 1e4.")
    return [options.count(flag, part) for part in parts]


def _axis(text: str) -> tuple[str, list[Any]]:
    key, equals, values = text.partition("=")
    if not equals:
        raise InputError(f"--vary: expected section.key=a,b, found {text!r}.")
    if values.lstrip().startswith(("[", "{", '"', "'")):
        return options.assignment(f"{key}=[{values}]")
    return key.strip(), [options.assignment(f"{key}={value}")[1] for value in values.split(",")]
