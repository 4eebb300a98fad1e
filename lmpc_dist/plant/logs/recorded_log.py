"""The rows of task.data, gathered from its files and put in order."""

import hashlib
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.geometry.tables import names
from lmpc_dist.plant.logs.data_file import Column, data_files, read_columns
from lmpc_dist.plant.logs.headings import same_unit
from lmpc_dist.plant.logs.numbers import telling_digits
from lmpc_dist.plant.logs.times import require_period
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.scaling import Scaling
from lmpc_dist.problem.system import System


@dataclass(frozen=True, kw_only=True)
class Rows:
    """An entry for each row, in internal units. A missing number is NaN."""

    file: Indices  # position among the files
    label: Indices  # the roll-out's number in its file
    step: Indices
    x: Array
    u: Array
    w: Array
    x_rounding: Array  # how far the file's rounding may have moved each number
    u_rounding: Array
    w_rounding: Array
    cost_to_go: Array
    has_cost_column: Mask

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        keys = [field.name for field in fields(cls)]
        return cls(**{key: np.concatenate([getattr(part, key) for part in parts]) for key in keys})

    def take(self, rows: Indices | Mask) -> "Rows":
        return Rows(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})


@dataclass(frozen=True)
class RecordedLog:
    """Rows in order of roll-out and step."""

    paths: list[Path]
    rows: Rows
    rollout: Indices  # of each row. No two roll-outs share one, even if they share a label

    @property
    def last(self) -> Mask:
        return np.append(np.diff(self.rollout) != 0, True)

    @property
    def firsts(self) -> Indices:
        return np.flatnonzero(np.roll(self.last, 1))

    @property
    def inputs(self) -> Array:
        """With 0 in each roll-out's last row, whose input has no effect and may be blank."""
        return np.where(self.last[:, None], 0, self.rows.u)

    @property
    def digests(self) -> Indices:
        """One for each roll-out, of its numbers alone: not of its label, file or format."""
        parts = np.split(np.hstack([self.rows.x, self.inputs]) + 0.0, self.firsts[1:])
        hashes = (hashlib.sha256(part.astype("<f8").tobytes()).digest()[:8] for part in parts)
        return np.frombuffer(b"".join(hashes), "<i8").astype(np.intp)

    def residuals(self, model: AnyModel) -> tuple[Array, Array]:
        """The term w that takes each row to the next, and how far rounding may have moved it."""
        rows = self.rows
        implied = np.roll(rows.x, -1, axis=0) - rows.x @ model.A.T - self.inputs @ model.B.T
        rounding = np.roll(rows.x_rounding, -1, axis=0) + rows.x_rounding @ np.abs(model.A).T
        rounding += rows.u_rounding @ np.abs(model.B).T
        implied[:, model.scaling.n :] = rounding[:, model.scaling.n :] = 0  # any last input
        return implied + model.held_disturbance, rounding

    def require_no_gaps(self) -> None:
        rows, moves = self.rows, ~self.last
        gap = np.roll(rows.step, -1) - rows.step
        self.refuse(moves & (gap == 0), "it appears twice. Give each roll-out a number of its own.")
        self.refuse(
            moves & (gap > 1), "the next step is missing. Add it, or split the roll-out there."
        )
        self.refuse(~np.isfinite(rows.x.sum(axis=1)), "the state is missing. Fill it in.")
        self.refuse(moves & ~np.isfinite(rows.u.sum(axis=1)), "the input is missing. Fill it in.")

    def anywhere(self, marked: Mask) -> Mask:
        """For each row, whether any row of its roll-out is marked."""
        return np.isin(self.rollout, self.rollout[marked])

    def take(self, kept: Mask) -> "RecordedLog":
        return RecordedLog(self.paths, self.rows.take(kept), self.rollout[kept])

    def refusal(self, row: int | np.intp, fault: str) -> InputError:
        path, label, step = (
            self.paths[self.rows.file[row]],
            self.rows.label[row],
            self.rows.step[row],
        )
        return InputError(f"task.data: {path}, roll-out {label}, step {step}: {fault}")

    def refuse(self, faulty: Mask, fault: str) -> None:
        if faulty.any():
            raise self.refusal(faulty.argmax(), fault)


def may_be_in(allowed: ConvexSet, points: Array, rounding: Array) -> Mask:
    """Rows have a length of 1, so rounding adds at most its own length to the excess."""
    return allowed.contains(points, np.linalg.norm(rounding, axis=1) + tolerances.RECORDED)


def read_log(source: str, system: System, scaling: Scaling) -> RecordedLog:
    """Files share roll-out numbers only if each such roll-out goes on from one file to the next."""
    paths = data_files(source)
    rows = Rows.joined([_read(path, file, system, scaling) for file, path in enumerate(paths)])
    if not len(rows.step):
        raise InputError("task.data: the table has no rows. Record at least one roll-out.")
    rows = rows.take(np.lexsort((rows.step, rows.label)))
    crossings = (np.diff(rows.label) == 0) & (np.diff(rows.file) != 0)
    if (np.diff(rows.step)[crossings] == 1).all():
        return RecordedLog(paths, rows, rows.label)
    rows = rows.take(np.lexsort((rows.step, rows.label, rows.file)))
    begins = (np.diff(rows.label) != 0) | (np.diff(rows.file) != 0)
    return RecordedLog(paths, rows, np.append(0, np.cumsum(begins)))


def _read(path: Path, file: int, system: System, scaling: Scaling) -> Rows:
    n, d = system.sizes
    x, u, w = names("x", n), names("u", d), names("w", n)
    aliases = {letter: f"{letter}1" for letter, size in (("x", n), ("u", d), ("w", n)) if size == 1}
    aliases |= dict(zip(system.state_names or [], x, strict=False))
    aliases |= dict(zip(system.input_names or [], u, strict=False))
    aliases |= {name: name for name in ("rollout", "step", "cost_to_go", *x, *u, *w)}
    columns, clock = read_columns(path, aliases, timed=system.sampling_time is not None)
    if missing := [name for name in x + u if name not in columns]:
        raise InputError(
            f"task.data: {path} has no column {missing[0]}. It needs {', '.join(x + u)}, "
            "and rollout and step to order the rows."
        )
    for keys, units in ((x, system.state_units), (u, system.input_units), (w, system.state_units)):
        _require_units(path, columns, keys, units)
    count = len(columns["x1"].values)
    digits = telling_digits({name: columns[name].digits for name in x + u + w if name in columns})

    def values(name: str) -> Array:
        return columns[name].values if name in columns else np.full(count, np.nan)

    def rounding(name: str) -> Array:
        return digits[name].rounding(values(name)) if name in columns else np.zeros(count)

    # Without labels a file is one roll-out, with its rows in order.
    label = np.full(count, file)
    if "rollout" in columns:
        label = _whole(path, "rollout", values("rollout"))
    step = _whole(path, "step", values("step")) if "step" in columns else _count_up(label)
    if clock is not None and system.sampling_time is not None:
        order = np.lexsort((step, label))
        follows = (np.diff(label[order]) == 0) & (np.diff(step[order]) == 1)
        before, after = order[:-1][follows], order[1:][follows]
        require_period(path, clock, before, after, system.sampling_time, system.time_unit or "s")
    return Rows(
        file=np.full(count, file),
        label=label,
        step=step,
        x=scaling.internal_states(np.column_stack([values(name) for name in x])),
        u=scaling.internal_inputs(np.column_stack([values(name) for name in u])),
        w=scaling.internal_deviations(np.column_stack([values(name) for name in w])),
        x_rounding=scaling.internal_deviations(np.column_stack([rounding(name) for name in x])),
        u_rounding=np.column_stack([rounding(name) for name in u]) / scaling.input,
        w_rounding=scaling.internal_deviations(np.column_stack([rounding(name) for name in w])),
        cost_to_go=values("cost_to_go"),
        has_cost_column=np.full(count, "cost_to_go" in columns),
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
