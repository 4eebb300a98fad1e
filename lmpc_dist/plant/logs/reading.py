"""Gathering the rows of task.data from its files, and putting them in order."""

import re
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.tables import names
from lmpc_dist.plant.logs.data_file import Column, Wanted, data_files, read_columns
from lmpc_dist.plant.logs.notation import TIME, same_unit
from lmpc_dist.plant.logs.recorded_log import RecordedLog
from lmpc_dist.plant.logs.series import Series, read_series
from lmpc_dist.plant.logs.times import period_fault
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.problem.named_signals import named_signals
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.system import System
from lmpc_dist.problem.values import brief

_DIGIT_SAMPLE = 2000  # numbers of a column whose digits are counted
_TELLING = 3  # significant digits. With fewer, as in 1, -1 and 0.5, numbers may well be exact
_ALL = 17  # significant digits of a double


def read_log(source: str, system: System, scaling: Scaling) -> RecordedLog:
    """The checked rows of a file of states and inputs, or of all files in a folder."""
    return _joined(
        [_read(path, file, system, scaling) for file, path in enumerate(data_files(source))]
    )


def read_sensor_log(source: str, problem: Problem, model: AnyModel) -> RecordedLog:
    """As `read_log`, for files that have the sensors' readings in place of the states."""
    files = enumerate(data_files(source))
    return _joined([_read_sensors(path, file, problem, model) for file, path in files])


def read_as_identified(source: str | None, problem: Problem, model: AnyModel) -> RecordedLog:
    """Logs that are read as those of an identified model were. Each unbroken span is a roll-out.

    With no `source`, they are the samples that its fit did not see.
    """
    system, identified = problem.system, problem.system.identified
    assert identified is not None, "other models' logs are read by `read_sensor_log`"
    key = "system.identified.logs" if source is None else "task.data"
    signals = system.input_names or [], system.output_names or []
    series = read_series(identified.logs if source is None else [source], *signals, key=key)
    units = (system.input_units or [""] * model.d) + (system.output_units or [""] * system.outputs)
    series = series.in_units(units, system.time_unit, key).at_period(system.sampling_time, key)
    series = series.shifted() if identified.inputs_act_first else series
    if source is not None:
        spans = [series.samples[rows] for rows in series.stretches if len(rows) > 1]
    else:
        spans = [series.samples[first - 1 : last] for first, last in identified.held_back]
        if Series.digest(spans) != identified.digest:
            raise InputError(
                f"{key}: these no longer hold the samples that the model was tested on. Restore "
                "them and the model's names and period, or run `lmpc identify` again."
            )
    if not spans:
        raise InputError(f"{key}: {source} has no two samples in a row. Log at the model's period.")
    u, y = np.split(np.vstack(spans), [model.d], axis=1)
    y = y[:, [it.entry for it in named_signals(problem.setting("measurement.signals"), system)]]
    rollout = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
    return RecordedLog(
        path=np.full(len(u), source or key, dtype=object),
        label=rollout,
        rollout=rollout,
        step=_count_up(rollout),
        x=model.internal_readings(y),
        u=model.scaling.internal_inputs(u),
        w=y[:, :0],
        x_rounding=0 * y,
        u_rounding=0 * u,
        w_rounding=y[:, :0],
        has_blank_cost=np.zeros(len(u), dtype=bool),
    )


def _joined(parts: list[RecordedLog]) -> RecordedLog:
    """Files share roll-out numbers only if each such roll-out goes on from one file to the next."""
    joined = {key: np.concatenate([vars(part)[key] for part in parts]) for key in vars(parts[0])}
    log = RecordedLog(**joined)
    if not len(log.step):
        raise InputError("task.data: the table has no rows. Record at least one roll-out.")
    file = np.repeat(np.arange(len(parts)), [len(part.step) for part in parts])
    order = np.lexsort((log.step, log.label))
    crossings = (np.diff(log.label[order]) == 0) & (np.diff(file[order]) != 0)
    if (np.diff(log.step[order])[crossings] == 1).all():
        return log.take(order)
    log = log.take(np.lexsort((log.step, log.label, file)))
    begins = (np.diff(log.label) != 0) | (np.diff(file) != 0)
    return replace(log, rollout=np.append(0, np.cumsum(begins)))


def _read(path: Path, file: int, system: System, scaling: Scaling) -> RecordedLog:
    """One file's rows, in the order in which it has them."""
    n, d = system.sizes
    x, u, w = names("x", n), names("u", d), names("w", n)
    aliases = {letter: f"{letter}1" for letter, size in (("x", n), ("u", d), ("w", n)) if size == 1}
    aliases |= dict(zip(system.state_names or [], x, strict=False))
    aliases |= dict(zip(system.input_names or [], u, strict=False))
    aliases |= {name: name for name in ("rollout", "step", "cost_to_go", *x, *u, *w)}
    columns = _columns(path, aliases, system)
    if missing := [name for name in x + u if name not in columns]:
        raise InputError(
            f"task.data: {path} has no column {missing[0]}. It needs {', '.join(x + u)}, "
            "and rollout and step to order the rows."
        )
    for keys, units in ((x, system.state_units), (u, system.input_units), (w, system.state_units)):
        _require_units(path, columns, keys, units)
    values, rounding = _tables(columns, [x, u, w])
    return RecordedLog(
        **_order(path, file, columns, system),
        x=scaling.internal_states(values[0]),
        u=scaling.internal_inputs(values[1]),
        w=scaling.internal_deviations(values[2]),
        x_rounding=scaling.internal_deviations(rounding[0]),
        u_rounding=rounding[1] / scaling.input,
        w_rounding=scaling.internal_deviations(rounding[2]),
    )


def _read_sensors(path: Path, file: int, problem: Problem, model: AnyModel) -> RecordedLog:
    """One file's rows. A reading's heading is its sensor's name, or y and its place among them."""
    system, scaling = problem.system, model.scaling
    sensors = named_signals(problem.setting("measurement.signals"), system)
    y, named, u = names("y", len(sensors)), names("sensor", len(sensors)), names("u", model.d)
    aliases = {letter: f"{letter}1" for letter, keys in (("y", y), ("u", u)) if len(keys) == 1}
    aliases |= {sensor.name: key for sensor, key in zip(sensors, named, strict=True)}
    aliases |= dict(zip(system.input_names or [], u, strict=False))
    aliases |= {name: name for name in ("rollout", "step", *y, *u)}
    columns = _columns(path, aliases, system)
    # Stored trajectories have the true x1 beside its reading, so the place comes first.
    by_name = [aliases[sensor.name] for sensor in sensors]
    choices = [keys for keys in (y, by_name) if all(key in columns for key in keys)]
    if not choices or any(key not in columns for key in u):
        wanted = ", ".join(repr(sensor.name) for sensor in sensors)
        raise InputError(
            f"task.data: {path} lacks a column. It needs {', '.join(u)}, and the readings of "
            f"{wanted}, under those names or as {', '.join(y)}."
        )
    is_renumbered = any(
        it.name != key and re.fullmatch(r"y\d+", it.name)
        for it, key in zip(sensors, y, strict=True)
    )
    if is_renumbered and len(choices) > 1:
        raise InputError(
            f"task.data: {path}: a heading such as y1 may count the outputs or the sensors, which "
            "differ here. Give system.output_names, and use those as headings."
        )
    units = [
        (getattr(system, f"{it.kind}_units") or [""] * (it.entry + 1))[it.entry] for it in sensors
    ]
    _require_units(path, columns, choices[0], units)
    _require_units(path, columns, u, system.input_units)
    values, rounding = _tables(columns, [choices[0], u])
    return RecordedLog(
        **_order(path, file, columns, system),
        x=model.internal_readings(values[0]),
        u=scaling.internal_inputs(values[1]),
        w=values[0][:, :0],
        x_rounding=rounding[0] / model.reading_scale[1],
        u_rounding=rounding[1] / scaling.input,
        w_rounding=values[0][:, :0],
    )


def _columns(path: Path, aliases: dict[str, str], system: System) -> dict[str, Column]:
    telling = [("x1", "y1", "sensor1"), ("u1",)]
    signal, control = (" or ".join(it for it in aliases if aliases[it] in keys) for keys in telling)
    has_states = "x1" in aliases.values()
    kind, example, key = ("state", "x1,x2", "state") if has_states else ("sensor", "y1", "output")
    fault = (
        f"no line names the columns of both the first {kind} ({signal}) and the first input "
        f"({control}). Add a header such as rollout,step,{example},u1, or give the file's headings "
        f"in system.{key}_names and system.input_names"
    )
    timed = system.sampling_time is not None
    wanted = Wanted(aliases=aliases, telling=telling, no_header=lambda _: fault, timed=timed)
    return read_columns(path, wanted)


def _tables(columns: dict[str, Column], groups: list[list[str]]) -> tuple[list[Array], list[Array]]:
    """Each group's columns side by side, and their rounding. One that is missing is NaN."""
    count, keys = len(columns["u1"].values), [key for group in groups for key in group]
    values = {name: column.values for name, column in columns.items()}
    rounding = _rounding({key: columns[key] for key in keys if key in columns})

    def stacked(found: dict[str, Array], absent: float) -> list[Array]:
        filled = {key: found.get(key, np.full(count, absent)) for key in keys}
        return [np.column_stack([filled[key] for key in group]) for group in groups]

    return stacked(values, np.nan), stacked(rounding, 0)


def _order(path: Path, file: int, columns: dict[str, Column], system: System) -> dict[str, Any]:
    """The fields of a `RecordedLog` that say where each row belongs."""
    count, values = len(columns["u1"].values), {name: it.values for name, it in columns.items()}
    # Without labels a file is one roll-out, with its rows in order.
    label = _whole(path, "rollout", values.get("rollout", np.full(count, file)))
    step = _whole(path, "step", values["step"]) if "step" in values else _count_up(label)
    if TIME in columns:
        _require_period(path, columns[TIME], label, step, system)
    return {
        "path": np.full(count, path),
        "label": label,
        "rollout": label,
        "step": step,
        "has_blank_cost": np.isnan(values.get("cost_to_go", np.zeros(count))),
    }


def _rounding(columns: dict[str, Column]) -> dict[str, Array]:
    """Half a unit in each number's last place, whether decimals or significant digits were fixed.

    A column whose own digits tell nothing is taken to be as precise as the file's finest.
    """
    shown = {name: _digits(column) for name, column in columns.items()}
    finest, rounding = np.max(list(shown.values()), axis=0), {}
    for name, column in columns.items():
        significant, decimals = shown[name] if shown[name][0] >= _TELLING else finest
        sizes = np.where(np.isfinite(column.values), np.abs(column.values), 0)
        with np.errstate(divide="ignore"):
            last_place = np.maximum(np.floor(np.log10(sizes)) - significant + 1, -decimals)
        rounding[name] = 0.5 * 10.0**last_place if significant >= _TELLING else 0 * sizes
    return rounding


def _digits(column: Column) -> tuple[int, int]:
    """The most significant digits, and the most decimals, that any number of a column shows."""
    present = column.written.drop_null()
    texts = present[:: len(present) // _DIGIT_SAMPLE + 1].cast("string").to_pylist()
    numbers = [number.as_tuple() for number in map(Decimal, texts) if number.is_finite()]
    significant = max((len(number.digits) for number in numbers), default=0)
    return min(significant, _ALL), max([0, *(-int(number.exponent) for number in numbers)])


def _require_period(
    path: Path, time: Column, label: Indices, step: Indices, system: System
) -> None:
    assert system.sampling_time is not None, "or else the column is not read"
    order = np.lexsort((step, label))
    follows = (np.diff(label[order]) == 0) & (np.diff(step[order]) == 1)
    before, after, unit = order[:-1][follows], order[1:][follows], system.time_unit or "s"
    if fault := period_fault(time.values, time.unit, before, after, system.sampling_time, unit):
        raise InputError(
            f"task.data: {path}, by its column {brief(time.heading)}: {fault}. If that column is "
            "not the rows' time, rename it."
        )


def _require_units(
    path: Path, columns: dict[str, Column], keys: list[str], units: list[str] | None
) -> None:
    for key, unit in zip(keys, units or [], strict=False):
        own = columns[key].unit if key in columns else None
        if unit and own and not same_unit(own, unit):
            raise InputError(
                f"task.data: {path} gives {columns[key].heading!r} ({key}) in {own!r}, and the "
                f"problem in {unit!r}. Convert that column to {unit!r}, and say so in its heading. "
                "If the two are the same unit, change only the heading."
            )


def _whole(path: Path, name: str, values: Array) -> Indices:
    whole = (np.abs(values) < 2**53) & (values == np.round(values))
    if not whole.all():
        row = whole.argmin()
        found = "nothing" if np.isnan(values[row]) else f"{values[row]:g}"
        raise InputError(
            f"task.data: {path}: expected a whole number for {name} in every row, found {found} "
            f"in data row {row + 1}."
        )
    return values.astype(np.intp)


def _count_up(labels: Indices) -> Indices:
    """Each row's position among the rows with its label."""
    order, positions = np.argsort(labels, kind="stable"), np.empty_like(labels)
    positions[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return positions
