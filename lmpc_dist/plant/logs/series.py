"""Logs of inputs and outputs as one evenly sampled series, whatever their clocks and gaps."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.plant.logs.data_file import Column, Wanted, data_files, read_columns
from lmpc_dist.plant.logs.notation import (
    BLANK_OR_WORDS,
    TIME,
    same_unit,
    seconds_in,
    simplified,
    without_unit,
)
from lmpc_dist.plant.logs.times import Clock
from lmpc_dist.problem.values import brief, suggest
from lmpc_dist.text import number

_BRIDGED = 3  # a signal is filled in across so many of its usual intervals, and no more
_SAME_PERIOD = 0.02  # the share by which two logs' periods may differ
_FAR_OUT, _FEW_LEVELS = 10, 20
_ROLLOUT = "rollout"


@dataclass(frozen=True, kw_only=True)
class Series:
    """Row k has the outputs at sample k, and the inputs from then on. NaN rows mark the breaks."""

    samples: Array  # (rows, inputs and then outputs)
    inputs: int
    names: list[str]
    units: list[str]
    period: float | None  # None if the logs have no times
    time_unit: str | None
    filled: int  # values that were missing, and were held or interpolated
    spikes: int  # of those, the wild values that were taken out
    is_shifted: bool = False  # whether each row has the inputs of the logs' next row

    @cached_property
    def stretches(self) -> list[range]:
        """The rows between the breaks."""
        return runs_of(np.isfinite(self.samples[:, 0]))

    def in_units(self, units: Sequence[str], time_unit: str | None, place: str) -> "Series":
        """The series with its period in this unit. Other units are checked, and not converted."""
        for name, own, unit in zip(self.names, self.units, units, strict=True):
            if own and unit and not same_unit(own, unit):
                raise InputError(
                    f"{place}: {name!r} is in {own!r}, where {unit!r} was expected. Convert that "
                    "column, and say so in its heading."
                )
        own_length, length = (seconds_in(it or "") for it in (self.time_unit, time_unit))
        period = self.period and self.period * (own_length / length if own_length and length else 1)
        units = [unit or own for own, unit in zip(self.units, units, strict=True)]
        return replace(self, units=units, period=period, time_unit=time_unit or self.time_unit)

    def at_period(self, period: float | None, key: str) -> "Series":
        """The series at a multiple of its period. Logs with no times are taken to have it."""
        if period is None or self.period is None:
            return replace(self, period=period or self.period)
        factor = round(period / self.period)
        if not math.isclose(factor * self.period, period, rel_tol=_SAME_PERIOD):
            raise InputError(
                f"{key}: {number(period)} is no whole multiple of the logs' period, which is "
                f"{self.shown_period}. The model's must be one, such as "
                f"{number(max(factor, 1) * self.period)}, or else log at another."
            )
        return self.coarser(factor)

    def coarser(self, factor: int) -> "Series":
        """Every `factor`-th output, with the inputs' means in between."""
        whole = len(self.samples) // factor * factor
        blocks = self.samples[:whole].reshape(-1, factor, len(self.names))
        samples = blocks.mean(axis=1)
        samples[:, self.inputs :] = blocks[:, 0, self.inputs :]
        samples[np.isnan(samples[:, 0])] = np.nan
        period = self.period and float(f"{self.period * factor:.12g}")
        return replace(self, samples=samples, period=period)

    def shifted(self) -> "Series":
        """The series of logs in which a row's inputs had acted before its outputs were read."""
        samples = np.hstack([self.samples[1:, : self.inputs], self.samples[:-1, self.inputs :]])
        samples[np.isnan(samples.sum(axis=1))] = np.nan
        return replace(self, samples=samples, is_shifted=True)

    @property
    def labels(self) -> list[str]:
        signals = zip(self.names, self.units, strict=True)
        return [f"{name} ({unit})" if unit else name for name, unit in signals]

    @property
    def shown_period(self) -> str:
        return f"{number(self.period or 1)} {self.time_unit or ''}".strip()

    @staticmethod
    def digest(spans: Iterable[Array]) -> str:
        """A digest of samples, but for the last digits that interpolation may round otherwise."""
        content = b"".join((span + 0.0).astype("<f4").tobytes() for span in spans)
        return hashlib.sha256(content).hexdigest()[:16]


def runs_of(marked: Mask) -> list[range]:
    """The runs of marked entries."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [range(*ends) for ends in edges.reshape(-1, 2)]


def read_series(
    sources: Sequence[str], inputs: Sequence[str], outputs: Sequence[str], key: str
) -> Series:
    """The columns with these headings, in files or folders. Errors begin with `key`."""
    paths = [path for source in sources for path in data_files(source, key)]
    parts = [_read(path, [*inputs, *outputs], len(inputs), key) for path in paths]
    first, units = parts[0], parts[0].units
    for path, part in zip(paths, parts, strict=True):
        part = part.in_units(units, first.time_unit, f"{key}: {path}")
        if not math.isclose(first.period or 0, part.period or 0, rel_tol=_SAME_PERIOD):
            found = [it.shown_period if it.period else "none" for it in (first, part)]
            raise InputError(
                f"{key}: the period is {found[0]} in {paths[0]}, and {found[1]} in {path}. Export "
                "all logs at one period, with a time column."
            )
        units = part.units
    # A log that came twice would be held back and fitted too.
    parts = [*{Series.digest([part.samples]): part for part in parts}.values()]
    pause = np.full((1, len(units)), np.nan)
    samples = np.vstack([rows for part in parts for rows in (pause, part.samples)][1:])
    filled, spikes = sum(it.filled for it in parts), sum(it.spikes for it in parts)
    return replace(first, samples=samples, units=units, filled=filled, spikes=spikes)


def _read(path: Path, headings: list[str], inputs: int, key: str) -> Series:
    columns = _columns(path, headings, key)
    signals = [columns[repr(heading)] for heading in headings]
    for column in signals:
        if np.isfinite(column.values).sum() < 1 + (len(column.values) == 1):
            raise InputError(
                f"{key}: {path} has too few numbers under {column.heading!r}. Write its values as "
                "plain numbers, with a row for each sample."
            )
    values = np.column_stack([column.values for column in signals])
    labels = columns[_ROLLOUT].values if _ROLLOUT in columns else np.zeros(len(values))
    period, unit, steps = None, None, np.ones(len(values) - 1)
    if (time := columns.get(TIME)) is not None:
        times = np.atleast_2d(time.values)
        rows = np.flatnonzero(np.isfinite(times[0]))
        if np.sign(np.diff(times[0, rows])).sum() < 0:  # the newest row is first
            rows = rows[::-1]
        try:
            period, unit, steps = Clock.of(times[:, rows], time.unit, time.written is None)
        except ValueError as error:
            raise InputError(
                f"{key}: {path}, by its column {brief(time.heading)}: {error}. If that column is "
                "not the rows' time, rename it."
            ) from None
        values, labels = values[rows], labels[rows]
    steps[np.diff(labels) != 0] = np.inf
    is_wild = np.column_stack([_is_wild(it, at >= inputs) for at, it in enumerate(values.T)])
    values[is_wild] = np.nan
    samples, filled = _on_grid(values, steps, inputs)
    split = [without_unit(column.heading.strip()) for column in signals]
    names = [name for name, _ in split]
    if len(set(map(simplified, names))) < len(names):  # then only their units tell them apart
        names = [column.heading.strip() for column in signals]
    return Series(
        samples=samples,
        inputs=inputs,
        names=names,
        units=[column.unit or unit or "" for column, (_, unit) in zip(signals, split, strict=True)],
        period=period,
        time_unit=unit,
        filled=filled,
        spikes=int(is_wild.sum()),
    )


def _columns(path: Path, headings: list[str], key: str) -> dict[str, Column]:
    def fault(found: list[str]) -> str:
        known = [simplified(it) for heading in found for it in (heading, without_unit(heading)[0])]
        missing = [heading for heading in headings if simplified(heading) not in known]
        if not found or not missing:
            return f"no line names all of {brief(headings)}. Put those headings above the columns"
        return f"no column is headed {missing[0]!r}. {suggest(missing[0], found)}"

    wanted = Wanted(
        aliases={_ROLLOUT: _ROLLOUT} | {heading: repr(heading) for heading in headings},
        telling=[[repr(heading)] for heading in headings],
        no_header=fault,
        timed=True,
        key=key,
        blank=BLANK_OR_WORDS,
        takes_any_stamps=True,
    )
    columns = read_columns(path, wanted)
    if missing := [heading for heading in headings if repr(heading) not in columns]:
        raise InputError(f"{key}: {path} has no column {missing[0]!r} of its own. Check the names.")
    return columns


def _is_wild(column: Array, is_output: bool) -> Mask:
    """Which values no plant gave: a code such as -9999, or a brief spike of an output."""
    from scipy.ndimage import median_filter  # every run imports this file, and few read a series

    is_known, found = np.isfinite(column), np.zeros(len(column), dtype=bool)
    known = column[is_known]
    levels, is_wild = np.unique(known), np.zeros(len(known), dtype=bool)
    if len(levels) > 2:
        factor = _FAR_OUT if len(levels) > _FEW_LEVELS else _FAR_OUT**2
        for lone, rest in ((levels[0], levels[1:]), (levels[-1], levels[:-1])):
            is_wild |= (known == lone) & (np.abs(rest - lone).min() > factor * np.ptp(rest))
    if is_output and len(levels) > _FEW_LEVELS:
        usual = max(np.quantile(np.abs(np.diff(known)), 0.95), np.median(np.diff(levels)))
        is_wild |= np.abs(known - median_filter(known, 5, mode="mirror")) > _FAR_OUT * usual
    found[is_known] = is_wild
    return found


def _on_grid(values: Array, steps: Array, inputs: int) -> tuple[Array, int]:
    """The rows at whole periods, and how many values were filled in.

    Inputs are held, and outputs interpolated. An input that is logged only as it changes has no
    gaps of its own.
    """
    longest = _BRIDGED * max(np.quantile(steps[steps < np.inf], 0.9), 1)
    is_break = steps > longest
    times = np.append(0, np.cumsum(np.where(is_break, 2, steps)))
    grid = np.arange(math.floor(times[-1]) + 1.0)
    samples, filled = np.empty((len(grid), values.shape[1])), 0
    stretch = np.append(0, np.cumsum(is_break))
    for entry, column in enumerate(values.T):
        is_known = np.isfinite(column)
        at, known = times[is_known], column[is_known]
        before = np.searchsorted(at, grid, "right") - 1
        spans = np.append(np.diff(at), np.inf)
        is_bridged = np.diff(stretch[is_known], append=-1) == 0
        is_bridged &= spans <= max(longest, _BRIDGED * np.quantile(spans, 0.9, method="lower"))
        is_exact, is_bridged = at[before] == grid, is_bridged[before]
        if entry < inputs and is_known.mean() < 0.5:
            is_bridged = ~np.append(is_break, False)[np.searchsorted(times, grid, "right") - 1]
        found = known[before] if entry < inputs else np.interp(grid, at, known)
        samples[:, entry] = np.where(is_exact | (is_bridged & (before >= 0)), found, np.nan)
        filled += int((~is_exact & np.isfinite(samples[:, entry])).sum())
    samples[np.isnan(samples.sum(axis=1))] = np.nan
    return samples, filled
