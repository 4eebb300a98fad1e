"""How far rounding may have moved the numbers in a file, as the digits written there show."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from lmpc_dist.geometry.arrays import Array

_TELLING = 3  # significant digits. With fewer, as in 1, -1 and 0.5, numbers may well be exact
_ALL = 17  # significant digits of a double
_MOST_DECIMALS = 300


@dataclass(frozen=True)
class Digits:
    """The most that any number of a column shows."""

    significant: int
    decimals: int

    @classmethod
    def of(cls, texts: Iterable[str]) -> "Digits":
        numbers = [number.as_tuple() for number in map(Decimal, texts) if number.is_finite()]
        significant = max((len(number.digits) for number in numbers), default=0)
        decimals = max((-int(number.exponent) for number in numbers), default=0)
        return cls(min(significant, _ALL), min(max(decimals, 0), _MOST_DECIMALS))

    def rounding(self, values: Array) -> Array:
        """Half a unit in the last place, whether decimals or significant digits were fixed."""
        if self.significant < _TELLING:
            return np.zeros(len(values))
        sizes = np.where(np.isfinite(values), np.abs(values), 0)
        with np.errstate(divide="ignore"):
            last_significant = np.floor(np.log10(sizes)) - self.significant + 1
        rounding: Array = 0.5 * 10.0 ** np.maximum(last_significant, -self.decimals)
        return rounding


def telling_digits(columns: Mapping[str, Digits]) -> dict[str, Digits]:
    """A column whose own digits tell nothing is taken to be as precise as the file's finest."""
    finest = Digits(
        max((digits.significant for digits in columns.values()), default=0),
        max((digits.decimals for digits in columns.values()), default=0),
    )
    return {
        name: digits if digits.significant >= _TELLING else finest
        for name, digits in columns.items()
    }
