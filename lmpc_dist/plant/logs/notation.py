"""Headings, units and numbers as people and spreadsheets write them in a log."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from lmpc_dist.problem.values import brief

TIME = "time"  # the name of the column that says when each row was taken
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))\s*")
_UNIT_AFTER_NAME = re.compile(r"(.*?)[\s_/]+(?:in )?([^\s_/]+)")  # as in time_s and t/ms
# Of several such columns, the first in this order is read.
_TIME_NAMES = ("time", "timestamp", "datetime", "elapsedtime", "elapsed", "tout", "t", "date")
_SPELLINGS = {
    "ns": "nanosecond nsec",
    "us": "microsecond usec",
    "ms": "millisecond msec",
    "s": "second sec",
    "min": "minute min",
    "h": "hour hr",
    "d": "day",
    "m": "metre meter",
    "deg": "degree",
    "rad": "radian",
}
_SYMBOLS = {
    word + plural: symbol
    for symbol, words in _SPELLINGS.items()
    for word in words.split()
    for plural in ("", "s")
}
_MU = "\N{GREEK SMALL LETTER MU}"
_SIGNS = str.maketrans({_MU: "u", _MU.upper(): "u", "°": "deg", "\N{MINUS SIGN}": "-"})

BLANKS = ["", "-", "nan", "na", "n/a", "#n/a", "null", "none", "<na>"]
BLANK = f"^({'|'.join(BLANKS)})$"
BLANK_OR_WORDS = rf"{BLANK}|^[^-+.,\d].*\pL"  # a historian writes "Bad" or "I/O Timeout" for a gap
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = r"[1-9]\d{0,2}((MARK\d{3})+|( \d{3})+|('\d{3})+)"
# A number, by its decimal mark. The other mark, a space or an apostrophe may group its digits.
_FORMS = {
    mark: rf"^[+-]?(({_GROUPED.replace('MARK', f'[{other}]')}|\d+)([{mark}]\d*)?|[{mark}]\d+)"
    r"(e[+-]?\d{1,4})?$"
    for mark, other in _OTHER_MARK.items()
}
_LOOKALIKES = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # the full-width forms
_LOOKALIKES |= str.maketrans("\u2212\u2019\u00a0\u2009\u202f", "-'   ")
NUMBER = re.compile("|".join(_FORMS.values()))


def simplified(heading: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading)).casefold()


def without_unit(heading: str) -> tuple[str, str | None]:
    """A heading's name and unit. A number in brackets, as in x(1), is an index and no unit."""
    match = _UNIT.fullmatch(heading)
    unit = (match[2] or match[3] or "").strip() if match else ""
    if not match or not unit or unit.isdigit():
        return heading, None
    return match[1], None if unit == "-" else unit


def find_columns(
    headings: list[str], aliases: Mapping[str, str], timed: bool
) -> dict[str, tuple[int, str | None]]:
    """The position and the unit of each name in `aliases` that has a column, and of any TIME.

    An exact match goes before one that ignores case and punctuation. Within each, a heading that
    fits as it stands goes before one that fits without its unit.
    """
    found: dict[str, tuple[int, str | None]] = {}

    def free() -> list[tuple[int, str]]:
        taken = {position for position, _ in found.values()}
        return [entry for entry in enumerate(headings) if entry[0] not in taken]

    for spelled in (str.strip, simplified):
        for split in (lambda heading: (heading, None), without_unit):
            wanted = {spelled(alias): name for alias, name in aliases.items() if name not in found}
            for position, heading in free():
                text, unit = split(heading)
                if (name := wanted.get(spelled(text))) in found:
                    raise ValueError(f"two columns stand for {name}. Remove or rename one")
                if name is not None:
                    found[name] = position, unit
        # Between the two passes, so that a column t is never taken for a state T.
        if TIME not in found and (time := _time_column(free())):
            found[TIME] = time
    return {name: column for name, column in found.items() if timed or name != TIME}


def _time_column(headings: list[tuple[int, str]]) -> tuple[int, str | None] | None:
    candidates = []
    for position, heading in headings:
        text, unit = without_unit(heading.strip())
        if (joined := _UNIT_AFTER_NAME.fullmatch(text)) and seconds_in(joined[2]):
            text, unit = joined[1], joined[2]
        name = simplified(text)
        may_be_temperature = name == "t" and not (seconds_in(unit) if unit else "t" in text)
        if name in _TIME_NAMES and not may_be_temperature:
            candidates.append((_TIME_NAMES.index(name), position, unit))
    return min(candidates)[1:] if candidates else None


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, or None for any other text."""
    return _SECONDS.get(_plain_unit(unit).lower())


def same_unit(one: str, other: str) -> bool:
    """Whether units differ only in spelling, as "N m" and "Nm" do. mW is not MW."""
    one, other = _plain_unit(one), _plain_unit(other)
    prefixes = {unit[:1] for unit in (one, other)}
    has_prefix = all(re.match("[mM][A-Z\N{GREEK CAPITAL LETTER OMEGA}]", it) for it in (one, other))
    return one.lower() == other.lower() and not (has_prefix and len(prefixes) > 1)


def _plain_unit(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).translate(_SIGNS)
    unit = re.sub(r"[a-zA-Z]+", lambda word: _SYMBOLS.get(word[0].lower(), word[0]), unit)
    unit = re.sub(r"[\s.*·]([a-zA-Z]+)\^?-(?:1|(\d))\b", r"/\1\2", unit)  # m s^-2 is m/s2
    return re.sub(r"(?i:^deg(?=[CF]$))", "", re.sub(r"[\s*·⋅^]|(?<!\d)\.", "", unit))


def plain(cell: str) -> str:
    """A cell in lower case and ASCII signs, with any minus in front: (5) and 5- are both -5."""
    text = (cell if cell.isascii() else cell.translate(_LOOKALIKES)).strip().lower()
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text.endswith("-") else text


def rewritten(cells: pa.Array, pattern: str, rewrite: Callable[[str], str]) -> pa.Array:
    """The cells, with those that match a pattern rewritten. The others never reach Python."""
    chosen = pc.match_substring_regex(cells, pattern)
    texts = pa.array(map(rewrite, cells.filter(chosen).to_pylist()), pa.string())
    return pc.replace_with_mask(cells, chosen, texts)


def number_texts(
    columns: Mapping[str, pa.Array], lines: Sequence[int], delimiter: str, blank: str
) -> dict[str, pa.Array]:
    """Each column's cells with a decimal point and no groups, and null where they match `blank`.

    1,234 and 1.234 can be read with either decimal mark. They take the one that the rest of their
    column shows, or else the rest of the file.
    """
    texts, fits, shown = {}, {}, {}
    for name, cells in columns.items():
        column = rewritten(cells, r"[^-\d.,e]|-$", plain)
        texts[name] = column = pc.if_else(pc.match_substring_regex(column, blank), None, column)
        fits[name] = fit = {mark: pc.match_substring_regex(column, _FORMS[mark]) for mark in _FORMS}
        if (row := pc.index(pc.or_(*fit.values()), False).as_py()) >= 0:
            cell = brief(cells[row].as_py())
            raise ValueError(f"line {lines[row]} has {cell} for {name}. Write a plain number")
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
                    f"line {lines[row]} has {brief(columns[name][row].as_py())} for {name}, and "
                    "the file does not show whether that mark begins the decimals or groups "
                    "thousands. Write decimal points throughout, without grouped digits"
                )
        has_comma = fit[","] if marks == {","} else pc.invert(fit["."])
        with_point = pc.replace_substring(pc.replace_substring(column, ".", ""), ",", ".")
        column = pc.if_else(has_comma, with_point, column)
        texts[name] = pc.replace_substring_regex(column, "[, ']", "")
    return texts
