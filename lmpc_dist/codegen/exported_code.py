"""An export as it now stands in the user's folder, and the iteration of a run that it is of."""

import os
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

from lmpc_dist.codegen.source import MARK
from lmpc_dist.errors import InputError
from lmpc_dist.storage import files
from lmpc_dist.storage.directory import RunDirectory

_ID_LENGTH = 16
_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_COMMENT = re.compile(rb"/\*.*?\*/", re.DOTALL)
_INCLUDE = re.compile(rb'^\s*#\s*include\s*"([\w.-]+)"', re.MULTILINE)  # of a file beside it


@dataclass(frozen=True, kw_only=True)
class ExportedCode:
    """The files' contents, so that any machine can compile them."""

    header: Path
    files: dict[str, bytes]  # by name: the header, the code, and those beside it that they include
    iteration: int

    @classmethod
    def read(cls, given: Path, run: RunDirectory, iteration: int | None) -> "ExportedCode":
        """The export in a folder, or that of a header. It must be of this run and any iteration."""
        try:
            header = _header(given, run)
            if not (code := header.with_suffix(".c")).is_file():
                raise InputError(f"code: {code} is missing. {_export_again(run, header)}")
            texts = _with_includes(header.parent, [header.name, code.name])
        except OSError as error:
            raise InputError(
                f"code: cannot read {error.filename}: {error.strerror}. Allow reading it."
            ) from None
        found = _iteration_of(header, texts[header.name], run)
        if iteration is not None and iteration != found:
            raise InputError(
                f"code: {header} is the controller of iteration {found}, not of iteration "
                f"{iteration}. Leave --iteration out, or export with --iteration {iteration}."
            )
        return cls(header=header, files=texts, iteration=found)

    @property
    def prefix(self) -> str:
        return self.header.stem

    @property
    def statements(self) -> bytes:
        """The text without its comments and layout, which differ between exports of the same C."""
        return b" ".join(_COMMENT.sub(b" ", b"\n".join(self.files.values())).split())


def controller_id(directory: RunDirectory, iteration: int) -> str:
    """A short digest of what an iteration's controller is made from.

    That is the problem, the goal set, and the tables of the iteration before it, with any learned
    W. A run's first controller has its own tables instead. All are taken as they are stored, so the
    id stays the same when the run is copied, validated or extended, or lmpc_dist is upgraded.
    """
    manifest = directory.manifest
    learning = {**manifest["problem"]["learning"], "iterations": None}  # extending raises it
    source = directory.iteration(max(iteration - 1, directory.iterations[0]))
    parts = {
        "iteration": iteration,
        "problem": {**manifest["problem"], "learning": learning},
        "fingerprints": manifest["fingerprints"],
        "goal": manifest["goal"],
        "tables": source.table_digests(),
    }
    return files.digest(files.json_bytes(parts))[:_ID_LENGTH]


def _header(given: Path, run: RunDirectory) -> Path:
    """The header of the one export that the user's path names."""
    if given.is_file():
        header = given.with_suffix(".h")
        if header.is_file() and _is_exported(header):
            return header
        raise InputError(
            f"code: {given} is no header that `lmpc export` wrote. Give the folder of an export, "
            "or its header under the name that the export gave it."
        )
    paths = sorted(given.iterdir()) if given.exists() else []
    headers = [path for path in paths if path.suffix == ".h" and _is_exported(path)]
    if not headers:
        fault = "holds no exported C" if given.exists() else "does not exist"
        raise InputError(
            f"code: {given} {fault}. Give the folder that `lmpc export` wrote, or write one: "
            f"{_export_command(run, given)}"
        )
    if len(headers) > 1:
        raise InputError(
            f"code: {given} holds several exports: {', '.join(path.name for path in headers)}. "
            f"Name one by its header, as in --code {_argument(headers[0])}"
        )
    return headers[0]


def _is_exported(header: Path) -> bool:
    """Whether an export wrote it. Its first comment may have been replaced since."""
    if not (_NAME.fullmatch(header.stem) and header.is_file()):
        return False
    text = header.read_bytes()
    is_named_so = f"{header.stem.upper()}_INPUTS".encode() in text
    return is_named_so and (MARK.encode() in text or _stated_id(header, text) is not None)


def _stated_id(header: Path, text: bytes) -> str | None:
    found = re.search(rf'#\s*define\s+{header.stem.upper()}_RUN\s+"(\w*)"'.encode(), text)
    return found[1].decode() if found else None


def _with_includes(folder: Path, names: list[str]) -> dict[str, bytes]:
    """These files, and those in the same folder that they include."""
    found: dict[str, bytes] = {}
    for name in names:  # which grow
        if name not in found:
            found[name] = (folder / name).read_bytes()
            included = map(bytes.decode, _INCLUDE.findall(found[name]))
            names += [other for other in included if (folder / other).is_file()]
    return found


def _iteration_of(header: Path, text: bytes, run: RunDirectory) -> int:
    prefix, stated = header.stem, _stated_id(header, text)
    if stated is None or f"{prefix}_step".encode() not in text:
        raise InputError(
            f"code: {header} lacks {prefix}_step or {prefix.upper()}_RUN, as C from an earlier "
            f"release does. {_export_again(run, header)}"
        )
    for iteration in (*run.iterations, run.last + 1):
        if controller_id(run, iteration) == stated:
            return iteration
    raise InputError(
        f"code: {header} was exported from another run: no controller of {run.path} has the id "
        f"{stated}. Give the run that it came from, or export this one into another folder and "
        "give that."
    )


def _export_again(run: RunDirectory, header: Path) -> str:
    """The remedy, with the options that the header was written under."""
    options = [] if header.stem == "lmpc" else ["--prefix", header.stem]
    options += ["--float32"] if b"in single precision." in header.read_bytes() else []
    command = _export_command(run, header.parent, *options)
    return f"Export it again, which replaces any edits: {command}"


def _export_command(run: RunDirectory, out: Path, *options: str) -> str:
    return " ".join(["lmpc export", _argument(run.path), "--out", _argument(out), *options])


def _argument(path: Path) -> str:
    """The path as one word for a shell, which no command takes for an option."""
    text = os.fspath(path)
    return shlex.quote(f"./{text}" if text.startswith("-") else text)
