"""Tables of numbers from Parquet, or from CSV as programs and spreadsheets save it."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lmpc_dist import limits, log
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.logs.headings import TIME, find_columns, same_unit, simplified, without_unit
from lmpc_dist.plant.logs.numbers import BLANKS, FORMS, Digits, number_texts, plain
from lmpc_dist.problem.values import brief

_NUMBER = re.compile("|".join(FORMS.values()))
_UNIT = re.compile(r"(?![-+.,]*\d)|1/\D")  # how a cell of a row of units may begin
_STAMP = re.compile(r"\d:\d|\d[-/. ]\w+[-/.,]\d|\d\W+[a-z]{3,}\W+\d|[a-z]{3,}\W+\d+\W+\d{4}")
_TOTALS = re.compile(r"(grand )?totals?:?|sum|average|mean")
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
_CODE_FENCE = "```"
_DELIMITERS = ",;\t| "
_COMMENT_MARKS = ("#", "%")
_TITLE_LINES = 100
_DIGIT_SAMPLE = 2000  # numbers of a column whose digits are counted
_NAMED_FILES = 10
_FEWER = "Keep fewer roll-outs: a few thousand shape the safe set nearly as well."


@dataclass(frozen=True)
class Column:
    heading: str
    values: Array  # blank is NaN
    digits: Digits
    unit: str | None  # from a heading such as "speed [m/s]"


@dataclass(frozen=True)
class Clock:
    """A time column. A date such as 01/02/2026 has two readings, and anything else has one."""

    heading: str
    readings: list[Array]  # blank is NaN
    unit: str | None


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
        log.warn_once(_skipped_notice(path, skipped))
    if not found or not all(file.is_file() for file in found):
        raise InputError(f"task.data: {source} is no CSV or Parquet file, nor a folder of them.")
    limits.require_at_most(f"task.data: bytes in {source}", size, limits.DATA_FILE_BYTES, _FEWER)
    return found


def _skipped_notice(folder: Path, skipped: list[Path]) -> str:
    listed = ", ".join(brief(entry.name) for entry in skipped[:_NAMED_FILES])
    if len(skipped) > _NAMED_FILES:
        listed += f" and {len(skipped) - _NAMED_FILES:,} more"
    return (
        f"task.data: skipped {listed} in {folder}, where only .csv and .parquet files are read. To "
        "use a text table, rename it to end in .csv. Save a workbook as CSV."
    )


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"task.data: cannot read {path}: {error.strerror}.") from None


def read_columns(
    path: Path, aliases: Mapping[str, str], timed: bool
) -> tuple[dict[str, Column], Clock | None]:
    """The columns whose headings are in `aliases`, by the names there. If `timed`, any time too."""
    content = read_bytes(path)
    try:
        if content.startswith(b"PAR1"):
            return _read_parquet(content, aliases, timed)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise ValueError("it is a workbook or an archive. Save its table as CSV")
        return _read_csv(_decode(content), aliases, timed)
    except InputError:
        raise
    except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
        raise InputError(f"task.data: cannot read {path}: {str(error).rstrip('.')}.") from None


def _column(heading: str, values: pa.Array, written: pa.Array, unit: str | None) -> Column:
    """`written` is the same numbers as the file holds them: as text, or in a type of their own."""
    present = written.drop_null()
    sample = present[:: len(present) // _DIGIT_SAMPLE + 1].cast(pa.string())
    numbers = values.to_numpy(zero_copy_only=False)
    return Column(heading, numbers, Digits.of(sample.to_pylist()), unit)


def _are_stamps(cells: list[str]) -> bool:
    texts = (text for text in map(plain, cells) if text not in BLANKS)
    return bool(_STAMP.search(first := next(texts, "")) and not _NUMBER.match(first))


def _stamped_clock(heading: str, cells: list[str]) -> Clock:
    """From dates, times of day or durations, in any one form that pandas reads."""
    import pandas as pd  # slow to import, and most logs have no stamps

    texts = pd.Series([None if plain(cell) in BLANKS else cell.strip() for cell in cells])
    texts = texts.str.replace(r"(:\d\d),(?=\d)", r"\1.", regex=True)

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
            f"data row {row + 1} has {brief(cells[row])} for {brief(heading)}. Write every time "
            "like 2026-01-31 09:30:00.5, or as a number"
        )
    return Clock(heading, [times for times in readings if not unread(times)], "s")


def _read_parquet(
    content: bytes, aliases: Mapping[str, str], timed: bool
) -> tuple[dict[str, Column], Clock | None]:
    file = pq.ParquetFile(pa.BufferReader(content))
    limits.require_at_most("task.data: rows", file.metadata.num_rows, limits.DATA_ROWS, _FEWER)
    headings, columns, clock = file.schema_arrow.names, {}, None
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
        except pa.ArrowException as error:
            if name == TIME and _are_stamps(cells := [str(cell) for cell in stored.to_pylist()]):
                clock = _stamped_clock(heading, cells)
                continue
            raise ValueError(
                f"the column {brief(heading)}, of type {kind}, cannot be read as numbers "
                f"({error}). Store it as plain numbers"
            ) from None
        if name == TIME:
            clock = Clock(heading, [values.to_numpy(zero_copy_only=False)], unit)
        else:
            written = stored if pa.types.is_float32(kind) else values
            columns[name] = _column(heading, values, written, unit)
    return columns, clock


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")  # numbers are the same in any code page


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    headings: list[str]
    columns: dict[str, tuple[int, str | None]]  # the position and the unit of those that are read

    def cells(self, row: list[str]) -> dict[str, str]:
        return {name: row[at] if at < len(row) else "" for name, (at, _) in self.columns.items()}

    def holds_numbers(self, row: list[str]) -> bool:
        texts = [plain(cell) for name, cell in self.cells(row).items() if name != TIME]
        numbers = sum(bool(_NUMBER.match(text)) for text in texts)
        return 2 * numbers > sum(text not in BLANKS for text in texts)

    def is_comment(self, row: list[str]) -> bool:
        """A row that begins with # is data if that is only a note, in a column that is not read."""
        if not row[0].startswith(("#", _CODE_FENCE)) or _SPREADSHEET_ERROR.fullmatch(row[0]):
            return False
        return any(at == 0 for at, _ in self.columns.values()) or not self.holds_numbers(row)


def _read_csv(
    text: str, aliases: Mapping[str, str], timed: bool
) -> tuple[dict[str, Column], Clock | None]:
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

    titles, clock = {name: layout.headings[at] for name, (at, _) in layout.columns.items()}, None
    if _are_stamps(cells.get(TIME, [])):
        clock = _stamped_clock(titles[TIME], cells.pop(TIME))
    columns = {
        name: _column(titles[name], texts.cast(pa.float64()), texts, units[name])
        for name, texts in number_texts(cells, lines, layout.delimiter).items()
    }
    if TIME in columns:
        clock = Clock(titles[TIME], [columns.pop(TIME).values], units[TIME])
    return columns, clock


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
    return number if _NUMBER.match(plain(number)) else cell


def _fields(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True), [])


def _find_header(stream: io.StringIO, aliases: Mapping[str, str]) -> tuple[int, str, list[str]]:
    """The first line that names the first state and input: its number, delimiter and headings."""
    state, control = ([it for it in aliases if aliases[it] == name] for name in ("x1", "u1"))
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
    raise ValueError(
        f"no line names the columns of both the first state ({' or '.join(state)}) and the first "
        f"input ({' or '.join(control)}). Add a header such as rollout,step,x1,x2,u1, or give the "
        "file's headings in system.state_names and system.input_names"
    )


def _with_units_attached(words: list[str]) -> list[str]:
    """Between spaces, "speed [m/s]" is still one heading."""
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
    """The header's own, unless the first row of numbers fits only another.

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
