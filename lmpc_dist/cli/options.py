"""Options that several commands share. Counts arrive as text, so that 1e4 is one too."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from lmpc_dist import registry
from lmpc_dist.errors import InputError


def option(*flags: str, metavar: str, text: str) -> Any:
    return Option(*flags, metavar=metavar, help=text, show_default=False)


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
Iteration = Annotated[str | None, option("--iteration", metavar="J", text="Default: the last.")]
Simulator = Annotated[
    str | None,
    option("--simulator", metavar="FILE:NAME", text="The true plant, such as plant.py:step."),
]
Seed = Annotated[str | None, option("--seed", metavar="S", text="Of the disturbances.")]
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
    str | None,
    option("--workers", metavar="K", text="Of a private Ray; 0 is in-process. Default: all cores."),
]
Address = Annotated[
    str | None,
    option("--address", metavar="ADDR", text="Join HOST:PORT, ray://HOST:PORT or local-cluster."),
]


def settings(assignments: list[str] | None, learning: Mapping[str, str | None]) -> dict[str, Any]:
    """Dotted problem keys, from --set and from the flags that name a key of [learning]."""
    given = {f"learning.{key}": value for key, value in learning.items() if value is not None}
    return dict(map(assignment, assignments or [])) | given


def assignment(text: str) -> tuple[str, Any]:
    """The value is TOML; a bare word or path is text."""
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
