"""A problem's model from logs, and the file that it is written to."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lmpc_dist import activity, limits, log
from lmpc_dist.errors import InputError
from lmpc_dist.plant.identification.result import Identification, identified
from lmpc_dist.plant.identification.search import HIGHEST_ORDER
from lmpc_dist.plant.identification.sections import sections_of
from lmpc_dist.plant.logs.data_file import data_files
from lmpc_dist.plant.logs.series import read_series
from lmpc_dist.problem.values import brief
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.storage import files

Logs = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_SIGNALS = 16  # inputs and outputs together
_DIVIDER = "# Add limits, weights and a [reference] below. Identifying again keeps them. ({})\n"
_TEMPLATE = """# For example, with a list in place of a number where signals differ:
#   [constraints]
#   output = { lower = 0, upper = 100 }
#   input = { lower = 0, upper = 10 }
#   [cost]
#   input_weight = 1
"""


def identify(
    logs: Logs,
    *,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str],
    order: int | None = None,
    period: float | None = None,
) -> dict[str, Any]:
    """Fit a model to logs, and return the sections `system`, `disturbance` and `measurement`.

    `logs` are CSV or Parquet files, or folders of them. `inputs` and `outputs` are headings.
    `order` fixes the number of states, and `period` the sampling time. Raises `InputError` if the
    logs cannot give a model, with the test that would.
    """
    paths = [str(path.absolute()) for path in log_files(logs)]
    return sections_of(fitted(paths, inputs, outputs, order, period), paths)


def fitted(
    logs: Sequence[str],
    inputs: str | Sequence[str],
    outputs: str | Sequence[str],
    order: int | None,
    period: float | None,
) -> Identification:
    inputs, outputs = _headings("inputs", inputs), _headings("outputs", outputs)
    if twice := [it for at, it in enumerate(inputs + outputs) if it in (inputs + outputs)[:at]]:
        raise InputError(f"{twice[0]!r} is named twice. Give each signal once.")
    signals = len(inputs + outputs)
    limits.require_at_most("Signals", signals, _SIGNALS, "Split the plant up.")
    if order is not None and order not in range(1, HIGHEST_ORDER + 1):
        raise InputError(f"order: expected 1 to {HIGHEST_ORDER} states, found {brief(order)}.")
    if period is not None and not (isinstance(period, int | float) and 0 < period < float("inf")):
        raise InputError(f"period: expected a number above 0, found {brief(period)}.")
    activity.working_on("reading the logs")
    series = read_series(logs, inputs, outputs, key="logs").at_period(period, "period")
    with single_threaded_blas():  # its matrices are small, and threads would change the last bits
        found = identified(series, order and int(order), may_coarsen=period is None)
    if series.period is None:
        log.note(
            "The logs have no time column, so times are in steps, and gaps go unseen. Head that "
            "column 'time', or give the period."
        )
    elif found.series.period != series.period:
        log.note(
            f"The logs' period of {series.shown_period} is far too short for this plant, so the "
            f"model's is {found.series.shown_period}. Give the period to choose another."
        )
    if found.series.is_shifted:
        log.note(
            "The outputs answer within the row, so each row's inputs are taken to have acted for a "
            "period before its outputs were read."
        )
    return found


def log_files(logs: Logs) -> list[Path]:
    """The files themselves, so that a folder may get more without changing a model's."""
    paths: list[Any] = list(logs) if isinstance(logs, list | tuple) else [logs]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            f"logs: expected a path or a list of them, found {brief(logs)}. Save a table as CSV or "
            "Parquet first, since a run reads its margins from that file."
        )
    return [file for path in paths for file in data_files(os.fspath(path), "logs")]


def _headings(key: str, given: str | Sequence[str]) -> list[str]:
    """The headings of a list, or of a text with commas between them."""
    if isinstance(given, str):  # a comma in brackets or quotes belongs to its heading
        given = re.findall(r'(?:"[^"]*"|\[[^\]]*\]|\([^)]*\)|[^,])+', given)
    if not isinstance(given, Sequence) or not given or not all(isinstance(it, str) for it in given):
        raise InputError(
            f"{key}: expected the headings of one or more columns, found {brief(given)}."
        )
    return [heading.strip().strip('"') for heading in given]


def additions(out: Path) -> str:
    """What the user has added to a model's file. Any other edit is never overwritten."""
    if not out.exists():
        return _TEMPLATE
    try:
        text = out.read_text("utf-8-sig")
    except (OSError, UnicodeDecodeError):
        text = ""
    model = text.partition(_DIVIDER.partition("{")[0])[0]
    if not text.startswith(written := model + _DIVIDER.format(_digest(model))):
        raise InputError(
            f"{out} exists, and is not a model as `lmpc identify` wrote it. Nothing was changed. "
            "Choose another --out."
        )
    return text.removeprefix(written)


def write_model(sections: Mapping[str, Any], out: Path) -> None:
    lines = ["# Written by `lmpc identify`. Its states are only the model's own."]
    system = dict(sections["system"])
    tables = {**sections, "system": system, "system.identified": system.pop("identified")}
    for name in sorted(tables, key=lambda it: not it.startswith("system")):
        lines += [f"[{name}]", *(f"{key} = {_toml(it)}" for key, it in tables[name].items()), ""]
    model = "\n".join([*lines, ""])
    files.write(out, (model + _DIVIDER.format(_digest(model)) + additions(out)).encode())


def _digest(text: str) -> str:
    return files.digest(text.encode())[:8]


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(it)}' for key, it in value.items())} }}"
    if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list):
        return "".join(["[\n", *(f"    {_toml(row)},\n" for row in value), "]"])
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
