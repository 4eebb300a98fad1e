"""Tables of numbers from Parquet, or from CSV as programs and spreadsheets save it."""

import csv
import io
import re
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TextIO

import pyarrow as pa
import pyarrow.parquet as pq

from lmpc_dist import limits, log
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.logs.notation import (
    BLANK,
    BLANKS,
    NUMBER,
    TIME,
    find_columns,
    number_texts,
    plain,
    rewritten,
    same_unit,
    simplified,
    without_unit,
)
from lmpc_dist.plant.logs.times import are_stamps, stamp_seconds
from lmpc_dist.problem.values import brief

_UNIT = re.compile(r"(?![-+.,]*\d)|1/\D")  # how a cell of a row of units may begin
_TOTALS = re.compile(r"(grand )?totals?:?|sum|average|mean")
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
_CODE_FENCE = "```"
_DELIMITERS = ",;\t| "
_COMMENT_MARKS = ("#", "%")
_TITLE_LINES = 100
_BLOCK_ROWS = 10_000  # that are Python's strings at once. Arrow's take a fifth of the memory
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]  # in turn, unless a byte-order mark names one
_FEWER = "Keep fewer rows or columns, as far fewer serve nearly as well."


@dataclass(frozen=True)
class Column:
    heading: str
    unit: str | None  # from a heading such as "speed [m/s]"
    values: Array  # blank is NaN. Dates such as 01/02/2026 have a row for each way to read them
    written: pa.Array  # the values in the file, as text or in their own type. None for stamps


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The columns to read."""

    aliases: Mapping[str, str]  # from a heading to the name of its column
    telling: Sequence[Collection[str]]  # the header is the first line with a name of each group
    no_header: Callable[[list[str]], str]  # the fault if none is, from the likeliest headings
    timed: bool  # whether any time column is read too
    key: str = "task.data"  # that errors begin with
    blank: str = BLANK  # the pattern of a cell with no value
    takes_any_stamps: bool = False  # for the time, if no heading is that of a time


def data_files(source: str, key: str = "task.data") -> list[Path]:
    """The file itself, or the CSV and Parquet files of a folder. Any others are warned of."""
    path = Path(source)
    try:
        found, skipped = [path], []
        if path.is_dir():
            entries = sorted(path.glob("[!.]*"))
            found = [entry for entry in entries if entry.suffix.lower() in (".csv", ".parquet")]
            skipped = sorted({*entries} - {*found})
        size = sum(file.stat().st_size for file in found)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{key}: cannot read {source}: {getattr(error, 'strerror', error)}. In a problem "
            "file, a relative path starts from that file's folder."
        ) from None
    if skipped:
        listed = textwrap.shorten(", ".join(repr(entry.name) for entry in skipped), width=300)
        log.warn_once(
            f"{key}: skipped {listed} in {path}, where only .csv and .parquet files are read. "
            "To use a text table, rename it to end in .csv. Save a workbook as CSV."
        )
    if not found or not all(file.is_file() for file in found):
        raise InputError(f"{key}: {source} is no CSV or Parquet file, nor a folder of them.")
    limits.require_at_most(f"{key}: bytes in {source}", size, limits.DATA_FILE_BYTES, _FEWER)
    return found


def read_bytes(path: Path, key: str = "task.data") -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{key}: cannot read {path}: {error.strerror}.") from None


def read_columns(path: Path, wanted: Wanted) -> dict[str, Column]:
    """The wanted columns that the file has, by their names."""
    content = read_bytes(path, wanted.key)
    try:
        if content.startswith(b"PAR1"):
            return _read_parquet(content, wanted)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise ValueError("it is a workbook or an archive. Save its table as CSV")
        content = _as_utf8(content)
        rows = max(content.count(b"\n"), content.count(b"\r")) - 1
        limits.require_at_most(f"{wanted.key}: rows", rows, limits.DATA_ROWS, _FEWER)
        stream = io.TextIOWrapper(io.BytesIO(content), "utf-8")
        del content
        return _read_csv(stream, wanted)
    except InputError:
        raise
    except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
        raise InputError(f"{wanted.key}: cannot read {path}: {str(error).rstrip('.')}.") from None


def _read_parquet(content: bytes, wanted: Wanted) -> dict[str, Column]:
    file = pq.ParquetFile(pa.BufferReader(content))
    limits.require_at_most(f"{wanted.key}: rows", file.metadata.num_rows, limits.DATA_ROWS, _FEWER)
    headings, columns = file.schema_arrow.names, {}
    for name, (position, unit) in find_columns(headings, wanted.aliases, wanted.timed).items():
        heading = headings[position]
        stored = file.read([heading])[0].combine_chunks()
        kind = stored.type
        if name == TIME and pa.types.is_temporal(kind):
            stored, unit = stored.view(f"int{kind.bit_width}"), getattr(kind, "unit", "d")
        try:
            # Arrow's own cast of a decimal can miss the nearest double, which hides its rounding.
            source = stored.cast(pa.string()) if pa.types.is_decimal(kind) else stored
            values = source.cast(pa.float64(), safe=name != TIME)
            written = stored if pa.types.is_float32(kind) else values
            columns[name] = Column(heading, unit, values.to_numpy(zero_copy_only=False), written)
        except pa.ArrowException as error:
            if name != TIME or not are_stamps(cells := stored.cast(pa.string())):
                raise ValueError(
                    f"the column {brief(heading)}, of type {kind}, cannot be read as numbers "
                    f"({error}). Store it as plain numbers"
                ) from None
            columns[name] = Column(heading, "s", stamp_seconds(heading, cells), None)
    return columns


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    headings: list[str]
    columns: dict[str, tuple[int, str | None]]  # the position and the unit of those that are read

    def holds_numbers(self, row: list[str]) -> bool:
        places = [at for name, (at, _) in self.columns.items() if name != TIME and at < len(row)]
        texts = [plain(row[at]) for at in places]
        numbers = sum(bool(NUMBER.match(text)) for text in texts)
        return 2 * numbers > sum(text not in BLANKS for text in texts)

    def is_comment(self, row: list[str]) -> bool:
        """Whether a row is a comment, and not data whose # begins a note in an ignored column."""
        if not row[0].startswith(("#", _CODE_FENCE)) or _SPREADSHEET_ERROR.fullmatch(row[0]):
            return False
        return any(at == 0 for at, _ in self.columns.values()) or not self.holds_numbers(row)


def _as_utf8(content: bytes) -> bytes:
    from bs4 import UnicodeDammit  # most runs read no logs

    return str(UnicodeDammit(content or b"\n", user_encodings=_ENCODINGS).unicode_markup).encode()


def _read_csv(stream: TextIO, wanted: Wanted) -> dict[str, Column]:
    with stream:  # its bytes are freed before the cells are converted
        skipped, delimiter, headings = _find_header(stream, wanted)
        layout = _layout_of_rows(stream, delimiter, headings, wanted)
        cells, lines = _cells(stream, layout, headings, skipped)
    units = _take_units(layout, cells, lines)
    titles, columns = {name: layout.headings[at] for name, (at, _) in layout.columns.items()}, {}
    if are_stamps(cells.get(TIME, [])):
        seconds = stamp_seconds(titles[TIME], cells.pop(TIME))
        columns[TIME] = Column(titles[TIME], "s", seconds, None)
    for name, texts in number_texts(cells, lines, layout.delimiter, wanted.blank).items():
        values = texts.cast(pa.float64()).to_numpy(zero_copy_only=False)
        columns[name] = Column(titles[name], units[name], values, texts)
    return columns


def _cells(
    stream: TextIO, layout: _Layout, header: list[str], skipped: int
) -> tuple[dict[str, pa.Array], list[int]]:
    """The texts of each column that is read, and the line of each row."""
    reader = csv.reader(stream, delimiter=layout.delimiter, skipinitialspace=True)
    lines, last, width = list[int](), [""], len(layout.headings)

    def data_rows() -> Iterator[list[str]]:
        for row in reader:
            if not "".join(row).strip() or layout.is_comment(row) or row == header:
                continue
            lines.append(skipped + reader.line_num)
            if "".join(row[width:]).strip():
                raise ValueError(
                    f"line {lines[-1]} has more fields than the header. Put text that holds a "
                    f"{layout.delimiter!r} in quotes. With decimal commas, separate the fields by "
                    "semicolons"
                )
            yield row + [""] * (width - len(row))

    rows, blocks = data_rows(), {name: [pa.array([], pa.string())] for name in layout.columns}
    while block := list(islice(rows, _BLOCK_ROWS)):
        last = block[-1]
        for name, (at, _) in layout.columns.items():
            blocks[name].append(pa.array([row[at] for row in block], pa.string()))
    if _TOTALS.fullmatch(plain(last[0])):
        lines.pop()
    return {it: pa.concat_arrays(blocks.pop(it))[: len(lines)] for it in layout.columns}, lines


def _take_units(
    layout: _Layout, cells: dict[str, pa.Array], lines: list[int]
) -> dict[str, str | None]:
    """Each column's unit. It removes a row of units, and the unit from beside any number."""
    units = {name: unit for name, (_, unit) in layout.columns.items()}
    if lines and all(_UNIT.match(plain(column[0].as_py())) for column in cells.values()):
        line = lines.pop(0)
        for name, column in cells.items():
            cell, cells[name] = column[0].as_py().strip(), column[1:]
            below = without_unit(cell)[1] if cell.startswith(("[", "(")) else cell
            if below and plain(below) not in BLANKS:
                if not same_unit(units[name] or below, below):
                    raise ValueError(
                        f"{name} is in {units[name]!r} by its heading, and in {below!r} by line "
                        f"{line}. Correct one of them"
                    )
                units[name] = below
    for name, unit in units.items():
        if unit:
            cells[name] = rewritten(cells[name], rf"\Q{unit}\E", partial(_before_unit, unit=unit))
    return units


def _before_unit(cell: str, unit: str) -> str:
    number = cell.rstrip().removesuffix(unit)
    return number if NUMBER.match(plain(number)) else cell


def _fields(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True), [])


def _find_header(stream: TextIO, wanted: Wanted) -> tuple[int, str, list[str]]:
    """The line of the header: its number, delimiter and headings."""
    needed = [
        {simplified(alias) for alias, name in wanted.aliases.items() if name in names}
        for names in wanted.telling
    ]
    likeliest: list[str] = []
    for number in range(1, _TITLE_LINES + 1):
        line = stream.readline()
        for delimiter in _DELIMITERS:
            headings = _fields(line, delimiter)
            if delimiter == " ":
                headings = _with_units_attached(headings)
            elif len(headings) > len(likeliest) and not any(map(NUMBER.match, headings)):
                likeliest = headings
            spellings = [*headings, *(without_unit(heading)[0] for heading in headings)]
            if all(names.intersection(map(simplified, spellings)) for names in needed):
                return number, delimiter, headings
    raise ValueError(wanted.no_header(likeliest))


def _with_units_attached(words: list[str]) -> list[str]:
    """The headings of a header that is split at spaces, where "speed [m/s]" is still one."""
    headings: list[str] = []
    for word in words:
        if headings and (word.startswith(("[", "(")) or re.search(r"[\[(][^\])]*$", headings[-1])):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


def _layout_of_rows(stream: TextIO, delimiter: str, header: list[str], wanted: Wanted) -> _Layout:
    """The header's delimiter and headings, unless the first row of numbers fits only others.

    numpy's savetxt writes "# " and then the header as it is given, whatever separates the numbers.
    """
    start, choices = stream.tell(), [header]
    lines = [stream.readline() for _ in range(_TITLE_LINES)]
    stream.seek(start)
    if delimiter == " " and header[0] in _COMMENT_MARKS:
        choices.append(header[1:])
    layouts = [
        _Layout(between, headings, find_columns(headings, wanted.aliases, wanted.timed))
        for between in delimiter + _DELIMITERS
        for headings in choices
    ]
    for line in lines:
        for layout in layouts if not line.startswith(_COMMENT_MARKS) else []:
            row = _fields(line, layout.delimiter)
            if len(row) == len(layout.headings) and layout.holds_numbers(row):
                stamps = [at for at, cell in enumerate(row) if ":" in cell and are_stamps([cell])]
                if wanted.takes_any_stamps and stamps:
                    layout.columns.setdefault(TIME, (stamps[0], None))
                return layout
    return layouts[0]
