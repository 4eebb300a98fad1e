"""Tables of numbers from Parquet, or from CSV as programs and spreadsheets save it."""

import csv
import io
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from lmpc_dist import limits, log
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.logs.notation import (
    BLANKS,
    NUMBER,
    TIME,
    find_columns,
    number_texts,
    plain,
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
_FIRST_SIGNAL = "x1", "y1", "sensor1"  # a state, or a reading by its place or by its name
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]  # in turn, unless a byte-order mark names one
_FEWER = "Keep fewer roll-outs: a few thousand shape the safe set nearly as well."


@dataclass(frozen=True)
class Column:
    heading: str
    unit: str | None  # from a heading such as "speed [m/s]"
    values: Array  # blank is NaN. Dates such as 01/02/2026 have a row for each way to read them
    written: pa.Array  # the values as the file holds them: as text, or in a type of their own


def data_files(source: str) -> list[Path]:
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
            f"task.data: cannot read {source}: {getattr(error, 'strerror', error)}. A relative "
            "path starts from the problem file's folder."
        ) from None
    if skipped:
        listed = textwrap.shorten(", ".join(repr(entry.name) for entry in skipped), width=300)
        log.warn_once(
            f"task.data: skipped {listed} in {path}, where only .csv and .parquet files are read. "
            "To use a text table, rename it to end in .csv. Save a workbook as CSV."
        )
    if not found or not all(file.is_file() for file in found):
        raise InputError(f"task.data: {source} is no CSV or Parquet file, nor a folder of them.")
    limits.require_at_most(f"task.data: bytes in {source}", size, limits.DATA_FILE_BYTES, _FEWER)
    return found


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"task.data: cannot read {path}: {error.strerror}.") from None


def read_columns(path: Path, aliases: Mapping[str, str], timed: bool) -> dict[str, Column]:
    """The columns whose headings are in `aliases`, by the names there. If `timed`, any time too."""
    content = read_bytes(path)
    try:
        if content.startswith(b"PAR1"):
            return _read_parquet(content, aliases, timed)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise ValueError("it is a workbook or an archive. Save its table as CSV")
        return _read_csv(content, aliases, timed)
    except InputError:
        raise
    except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
        raise InputError(f"task.data: cannot read {path}: {str(error).rstrip('.')}.") from None


def _read_parquet(content: bytes, aliases: Mapping[str, str], timed: bool) -> dict[str, Column]:
    file = pq.ParquetFile(pa.BufferReader(content))
    limits.require_at_most("task.data: rows", file.metadata.num_rows, limits.DATA_ROWS, _FEWER)
    headings, columns = file.schema_arrow.names, {}
    for name, (position, unit) in find_columns(headings, aliases, timed).items():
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
            if name != TIME or not are_stamps(cells := [str(it) for it in stored.to_pylist()]):
                raise ValueError(
                    f"the column {brief(heading)}, of type {kind}, cannot be read as numbers "
                    f"({error}). Store it as plain numbers"
                ) from None
            columns[name] = Column(heading, "s", stamp_seconds(heading, cells), stored)
    return columns


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    headings: list[str]
    columns: dict[str, tuple[int, str | None]]  # the position and the unit of those that are read

    def cells(self, row: list[str]) -> dict[str, str]:
        return {name: row[at] if at < len(row) else "" for name, (at, _) in self.columns.items()}

    def holds_numbers(self, row: list[str]) -> bool:
        texts = [plain(cell) for name, cell in self.cells(row).items() if name != TIME]
        numbers = sum(bool(NUMBER.match(text)) for text in texts)
        return 2 * numbers > sum(text not in BLANKS for text in texts)

    def is_comment(self, row: list[str]) -> bool:
        """Whether a row is a comment, and not data whose # begins a note in an ignored column."""
        if not row[0].startswith(("#", _CODE_FENCE)) or _SPREADSHEET_ERROR.fullmatch(row[0]):
            return False
        return any(at == 0 for at, _ in self.columns.values()) or not self.holds_numbers(row)


def _read_csv(content: bytes, aliases: Mapping[str, str], timed: bool) -> dict[str, Column]:
    from bs4 import UnicodeDammit  # most runs read no logs

    text = str(UnicodeDammit(content or b"\n", user_encodings=_ENCODINGS).unicode_markup)
    rows = max(text.count("\n"), text.count("\r")) - 1
    limits.require_at_most("task.data: rows", rows, limits.DATA_ROWS, _FEWER)
    stream = io.StringIO(text, newline=None)
    skipped, delimiter, headings = _find_header(stream, aliases)
    layout = _layout_of_rows(stream, delimiter, headings, aliases, timed)
    cells: dict[str, list[str]] = {name: [] for name in layout.columns}
    lines, reader = [], csv.reader(stream, delimiter=layout.delimiter, skipinitialspace=True)
    last = [""]
    for row in reader:
        if not "".join(row).strip() or layout.is_comment(row) or row == headings:
            continue
        lines.append(skipped + reader.line_num)
        if "".join(row[len(layout.headings) :]).strip():
            raise ValueError(
                f"line {lines[-1]} has more fields than the header. Put text that holds a "
                f"{layout.delimiter!r} in quotes. With decimal commas, separate the fields by "
                "semicolons"
            )
        for name, cell in layout.cells(last := row).items():
            cells[name].append(cell)
    if _TOTALS.fullmatch(plain(last[0])):
        lines, cells = lines[:-1], {name: column[:-1] for name, column in cells.items()}
    units = _take_units(layout, cells, lines)

    titles, columns = {name: layout.headings[at] for name, (at, _) in layout.columns.items()}, {}
    if are_stamps(cells.get(TIME, [])):
        seconds = stamp_seconds(titles[TIME], cells.pop(TIME))
        columns[TIME] = Column(titles[TIME], "s", seconds, None)
    for name, texts in number_texts(cells, lines, layout.delimiter).items():
        values = texts.cast(pa.float64()).to_numpy(zero_copy_only=False)
        columns[name] = Column(titles[name], units[name], values, texts)
    return columns


def _take_units(
    layout: _Layout, cells: dict[str, list[str]], lines: list[int]
) -> dict[str, str | None]:
    """Each column's unit. It removes a row of units, and the unit from beside any number."""
    units = {name: unit for name, (_, unit) in layout.columns.items()}
    if lines and all(_UNIT.match(plain(column[0])) for column in cells.values()):
        line = lines.pop(0)
        for name, column in cells.items():
            cell = column.pop(0).strip()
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
            cells[name] = [
                _before_unit(cell, unit) if unit in cell else cell for cell in cells[name]
            ]
    return units


def _before_unit(cell: str, unit: str) -> str:
    number = cell.rstrip().removesuffix(unit)
    return number if NUMBER.match(plain(number)) else cell


def _fields(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True), [])


def _find_header(stream: io.StringIO, aliases: Mapping[str, str]) -> tuple[int, str, list[str]]:
    """The first line that names the first signal and input: its number, delimiter and headings."""
    kind = "state" if "x1" in aliases.values() else "sensor"
    state, control = (
        [it for it in aliases if aliases[it] in names] for names in (_FIRST_SIGNAL, ["u1"])
    )
    needed = [set(map(simplified, names)) for names in (state, control)]
    for number in range(1, _TITLE_LINES + 1):
        line = stream.readline()
        for delimiter in _DELIMITERS:
            headings = _fields(line, delimiter)
            if delimiter == " ":
                headings = _with_units_attached(headings)
            spellings = [*headings, *(without_unit(heading)[0] for heading in headings)]
            if all(names.intersection(map(simplified, spellings)) for names in needed):
                return number, delimiter, headings
    example, key = ("x1,x2", "state") if kind == "state" else ("y1", "output")
    raise ValueError(
        f"no line names the columns of both the first {kind} ({' or '.join(state)}) and the first "
        f"input ({' or '.join(control)}). Add a header such as rollout,step,{example},u1, or give "
        f"the file's headings in system.{key}_names and system.input_names"
    )


def _with_units_attached(words: list[str]) -> list[str]:
    """The headings of a header that is split at spaces, where "speed [m/s]" is still one."""
    headings: list[str] = []
    for word in words:
        if headings and (word.startswith(("[", "(")) or re.search(r"[\[(][^\])]*$", headings[-1])):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


def _layout_of_rows(
    stream: io.StringIO, delimiter: str, header: list[str], aliases: Mapping[str, str], timed: bool
) -> _Layout:
    """The header's delimiter and headings, unless the first row of numbers fits only others.

    numpy's savetxt writes "# " and then the header as it is given, whatever separates the numbers.
    """
    start, choices = stream.tell(), [header]
    lines = [stream.readline() for _ in range(_TITLE_LINES)]
    stream.seek(start)
    if delimiter == " " and header[0] in _COMMENT_MARKS:
        choices.append(header[1:])
    layouts = [
        _Layout(between, headings, find_columns(headings, aliases, timed))
        for between in delimiter + _DELIMITERS
        for headings in choices
    ]
    for line in lines:
        for layout in layouts if not line.startswith(_COMMENT_MARKS) else []:
            row = _fields(line, layout.delimiter)
            if len(row) == len(layout.headings) and layout.holds_numbers(row):
                return layout
    return layouts[0]
