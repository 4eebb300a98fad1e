"""Transfer functions, as engineers write them and as scipy and python-control hold them."""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import BeforeValidator

from lmpc_dist import limits
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.values import KeyedError, Section, at_most, brief, finite

_SHORTEST_LAG = 1e-7  # of a step. Sampling errs by about the rounding error over this


def _scalar(value: object) -> Any:
    if isinstance(number := finite(value), list):
        raise ValueError(f"expected one number, found {brief(number)}")
    return number


def _flat(value: object) -> list[float] | None:
    if isinstance(value, list | tuple) and not value:
        return None
    numbers = np.atleast_1d(finite(value))
    if numbers.ndim > 1:
        raise ValueError(f"expected a flat list of numbers, found {brief(value)}")
    return list(numbers.tolist())


_Scalar = Annotated[float, BeforeValidator(_scalar)]
_Flat = Annotated[list[float] | None, BeforeValidator(_flat)]


class Entry(Section):
    """gain * exp(-delay s) * num(s) / den(s), times (T s + 1) for each lead and over each lag."""

    gain: _Scalar | None = None
    lags: _Flat | None = None
    leads: _Flat | None = None
    num: _Flat | None = None  # this and the next: coefficients, from the highest power down
    den: _Flat | None = None
    delay: _Scalar | None = None

    @property
    def polynomials(self) -> tuple[Array, Array]:
        """The numerator and the denominator, with no leading zeros. So 0 has no coefficients."""
        num, den = (
            reduce(np.convolve, ([time, 1] for time in times or ()), np.array(given or [1.0]))
            for given, times in ((self.num, self.leads), (self.den, self.lags))
        )
        gain = 1 if self.gain is None else self.gain
        return np.trim_zeros(gain * num, "f"), np.trim_zeros(den, "f")


def is_transfer_object(value: object) -> bool:
    """Whether it is a TransferFunction of scipy or python-control, or scipy's ZerosPolesGain."""
    return hasattr(value, "dt") and (hasattr(value, "den") or hasattr(value, "gain"))


def is_from_scipy(model: object) -> bool:
    """Whether a transfer object is scipy's. Only python-control's count their inputs so."""
    return not hasattr(model, "ninputs")


def objects_in(value: object) -> Iterator[Any]:
    """The transfer objects in some nested lists."""
    if is_transfer_object(value):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from objects_in(item)


def _entries_of(model: Any) -> list[list[dict[str, Any]]]:
    if is_from_scipy(model):  # scipy's has one input, and one denominator for all outputs
        model = model.to_tf()
        return [[{"num": num, "den": model.den}] for num in np.atleast_2d(model.num)]
    return [
        [{"num": num, "den": den} for num, den in zip(*row, strict=True)]
        for row in zip(model.num, model.den, strict=True)
    ]


def _rows(value: Any) -> list[list[Any]]:
    """Rows of tables. One entry stands for a whole matrix, and a flat list for one row."""
    if is_transfer_object(value):
        return _entries_of(value)
    rows = value.tolist() if isinstance(value, np.ndarray) else value
    rows = rows if isinstance(rows, list | tuple) else [rows]
    rows = rows if rows and all(isinstance(row, list | tuple) for row in rows) else [rows]
    if len(lengths := {len(row) for row in rows}) > 1 or not rows[0]:
        raise ValueError(
            f"expected rows of equal length, found {' and '.join(map(str, sorted(lengths)))} "
            "entries. Give a row for each output, with 0 where there is no path"
        )
    return [[_table(entry) for entry in row] for row in rows]


def _table(entry: Any) -> Any:
    if hasattr(entry, "A"):
        raise ValueError("expected transfer functions, found a StateSpace. Give it as system.model")
    if isinstance(entry, Mapping | Entry):
        return entry
    if not is_transfer_object(entry):
        try:
            return {"gain": _scalar(entry)}
        except ValueError:
            raise ValueError(
                f"expected a number or a table for each entry, found {brief(entry)}. Write "
                "2 / (5 s + 1) as { gain = 2, lags = [5] }, or as { num = [2], den = [5, 1] }"
            ) from None
    entries = _entries_of(entry)
    if len(entries) > 1 or len(entries[0]) > 1:
        raise ValueError("expected entries of one input and one output. Give a larger one alone")
    return entries[0][0]


Transfer: TypeAlias = Annotated[list[list[Entry]], BeforeValidator(_rows)]


def checked_transfer(
    key: str, rows: Transfer, sources: list[str], outputs: list[str], period: float | None
) -> Transfer:
    """The rows, if every entry is a proper transfer function. Faults name the two signals.

    `period` is the sampling time of a continuous model, and None for a discrete one.
    """
    if len(rows) != len(outputs):
        raise KeyedError(
            key, f"expected a row for each of {len(outputs)} outputs, found {len(rows)}"
        )
    order = 0
    for row, output in zip(rows, outputs, strict=True):
        for entry, source in zip(row, sources, strict=True):
            order += sum(len(it or ()) for it in (entry.lags, entry.leads, entry.num, entry.den))
            at_most(key, "coefficients", order, limits.COEFFICIENTS, "Simplify the model")
            if fault := _fault(entry, period):
                raise KeyedError(key, f"the entry from {source} to {output} {fault}")
    return rows


def _is_too_fast(den: Array, period: float) -> bool:
    """The k-th coefficient over the first is about the fastest pole to the power k, at most."""
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(den))
    speeds = (logs[1:] - logs[0]) / np.arange(1, len(den))
    return bool((speeds > -np.log(_SHORTEST_LAG * period)).any())


def _fault(entry: Entry, period: float | None) -> str | None:
    is_continuous = period is not None
    if not entry.model_dump(exclude_none=True):
        return "is empty. Give it a gain, or write 0 for no path"
    if (entry.lags or entry.leads) and not is_continuous:
        return "has lags or leads, which are times. Leave system.continuous out, or use num and den"
    num, den = entry.polynomials
    if not len(den):
        return "divides by 0. Give den a coefficient other than 0"
    if not np.isfinite([*num, *den]).all():
        return "overflows. Use a larger unit of time"
    if period is not None and _is_too_fast(den, period):
        return (
            f"has a time constant of under {_SHORTEST_LAG:g} sampling times, which cannot be "
            "sampled accurately beside the others. Leave that lag out"
        )
    if (excess := len(num) - len(den)) <= 0:
        return None
    remedy = f"Add {excess} short lag(s), for the filter that a real machine has"
    if not is_continuous:
        remedy = f"Append {excess} zero(s) to den"
    return (
        f"is improper: it has {len(num) - 1} zero(s) and only {len(den) - 1} pole(s), so it would "
        f"answer before it is moved. {remedy}"
    )
