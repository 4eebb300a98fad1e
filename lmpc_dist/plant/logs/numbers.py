"""Numbers as spreadsheets write them, with either decimal mark and grouped digits, made plain."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.values import brief

BLANKS = ["", "-", "nan", "na", "n/a", "#n/a", "null", "none", "<na>"]
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = r"[1-9]\d{0,2}((MARK\d{3})+|( \d{3})+|('\d{3})+)"
# A number, by its decimal mark. The other mark, a space or an apostrophe may group its digits.
FORMS = {
    mark: rf"^[+-]?(({_GROUPED.replace('MARK', f'[{other}]')}|\d+)([{mark}]\d*)?|[{mark}]\d+)"
    r"(e[+-]?\d{1,4})?$"
    for mark, other in _OTHER_MARK.items()
}
_LOOKALIKES = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # the full-width forms
_LOOKALIKES |= str.maketrans("\u2212\u2019\u00a0\u2009\u202f", "-'   ")


def plain(cell: str) -> str:
    """In lower case and ASCII signs, and with any minus in front: (5) and 5- are both -5."""
    text = (cell if cell.isascii() else cell.translate(_LOOKALIKES)).strip().lower()
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text.endswith("-") else text


def number_texts(
    columns: Mapping[str, list[str]], lines: list[int], delimiter: str
) -> dict[str, pa.Array]:
    """Each column's cells with a decimal point and no groups, and null where blank.

    1,234 and 1.234 can be read with either decimal mark. They take the one that the rest of their
    column shows, or else the rest of the file.
    """
    texts, fits, shown = {}, {}, {}
    for name, cells in columns.items():
        column = pa.array(map(plain, cells), pa.string(), size=len(cells))
        texts[name] = column = pc.if_else(pc.is_in(column, pa.array(BLANKS)), None, column)
        fits[name] = fit = {mark: pc.match_substring_regex(column, FORMS[mark]) for mark in FORMS}
        if (row := pc.index(pc.or_(*fit.values()), False).as_py()) >= 0:
            raise ValueError(
                f"line {lines[row]} has {brief(cells[row])} for {name}. Write a plain number"
            )
        shown[name] = {_OTHER_MARK[mark] for mark in fit if pc.index(fit[mark], False).as_py() >= 0}
    in_file = set().union(*shown.values())
    if not in_file:
        # Fields are separated by semicolons to leave commas for decimals.
        has_points = any(pc.any(pc.match_substring(it, ".")).as_py() for it in texts.values())
        in_file = {","} if delimiter == ";" and not has_points else set()
    for name, column in texts.items():
        marks, fit = shown[name] or in_file, fits[name]
        if len(marks) != 1:
            doubtful = pc.match_substring_regex(column, "[.,]" if marks else ",")
            if (row := pc.index(pc.and_(doubtful, pc.and_(*fit.values())), True).as_py()) >= 0:
                raise ValueError(
                    f"line {lines[row]} has {brief(columns[name][row])} for {name}, and the file "
                    "does not show whether that mark begins the decimals or groups thousands. "
                    "Write decimal points throughout, without grouped digits"
                )
        has_comma = fit[","] if marks == {","} else pc.invert(fit["."])
        with_point = pc.replace_substring(pc.replace_substring(column, ".", ""), ",", ".")
        column = pc.if_else(has_comma, with_point, column)
        texts[name] = pc.replace_substring_regex(column, "[, ']", "")
    return texts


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
