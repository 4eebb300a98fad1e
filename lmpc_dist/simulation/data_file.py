"""Tables of numbers from Parquet, or from CSV as programs and spreadsheets save it."""

import codecs
import csv
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lmpc_dist import limits, log
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.values import brief
from lmpc_dist.simulation.digits import Digits

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?$"
_BLANKS = ["", "-", "nan", "na", "n/a", "#n/a", "null", "none", "<na>"]
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
_UNIT = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))\s*")
_DELIMITERS = ",;\t| "
_COMMENT_MARKS = ("#", "%")
_TITLE_LINES = 100
_DIGIT_SAMPLE = 2000  # numbers of a column whose digits are counted
_NAMED_FILES = 10
_FEWER = "Keep fewer roll-outs: a few thousand shape the safe set nearly as well."


@dataclass(frozen=True)
class Column:
    values: Array  # blank is NaN
    digits: Digits
    unit: str | None  # from a heading such as "speed [m/s]"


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


def read_columns(path: Path, aliases: Mapping[str, str]) -> dict[str, Column]:
    """The columns whose headings are in `aliases`, under the names given there."""
    aliases = {_simplified(heading): name for heading, name in aliases.items()}
    content = read_bytes(path)
    try:
        if content.startswith(b"PAR1"):
            return _read_parquet(content, aliases)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise ValueError("it is a workbook or an archive. Save its table as CSV")
        return _read_csv(_decode(content), aliases)
    except InputError:
        raise
    except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
        raise InputError(f"task.data: cannot read {path}: {str(error).rstrip('.')}.") from None


def _simplified(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading).casefold()


def _without_unit(heading: str) -> tuple[str, str | None]:
    """A number in brackets, as in x(1), is an index and no unit."""
    match = _UNIT.fullmatch(heading)
    unit = (match[2] or match[3] or "").strip() if match else ""
    return (match[1], unit) if match and unit and not unit.isdigit() else (heading, None)


def _positions(headings: list[str], aliases: Mapping[str, str]) -> dict[str, int]:
    """A heading that fits as it stands goes before one that fits without its brackets."""
    exact = [aliases.get(_simplified(heading)) for heading in headings]
    positions: dict[str, int] = {}
    for position, heading in enumerate(headings):
        bare = aliases.get(_simplified(_without_unit(heading)[0]))
        name = exact[position] or (None if bare in exact else bare)
        if name in positions:
            raise ValueError(f"two columns stand for {name}. Remove or rename one")
        if name is not None:
            positions[name] = position
    return positions


def _column(heading: str, values: pa.Array, written: pa.Array) -> Column:
    """`written` is the same numbers as the file holds them: as text, or in a type of their own."""
    present = written.drop_null()
    sample = present[:: len(present) // _DIGIT_SAMPLE + 1].cast(pa.string())
    numbers = values.to_numpy(zero_copy_only=False)
    return Column(numbers, Digits.of(sample.to_pylist()), _without_unit(heading)[1])


def _read_parquet(content: bytes, aliases: Mapping[str, str]) -> dict[str, Column]:
    file = pq.ParquetFile(pa.BufferReader(content))
    limits.require_at_most("task.data: rows", file.metadata.num_rows, limits.DATA_ROWS, _FEWER)
    headings, columns = file.schema_arrow.names, {}
    for name, position in _positions(headings, aliases).items():
        stored = file.read([headings[position]])[0].combine_chunks()
        try:
            values = stored.cast(pa.float64())
        except pa.ArrowException as error:
            raise ValueError(
                f"the column {brief(headings[position])}, of type {stored.type}, cannot be read as "
                f"numbers ({error}). Store it as plain numbers"
            ) from None
        written = stored if pa.types.is_float32(stored.type) else values
        columns[name] = _column(headings[position], values, written)
    return columns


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
    positions: dict[str, int]

    def cells(self, row: list[str]) -> list[str]:
        """Those in the columns that are read."""
        return [
            row[position] if position < len(row) else "" for position in self.positions.values()
        ]

    def holds_numbers(self, row: list[str]) -> bool:
        texts = [_plain(cell) for cell in self.cells(row)]
        numbers = sum(bool(re.match(_NUMBER, text)) for text in texts)
        return 2 * numbers > sum(text not in _BLANKS for text in texts)

    def is_comment(self, row: list[str]) -> bool:
        """A row that begins with # is data if that is only a note, in a column that is not read."""
        if not row[0].startswith("#") or _SPREADSHEET_ERROR.fullmatch(row[0]):
            return False
        return 0 in self.positions.values() or not self.holds_numbers(row)


def _read_csv(text: str, aliases: Mapping[str, str]) -> dict[str, Column]:
    rows = max(text.count("\n"), text.count("\r")) - 1
    limits.require_at_most("task.data: rows", rows, limits.DATA_ROWS, _FEWER)
    stream = io.StringIO(text, newline=None)
    skipped, header = _find_header(stream, aliases)
    layout = _layout_of_rows(stream, header, aliases)
    cells: dict[str, list[str]] = {name: [] for name in layout.positions}
    lines, reader = [], csv.reader(stream, delimiter=layout.delimiter, skipinitialspace=True)
    for row in reader:
        if not "".join(row).strip() or layout.is_comment(row) or row == header.headings:
            continue
        lines.append(skipped + reader.line_num)
        if "".join(row[len(layout.headings) :]).strip():
            raise ValueError(
                f"line {lines[-1]} has more fields than the header. Put text that holds a "
                f"{layout.delimiter!r} in quotes. With decimal commas, separate the fields by "
                "semicolons"
            )
        for column, cell in zip(cells.values(), layout.cells(row), strict=True):
            column.append(cell)
    columns = {}
    for name, position in layout.positions.items():
        texts = _number_texts(name, cells[name], lines)
        columns[name] = _column(layout.headings[position], texts.cast(pa.float64()), texts)
    return columns


def _fields(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True), [])


def _find_header(stream: io.StringIO, aliases: Mapping[str, str]) -> tuple[int, _Layout]:
    """The first line that names the first state and the first input."""
    for number in range(1, _TITLE_LINES + 1):
        line = stream.readline()
        for delimiter in _DELIMITERS:
            headings = _fields(line, delimiter)
            if delimiter == " ":
                headings = _with_units_attached(headings)
            spellings = [*headings, *(_without_unit(heading)[0] for heading in headings)]
            if {"x1", "u1"} <= {aliases.get(_simplified(spelling)) for spelling in spellings}:
                return number, _Layout(delimiter, headings, _positions(headings, aliases))
    raise ValueError(
        "no line names the columns. Add a header such as rollout,step,x1,x2,u1, or give the file's "
        "headings in system.state_names and system.input_names"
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


def _layout_of_rows(stream: io.StringIO, header: _Layout, aliases: Mapping[str, str]) -> _Layout:
    """The header's own, unless the first row of numbers fits only another.

    numpy's savetxt writes "# " and then the header as it is given, whatever separates the numbers.
    """
    start, choices = stream.tell(), [header.headings]
    lines = [stream.readline() for _ in range(_TITLE_LINES)]
    stream.seek(start)
    if header.delimiter == " " and header.headings[0] in _COMMENT_MARKS:
        choices.append(header.headings[1:])
    layouts = [
        _Layout(delimiter, headings, _positions(headings, aliases))
        for delimiter in header.delimiter + _DELIMITERS
        for headings in choices
    ]
    for line in lines:
        for layout in layouts if not line.startswith(_COMMENT_MARKS) else []:
            row = _fields(line, layout.delimiter)
            if len(row) == len(layout.headings) and layout.holds_numbers(row):
                return layout
    return header


def _plain(cell: str) -> str:
    """A comma is a decimal mark."""
    return cell.strip().lower().replace(",", ".").replace("\N{MINUS SIGN}", "-")


def _number_texts(name: str, cells: list[str], lines: list[int]) -> pa.Array:
    """Null where blank. Grouped digits are refused, or else break the dynamics."""
    texts = pa.array(map(_plain, cells), pa.string(), size=len(cells))
    texts = pc.if_else(pc.is_in(texts, pa.array(_BLANKS)), None, texts)
    valid = pc.fill_null(pc.match_substring_regex(texts, _NUMBER), True)
    invalid = ~valid.to_numpy(zero_copy_only=False)
    if invalid.any():
        row = invalid.argmax()
        raise ValueError(
            f"line {lines[row]} has {brief(cells[row])} for {name}. Write a plain number, without "
            "units or grouped digits"
        )
    return texts
