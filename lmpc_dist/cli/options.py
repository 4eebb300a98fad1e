"""Options that several commands share. Counts arrive as text, so that 1e4 is one too."""

from collections.abc import Container
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from lmpc_dist import registry
from lmpc_dist.errors import InputError

if TYPE_CHECKING:
    from lmpc_dist.problem.problem import Problem

# The flags that set the key of [learning] that has their name.
_LEARNING_FLAGS = ("rollouts", "horizon", "iterations", "validation", "seed", "method", "solver")


def option(*flags: str, metavar: str, text: str) -> Any:
    return Option(*flags, metavar=metavar, help=text, show_default=False)


def count_option(flag: str, metavar: str, text: str) -> Any:
    def parsed(value: str | None) -> int | None:
        return count(flag, value)

    return Option(flag, metavar=metavar, help=text, parser=str, callback=parsed)


ProblemName = Annotated[
    str, Argument(metavar="PROBLEM", help="A TOML file, or a name from `lmpc example`.")
]
Directory = Annotated[Path, Argument(metavar="DIR", help="Written by `lmpc run` or `lmpc sweep`.")]
Out = Annotated[
    Path | None,
    option("--out", metavar="DIR", text="Where results go or resume. Default: under runs/."),
]
Rollouts = Annotated[
    str | None, option("--rollouts", "-R", metavar="R", text="Roll-outs an iteration.")
]
Horizon = Annotated[str | None, option("--horizon", "-N", metavar="N", text="Steps ahead.")]
Iterations = Annotated[
    str | None, option("--iterations", metavar="J", text="A larger number extends a run.")
]
Validation = Annotated[
    str | None, option("--validation", "-M", metavar="M", text="Validation roll-outs.")
]
Iteration = Annotated[int | None, count_option("--iteration", "J", "Default: the last.")]
Simulator = Annotated[
    str | None,
    option(
        "--simulator",
        metavar="FILE:NAME",
        text="The true plant, such as plant.py:step or plant.fmu.",
    ),
]
Seed = Annotated[str | None, option("--seed", metavar="S", text="Seeds the disturbances.")]
Method = Annotated[
    str | None, option("--method", metavar="NAME", text=f"{', '.join(registry.METHODS)}.")
]
Solver = Annotated[
    str | None, option("--solver", metavar="NAME", text=f"auto, {', '.join(registry.SOLVERS)}.")
]
Assignments = Annotated[
    list[str] | None,
    option("--set", metavar="KEY=VALUE", text="Any problem key, such as cost.state_weight=0.1."),
]
Workers = Annotated[
    int | None, count_option("--workers", "K", "Cores for Ray; 0 is in-process. Default: all.")
]
Address = Annotated[
    str | None,
    option("--address", metavar="ADDR", text="Join HOST:PORT, ray://HOST:PORT or local-cluster."),
]


def problem(context: Context, axes: Container[str] = ()) -> "Problem":
    """A command's problem, as --set and its flags change it. A sweep's `axes` are left out."""
    from lmpc_dist.problem.file import load_problem

    given = context.params
    settings = dict(map(assignment, given["assignments"] or []))
    for key in _LEARNING_FLAGS:
        if given.get(key) is not None and key not in axes:
            settings[f"learning.{key}"] = given[key]
    return load_problem(given["problem"], settings)


def assignment(text: str) -> tuple[str, Any]:
    """The key and the value of a --set. The value is TOML; a bare word or path is text."""
    from lmpc_dist.problem.file import parse_toml

    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set: expected section.key=value, found {text!r}.")
    try:
        return key, parse_toml(f"value = {value}", f"--set {key}")["value"]
    except InputError:
        if value.startswith(("[", "{", '"', "'")):
            raise
        return key, value


def count(flag: str, text: str | None) -> int | None:
    from lmpc_dist.problem.values import parse_count

    try:
        return None if text is None else parse_count(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None
