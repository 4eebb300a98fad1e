"""Problem files: the user's own and the bundled examples."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from types import ModuleType
from typing import Any

from lmpc_dist import limits
from lmpc_dist.errors import InputError
from lmpc_dist.problem.problem import Problem, with_settings
from lmpc_dist.problem.user_simulator import KEY, OUTPUTS_KEY, beside
from lmpc_dist.problem.values import brief, suggest

# TOML's four kinds of string, and its comments.
_TEXTS = r'"""(?s:[^\\]|\\.)*?"""|\'\'\'(?s:.)*?\'\'\'|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*'
# What word processors, web pages and chats put into copied text, and what it stands for.
_LOOKALIKES = {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " "}
_PASTED = re.compile(
    rf"(?P<kept>{_TEXTS})|[{''.join(_LOOKALIKES)}]|(?m:^```.*)"
    r'|\u201c(?P<quoted>[^"\n\u201c\u201d]*)\u201d'
)


def examples() -> dict[str, str]:
    """The text of each bundled problem, by name."""
    files = (resources.files("lmpc_dist") / "examples").iterdir()
    texts = {file.name: file.read_text("utf-8") for file in files if file.name.endswith(".toml")}
    return {name.removesuffix(".toml"): texts[name] for name in sorted(texts)}


def load_problem(
    source: str | os.PathLike[str], settings: Mapping[str, Any] | None = None
) -> Problem:
    """Read a TOML file or a bundled example, with `settings` such as {"learning.seed": 1}."""
    path, bundled = Path(source), examples()
    try:
        is_bundled = str(source) in bundled and not path.is_file()
        text = bundled[str(source)] if is_bundled else _read_text(path)
    except OSError as error:
        raise InputError(
            f"Cannot read the problem {source}: {error.strerror}. Give a TOML file or a bundled "
            f"name. {suggest(str(source), bundled)}."
        ) from None
    sections = {"name": path.stem, **parse_toml(text, str(source))}
    system, task = sections.get("system"), sections.get("task")
    identified = system.get("identified") if isinstance(system, dict) else None
    for table, key in ((task, "data"), (system, "file")):
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = str(path.parent / table[key])
    if isinstance(identified, dict) and isinstance(identified.get("logs"), list):
        identified["logs"] = [str(path.parent / str(log)) for log in identified["logs"]]
    for key in ("simulator", "simulator_outputs"):
        if isinstance(task, dict) and isinstance(task.get(key), str):
            task[key] = beside(path.parent, task[key])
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


def with_code(problem: Problem) -> Problem:
    """The problem with its simulator imported. Only what simulates may run the user's code."""
    files: dict[Path, ModuleType] = {}
    given = {KEY: problem.task.simulator, OUTPUTS_KEY: problem.task.simulator_outputs}
    loaded = {key: it.loaded(key, files) for key, it in given.items() if it is not None}
    return problem if loaded.items() <= given.items() else problem.replace(loaded)


def ready_to_simulate(problem: Problem) -> Problem:
    """The problem `with_code`, whose functions can take the arguments that they will get."""
    problem = with_code(problem)
    simulator, outputs = problem.task.simulator, problem.task.simulator_outputs
    count, remedy = 3, "(x, u, w), or give task.parameters for a fourth"
    if problem.task.parameters is not None:
        count, remedy = 4, "(x, u, w, p), or leave out task.parameters"
    checks = (KEY, simulator, [count], remedy), (OUTPUTS_KEY, outputs, [1, 2], "(x) or (x, u)")
    for key, given, counts, wanted in checks:
        if given is not None and not given.is_fmu and not any(map(given.takes, counts)):
            raise InputError(
                f"{key}: {given.label} cannot take the arguments that it will get. Give it the "
                f"arguments {wanted}."
            )
    return problem


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(limits.PROBLEM_FILE_BYTES + 1)
    remedy = "Put recorded trajectories in task.data, and large matrices in system.file."
    limits.require_at_most(f"Bytes in {path}", len(content), limits.PROBLEM_FILE_BYTES, remedy)
    try:
        return re.sub(r"\r\n?", "\n", content.decode(json.detect_encoding(content)))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_PASTED.sub(_as_typed, text))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{origin} is not valid TOML: {error}. Compare it with `lmpc example paper`."
        ) from None


def _as_typed(pasted: re.Match[str]) -> str:
    """The TOML that pasted text stands for. Strings and comments stay, and a code fence goes."""
    if pasted["quoted"] is not None:
        return f'"{pasted["quoted"]}"'
    return pasted["kept"] or _LOOKALIKES.get(pasted[0], "")
