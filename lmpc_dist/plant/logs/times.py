"""A log's time column: reading its stamps, and finding or checking the period of its rows."""

import math
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.plant.logs.notation import BLANK, BLANKS, NUMBER, plain, same_unit, seconds_in
from lmpc_dist.problem.values import brief
from lmpc_dist.text import number

_STAMP = re.compile(r"\d:\d|\d[-/. ]\w+[-/.,]\d|\d\W+[a-z]{3,}\W+\d|[a-z]{3,}\W+\d+\W+\d{4}")
_DRIFT = 0.02  # the share by which the mean period may differ from the model's
_JITTER = 0.5  # the same for one step. Beyond it, a row is nearer to another sample's time
_REPEATS = 0.1  # the share of rows that may repeat a time, or lie between two samples, by mishap
_DAY = 86400.0
_YEAR = 365.25 * _DAY
# What dates are counted in, since 1900 by spreadsheets and since 1970 by computers.
_DATE_SECONDS = (_DAY, 1, 1e-3, 1e-6, 1e-9)
_DATE_YEARS = (20, 200)


def are_stamps(cells: Iterable[object]) -> bool:
    texts = (text for cell in cells if (text := plain(str(cell))) not in BLANKS)
    return bool(_STAMP.search(first := next(texts, "")) and not NUMBER.match(first))


def stamp_seconds(heading: str, cells: pa.Array) -> Array:
    """Dates, times of day or durations in seconds, shape (ways to read them, cells)."""
    import pandas as pd  # slow to import, and most logs have no stamps

    cells = pc.utf8_trim_whitespace(cells)
    filled = pc.if_else(pc.match_substring_regex(cells, BLANK, ignore_case=True), None, cells)
    texts = pc.replace_substring_regex(filled, r"(:\d\d),(\d)", r"\1.\2").to_pandas()

    def seconds(**form: object) -> Array:
        stamps = pd.to_datetime(texts, utc=True, errors="coerce", **form)
        return np.asarray((stamps - stamps.min()).dt.total_seconds(), float)

    def unread(times: Array) -> int:
        return int(np.isnan(times).sum() - texts.isna().sum())

    with warnings.catch_warnings(action="ignore"):  # about the forms that are tried in vain
        readings = [seconds(format="ISO8601")]
        if unread(readings[0]):
            durations = pd.to_timedelta(texts, errors="coerce")
            readings.append(np.asarray(durations.dt.total_seconds(), float))
        if unread(readings[-1]):
            readings += [seconds(dayfirst=dayfirst) for dayfirst in (False, True)]
    if unread(best := min(readings, key=unread)):
        row = (np.isnan(best) & texts.notna().to_numpy()).argmax()
        raise ValueError(
            f"data row {row + 1} has {brief(texts[row])} for {brief(heading)}. Write every time "
            "like 2026-01-31 09:30:00.5, or as a number"
        )
    return np.array([times for times in readings if not unread(times)])


def period_fault(
    times: Array, own_unit: str | None, before: Indices, after: Indices, period: float, unit: str
) -> str | None:
    """Why the times do not fit a `period` in `unit`, or None if some way to read them does.

    Row `after[i]` is the step that follows row `before[i]`.
    """
    faults = []
    for reading in _readings(times, own_unit, unit):
        intervals = reading[after] - reading[before]
        if seconds := seconds_in(unit):  # a time of day starts again at midnight
            elapsed = intervals * seconds
            intervals[(elapsed > -_DAY) & (elapsed < -_DAY / 2)] += _DAY / seconds
        known = np.isfinite(intervals)
        faults.append(_fault(intervals[known], before[known], after[known], period, unit))
    if not faults:
        return (
            f"it is in {own_unit!r}, and the problem's time_unit is {unit!r}. Give both in ns, us, "
            "ms, s, min, h or d"
        )
    return faults[0] if all(faults) else None


def _readings(times: Array, own_unit: str | None, unit: str) -> Iterator[Array]:
    """The times in `unit`, for each way in which the file can be meant, the likeliest first."""
    seconds = seconds_in(unit)
    if own_unit is None:
        dates = _as_dates(times, _DATE_SECONDS)
        yield from (times * it / seconds for it in dates if seconds and it != _DAY)
        yield times
        yield from (times * it / seconds for it in dates if seconds and it == _DAY)
    elif same_unit(own_unit, unit):
        yield from np.atleast_2d(times)
    elif seconds and (own := seconds_in(own_unit)):
        yield from np.atleast_2d(times * own / seconds)


def _as_dates(times: Array, units: Iterable[float]) -> list[float]:
    """Those of these units, in seconds, in which the times would be dates."""
    size = np.abs(times[np.isfinite(times)]).min(initial=np.inf)
    return [it for it in units if _DATE_YEARS[0] < size * it / _YEAR < _DATE_YEARS[1]]


def _fault(
    intervals: Array, before: Indices, after: Indices, period: float, unit: str
) -> str | None:
    if not intervals.any():  # as in a column that holds only the day
        return None
    tick = _tick(intervals, period)
    uneven = np.abs(intervals - period) >= max(_JITTER * period, 0.99 * tick)
    found = float(np.median(intervals) or intervals.mean())
    model = f"{number(period, 6)} {unit}"
    if uneven.any() and (found <= 0 or abs(found - period) < _JITTER * period):
        at = uneven.argmax()
        return (
            f"the time moves by {number(intervals[at])} {unit} from data row {before[at] + 1} to "
            f"{after[at] + 1}, but the model's period is {model}. Put the rows in order of time, "
            "one for each period, and begin a new roll-out or file after a gap"
        )
    if not uneven.any():
        # A coarse clock errs by a tick in each stretch of rows. Jitter averages out.
        stretches, found = 1 + np.count_nonzero(before[1:] != after[:-1]), float(intervals.mean())
        noise = tick * stretches / len(intervals) or np.ptp(intervals) / np.sqrt(len(intervals))
        if abs(found - period) <= _DRIFT * period + noise:
            return None
    return (
        f"its period is {number(found)} {unit}, but the model's is {model}. Log at the model's "
        "period, or set system.sampling_time for the log's. If the column is in another unit, say "
        "so in its heading, as in 'time [ms]'"
    )


def _tick(intervals: Array, period: float) -> float:
    """The resolution of a clock too coarse to show the period, or 0 for any other."""
    tick = float(np.abs(intervals[intervals != 0]).min())
    is_on_grid = np.abs(intervals / tick - np.round(intervals / tick)).max() < 0.01
    return tick if is_on_grid and intervals.min() < period < intervals.max() else 0.0


class Clock(NamedTuple):
    """When a log's rows were taken."""

    period: float
    unit: str | None  # None if the log does not say
    steps: Array  # from each row to the next, in periods. It is infinite where the log breaks off

    @classmethod
    def of(cls, times: Array, own_unit: str | None, has_stamps: bool) -> "Clock":
        """Raises ValueError if the times do not advance."""
        intervals, unit = _intervals(times, own_unit, has_stamps)
        if not (intervals > 0).any():
            raise ValueError("its times never advance")
        usual = float(np.median(intervals[intervals > 0]))
        is_usual = (intervals >= 0) & (intervals < (1 + _JITTER) * usual)
        if np.mean(intervals == 0) > _REPEATS:  # the clock ticks less often than the log
            first, last = np.flatnonzero(intervals[is_usual])[[0, -1]]
            period = float(intervals[is_usual][min(first + 1, last) : last + 1].mean())
            steps = np.where(is_usual, 1, intervals / period)
        else:
            is_usual &= intervals > (1 - _JITTER) * usual
            steps = intervals / (period := float(intervals[is_usual].mean()))
            if np.mean(np.abs(steps - steps.round()) < _JITTER / 2) > 1 - _REPEATS:
                steps = steps.round()
        steps[~(intervals >= 0)] = np.inf
        if unit == "s" and (has_stamps or own_unit != unit):
            unit = "h" if period > 3599 else "min" if period > 59.9 else "s"
            period /= seconds_in(unit) or 1
        return cls(_simplest(period), unit, steps)


def _intervals(times: Array, unit: str | None, has_stamps: bool) -> tuple[Array, str | None]:
    """The time from each row to the next, and its unit. Dates give seconds."""
    times = min(np.atleast_2d(times), key=lambda it: np.nansum(np.abs(np.diff(it))))
    intervals = np.diff(times)
    counts = _as_dates(times, [seconds_in(unit) or 0] if unit else _DATE_SECONDS)
    usual = float(np.nanmedian(intervals))
    if counts == [_DAY] and not unit and math.isclose(usual, float(f"{usual:.2g}"), rel_tol=1e-3):
        counts = []  # a round period is no fraction of a day
    if counts:
        return intervals * counts[0], "s"
    if has_stamps:  # a time of day starts again at midnight
        intervals[(intervals > -_DAY) & (intervals < -_DAY / 2)] += _DAY
    return intervals, unit


def _simplest(period: float) -> float:
    """The period with as few digits as are within its error."""
    rounded = (float(f"{period:.{digits}g}") for digits in range(1, 5))
    return next(it for it in rounded if math.isclose(it, period, rel_tol=1e-3))
