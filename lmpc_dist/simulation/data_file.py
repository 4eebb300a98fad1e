"""Tables of numbers from Parquet, or from CSV as programs and spreadsheets save it."""

import codecs
import csv
import io
import re
from collections.abc import Mapping
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lmpc_dist import limits
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.problem.values import brief

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_BLANKS = ["", "-", "nan", "na", "n/a", "#n/a", "null", "none", "<na>"]
_TITLE_LINES = 100
_FEWER = "Keep fewer roll-outs: a few thousand shape the safe set nearly as well."


def data_files(source: str) -> list[Path]:
    """The file itself, or the CSV and Parquet files of a folder."""
    path = Path(source)
    try:
        found = [path]
        if path.is_dir():
            found = sorted(
                p for p in path.glob("[!.]*") if p.suffix.lower() in (".csv", ".parquet")
            )
        size = sum(file.stat().st_size for file in found)
    except (OSError, ValueError) as error:
        raise InputError(
            f"task.data: cannot read {source}: {getattr(error, 'strerror', error)}. A relative "
            "path starts from the problem file's folder."
        ) from None
    if not found or not all(file.is_file() for file in found):
        raise InputError(f"task.data: {source} is no CSV or Parquet file, nor a folder of them.")
    limits.require_at_most(f"task.data: bytes in {source}", size, limits.DATA_FILE_BYTES, _FEWER)
    return found


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"task.data: cannot read {path}: {error.strerror}.") from None


def read_columns(path: Path, aliases: Mapping[str, str]) -> dict[str, Array]:
    """The columns whose headings are in `aliases`, under the names given there. Blank is NaN."""
    aliases = {_simplified(heading): name for heading, name in aliases.items()}
    try:
        content = path.read_bytes()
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


def _positions(headings: list[str], aliases: Mapping[str, str]) -> dict[str, int]:
    positions: dict[str, int] = {}
    for position, heading in enumerate(headings):
        if (name := aliases.get(_simplified(heading))) is not None:
            if name in positions:
                raise ValueError(f"two columns stand for {name}. Remove or rename one")
            positions[name] = position
    return positions


def _read_parquet(content: bytes, aliases: Mapping[str, str]) -> dict[str, Array]:
    file = pq.ParquetFile(pa.BufferReader(content))
    limits.require_at_most("task.data: rows", file.metadata.num_rows, limits.DATA_ROWS, _FEWER)
    headings = file.schema_arrow.names
    return {
        name: file.read([headings[position]])[0].cast(pa.float64()).to_numpy()
        for name, position in _positions(headings, aliases).items()
    }


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")  # numbers are the same in any code page


def _read_csv(text: str, aliases: Mapping[str, str]) -> dict[str, Array]:
    rows = max(text.count("\n"), text.count("\r")) - 1
    limits.require_at_most("task.data: rows", rows, limits.DATA_ROWS, _FEWER)
    stream = io.StringIO(text, newline=None)
    skipped, delimiter, headings = _find_header(stream, aliases)
    positions = _positions(headings, aliases)
    cells: dict[str, list[str]] = {name: [] for name in positions}
    lines, reader = [], csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if not "".join(row).strip() or row[0].startswith("#") or row == headings:
            continue
        lines.append(skipped + reader.line_num)
        if "".join(row[len(headings) :]).strip():
            raise ValueError(
                f"line {lines[-1]} has more fields than the header. With decimal commas, separate "
                "the fields by semicolons"
            )
        for name, position in positions.items():
            cells[name].append(row[position] if position < len(row) else "")
    return {name: _numbers(name, column, lines) for name, column in cells.items()}


def _find_header(stream: io.StringIO, aliases: Mapping[str, str]) -> tuple[int, str, list[str]]:
    """The first line that names two columns, among them the first state; it sets the delimiter."""
    for number in range(1, _TITLE_LINES + 1):
        line = stream.readline()
        for delimiter in ",;\t| ":
            headings = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            named = {aliases.get(_simplified(heading)) for heading in headings}
            if {"x1", "u1"} <= named:
                return number, delimiter, headings
    raise ValueError("no line names the columns. Add a header such as rollout,step,x1,x2,u1")


def _numbers(name: str, cells: list[str], lines: list[int]) -> Array:
    """A comma is a decimal mark. Grouped digits are refused, or else break the dynamics."""
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(pa.array(cells, pa.string())))
    texts = pc.replace_substring(pc.replace_substring(texts, ",", "."), "\N{MINUS SIGN}", "-")
    texts = pc.if_else(pc.is_in(texts, pa.array(_BLANKS)), None, texts)
    valid = pc.fill_null(pc.match_substring_regex(texts, _NUMBER), True)
    invalid = ~valid.to_numpy(zero_copy_only=False)
    if invalid.any():
        row = invalid.argmax()
        raise ValueError(
            f"line {lines[row]} has {brief(cells[row])} for {name}. Write a plain number, without "
            "units or grouped digits"
        )
    numbers: Array = texts.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return numbers
