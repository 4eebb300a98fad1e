"""Problem files: the user's own and the bundled examples."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from itertools import accumulate
from pathlib import Path
from typing import Any

from lmpc_dist import limits
from lmpc_dist.errors import InputError
from lmpc_dist.problem import user_simulator
from lmpc_dist.problem.problem import Problem, with_settings
from lmpc_dist.problem.values import brief, suggest

_STRINGS_AND_COMMENTS = re.compile(r'"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*')
# What word processors and web pages put in place of plain characters.
_LOOKALIKES = {
    "\N{MINUS SIGN}\N{EN DASH}": "-",
    "\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}": '"',
    "\N{NO-BREAK SPACE}": " ",
}


def examples() -> dict[str, str]:
    """The text of each bundled problem, by name."""
    files = (resources.files("lmpc_dist") / "examples").iterdir()
    texts = {file.name: file.read_text("utf-8") for file in files if file.name.endswith(".toml")}
    return {name.removesuffix(".toml"): texts[name] for name in sorted(texts)}


def load_problem(
    source: str | os.PathLike[str], settings: Mapping[str, Any] | None = None
) -> Problem:
    """Read a TOML file or a bundled example, with `settings` such as {"learning.seed": 1}."""
    path = Path(source)
    bundled = examples()
    try:
        if str(source) in bundled and not path.is_file():
            text = bundled[str(source)]
        else:
            with path.open("rb") as file:
                text = decode(file.read(limits.PROBLEM_FILE_BYTES + 1), path)
    except OSError as error:
        raise InputError(
            f"Cannot read the problem {source}: {error.strerror}. Give a TOML file or a bundled "
            f"name. {suggest(str(source), bundled)}."
        ) from None
    sections = {"name": path.stem, **parse_toml(text, str(source))}
    for name, key in (("task", "data"), ("system", "file")):
        section = sections.get(name)
        if isinstance(section, dict) and isinstance(section.get(key), str):
            section[key] = str(path.parent / section[key])
    task = sections.get("task")
    if isinstance(task, dict) and isinstance(task.get("simulator"), str):
        task["simulator"] = user_simulator.beside(path.parent, task["simulator"])
    return Problem(**with_settings(sections, settings or {}))


def as_problem(problem: Problem | str | os.PathLike[str]) -> Problem:
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, str | os.PathLike):
        return load_problem(problem)
    raise InputError(
        f"problem: expected a Problem, a path or a bundled name, found {brief(problem)}. "
        "Build one from sections with Problem(**sections)."
    )


def ready_to_simulate(problem: Problem) -> Problem:
    """With any simulator imported, which runs the user's code. Only what simulates may call it."""
    if problem.task.simulator is None:
        return problem
    simulator, has_parameters = problem.task.simulator.loaded(), problem.task.parameters is not None
    if not simulator.takes(4 if has_parameters else 3):
        remedy = "(x, u, w), or give task.parameters for a fourth"
        if has_parameters:
            remedy = "(x, u, w, p), or leave out task.parameters"
        raise InputError(
            f"{user_simulator.KEY}: {simulator.label} cannot take the arguments that it will get. "
            f"Give it the arguments {remedy}."
        )
    return problem.replace({user_simulator.KEY: simulator})


def decode(content: bytes, path: Path) -> str:
    limits.require_at_most(
        f"Bytes in {path}",
        len(content),
        limits.PROBLEM_FILE_BYTES,
        "Put recorded trajectories in task.data, and large matrices in system.file.",
    )
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return re.sub(r"\r\n?", "\n", content.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path} is not UTF-8 text at line {line}. Save it as UTF-8.") from None


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    code = _STRINGS_AND_COMMENTS.sub("", text)
    brackets = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", code))
    keys = re.findall(r"^[^=\n]*=|^\s*\[[^,\n]*\]", code, flags=re.MULTILINE)
    depth = max([0, *brackets, *(key.count(".") for key in keys)])
    limits.require_at_most(
        f"Nesting in {origin}", depth, limits.NESTING, "A matrix needs only two levels of brackets."
    )
    try:
        return tomllib.loads(text)
    except ValueError as error:  # also an integer with thousands of digits
        hints = [
            f" Replace {odd!r} by {plain!r}."
            for odds, plain in _LOOKALIKES.items()
            for odd in odds
            if odd in code
        ]
        remedy = "".join(hints) or " Compare it with `lmpc example paper`."
        raise InputError(f"{origin} is not valid TOML: {error}.{remedy}") from None
