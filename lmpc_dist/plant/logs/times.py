"""Checking by a log's time column that its rows are one sampling period apart."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.plant.logs.data_file import Clock
from lmpc_dist.plant.logs.headings import same_unit, seconds_in
from lmpc_dist.problem.values import brief
from lmpc_dist.text import number

_DRIFT = 0.02  # the share by which the mean period may differ from the model's
_JITTER = 0.5  # the same for one step. Beyond it, a row is nearer to another sample's time
_DAY = 86400.0
_YEAR = 365.25 * _DAY
# What dates are counted in, since 1900 by spreadsheets and since 1970 by computers.
_DATE_SECONDS = (_DAY, 1, 1e-3, 1e-6, 1e-9)
_DATE_YEARS = (20, 200)


def require_period(
    path: Path, clock: Clock, before: Indices, after: Indices, period: float, unit: str
) -> None:
    """Row `after[i]` is the step that follows row `before[i]`. `period` is in `unit`."""
    faults = []
    for times in _readings(path, clock, unit):
        intervals = times[after] - times[before]
        if seconds := seconds_in(unit):  # a time of day starts again at midnight
            elapsed = intervals * seconds
            intervals[(elapsed > -_DAY) & (elapsed < -_DAY / 2)] += _DAY / seconds
        known = np.isfinite(intervals)
        fault = _fault(intervals[known], before[known], after[known], period, unit)
        if fault is None:
            return
        faults.append(fault)
    raise InputError(
        f"task.data: {path}, by its column {brief(clock.heading)}: {faults[0]}. If that column is "
        "not the rows' time, rename it."
    )


def _readings(path: Path, clock: Clock, unit: str) -> Iterator[Array]:
    """The times in `unit`, for each way in which the file can be meant, the likeliest first."""
    seconds = seconds_in(unit)
    if clock.unit is None:
        (times,) = clock.readings
        size = np.abs(times[np.isfinite(times)]).min(initial=np.inf)
        dates = [it for it in _DATE_SECONDS if _DATE_YEARS[0] < size * it / _YEAR < _DATE_YEARS[1]]
        yield from (times * it / seconds for it in dates if seconds and it != _DAY)
        yield times
        yield from (times * it / seconds for it in dates if seconds and it == _DAY)
    elif same_unit(clock.unit, unit):
        yield from clock.readings
    elif seconds and (own := seconds_in(clock.unit)):
        yield from (times * own / seconds for times in clock.readings)
    else:
        raise InputError(
            f"task.data: {path} gives {brief(clock.heading)} in {clock.unit!r}, and the problem's "
            f"time_unit is {unit!r}. Give both in ns, us, ms, s, min, h or d. If that column is "
            "not the rows' time, rename it."
        )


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
