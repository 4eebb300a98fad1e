"""Numbers, counts, names and choices as people write them, and the base of every section.

The `ValueError`s raised here say what was expected and what was found; `Problem` adds the key.
"""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from numbers import Real
from os import PathLike, fspath
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from lmpc_dist.geometry.arrays import Array

MISSING = "is missing. Add it; `lmpc example paper` prints a complete problem"
_LARGEST = 1e30  # products of larger entries overflow the solvers
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class KeyedError(ValueError):
    """An error in one key, whose name is relative to the section being validated."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def at_most(key: str, what: str, found: int, limit: int, remedy: str) -> None:
    if found > limit:
        raise KeyedError(key, f"{found:,} {what} is above the limit of {limit:,}. {remedy}")


def brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def suggest(word: str, valid: Iterable[str]) -> str:
    valid = list(valid)
    by_lower_case = {name.lower(): name for name in valid}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    guess = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{guess}Valid: {', '.join(valid)}"


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                raise KeyedError(str(key), f"unknown key. {suggest(str(key), cls.model_fields)}")
        return data


def unquoted(value: object) -> object:
    """The number that a text such as "0.5" or "inf" spells, and anything else as it is."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


def keyword(value: object) -> str:
    """The word that a choice stands for, whatever its letter case, width or closing full stop."""
    return unicodedata.normalize("NFKC", str(value)).strip().removesuffix(".").lower()


def numbers(value: object, depth: int = 0) -> Any:
    """A float, a list of floats or a list of equally long such lists."""
    value = unquoted(value)  # JSON has to store inf as text
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple) and depth < 2 and value:
        items = [numbers(item, depth + 1) for item in value]
        lengths = [np.size(item) if isinstance(item, list) else "a number" for item in items]
        for row, length in enumerate(lengths):
            if length != lengths[0]:
                raise ValueError(
                    f"expected rows of equal length, found {lengths[0]} in row 1 and {length} "
                    f"in row {row + 1}"
                )
        return items
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"expected a number, a list or a list of rows, found {brief(value)}")
    if value != value:
        raise ValueError("expected a number, found NaN")
    if _LARGEST < abs(value) < np.inf:  # type: ignore[operator]
        raise ValueError(f"expected a magnitude below {_LARGEST:g}, found {brief(value)}")
    return float(value)


def finite(value: object) -> Any:
    found = numbers(value)
    if not np.isfinite(found).all():
        raise ValueError("expected finite numbers, found inf")
    return found


def _positive_scalar(value: object) -> Any:
    number = finite(value)
    if isinstance(number, list) or number <= 0:
        raise ValueError(f"expected one number above 0, found {brief(number)}")
    return number


def parse_count(value: object) -> int:
    """A whole number, however it is written: 10000, 10_000, 1e4, or the text of one."""
    try:
        number = Decimal(str(value).strip())
    except InvalidOperation:
        number = Decimal("NaN")
    # Text such as 10.000 means ten thousand to many people.
    ambiguous = isinstance(value, str) and re.fullmatch(r"\d+\.\d{3}", value.strip())
    if ambiguous or not number.is_finite() or number != number.to_integral_value():
        raise ValueError(f"expected a whole number such as 10000 or 1e4, found {brief(value)}")
    if number.adjusted() > 30:
        raise ValueError(f"expected a whole number below 1e30, found {brief(value)}")
    return int(number)


def count(lowest: int, highest: int, remedy: str, word: str | None = None) -> BeforeValidator:
    def check(value: object) -> int | str | None:
        if value is None or (isinstance(value, str) and keyword(value) == word):
            return value and word
        number = parse_count(value)
        if number < lowest:
            raise ValueError(f"expected at least {lowest}, found {number}")
        if number > highest:
            raise ValueError(f"{number:,} is above the limit of {highest:,}. {remedy}")
        return number

    return BeforeValidator(check)


def within(lowest: float, highest: float, expected: str) -> BeforeValidator:
    def check(given: object) -> object:
        value: Any = unquoted(given)
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if value is not None and not (is_number and lowest <= value <= highest):
            raise ValueError(f"expected {expected}, found {brief(value)}")
        return value

    return BeforeValidator(check)


def choice(*valid: str) -> BeforeValidator:
    def check(value: object) -> object:
        if not isinstance(value, str) or keyword(value) not in valid:
            raise ValueError(f"unknown choice {brief(value)}. {suggest(str(value), valid)}")
        return keyword(value)

    return BeforeValidator(check)


def _text(value: object) -> str:
    """A name or a unit. It may hold a line break, which serves a plot's label."""
    if not isinstance(value, str) or len(value) > 200 or _CONTROLS.search(value):
        raise ValueError(
            "expected text of at most 200 characters, with no control character but a line break, "
            f"found {brief(value)}"
        )
    return value


def _texts(value: object) -> list[str]:
    return [_text(item) for item in (value if isinstance(value, list | tuple) else [value])]


Bounds = Annotated[Any, BeforeValidator(numbers)]
Finite = Annotated[Any, BeforeValidator(finite)]
PathText = Annotated[
    str, BeforeValidator(lambda it: fspath(it) if isinstance(it, PathLike) else it)
]
PositiveScalar = Annotated[float, BeforeValidator(_positive_scalar)]
Text = Annotated[str, BeforeValidator(_text)]
Texts = Annotated[list[str], BeforeValidator(_texts)]


def vector(key: str, value: Any, size: int) -> Array:
    """A row or a column of `size` numbers, or one number for all."""
    array = np.asarray(value, dtype=float)
    if array.ndim == 0:
        return np.full(size, array)
    if array.size != size or max(array.shape, default=1) != size:
        raise KeyedError(key, f"expected {size} number(s), found {_shape(array)}")
    return array.reshape(size)


def matrix(key: str, value: Any, rows: int | None, columns: int | None) -> Array:
    """A matrix with the given sizes. A flat list is whichever of a row or a column fits.

    Where both sizes are known, one number stands for a row or a column, and 0 for any matrix.
    """
    array = np.asarray(value, dtype=float)
    if array.ndim == 0 and rows and columns and (array == 0 or 1 in (rows, columns)):
        return np.full((rows, columns), array)
    readings = [array] if array.ndim == 2 else [array.reshape(1, -1), array.reshape(-1, 1)]
    for reading in readings:
        if rows in (None, reading.shape[0]) and columns in (None, reading.shape[1]):
            return reading
    expected = f"{rows or 'any number of'} row(s) and {columns or 'any number of'} column(s)"
    raise KeyedError(key, f"expected {expected}, found {_shape(array)}")


def _shape(array: Array) -> str:
    if array.ndim == 2:
        return f"{array.shape[0]} row(s) and {array.shape[1]} column(s)"
    return f"{array.size} number(s)"
