"""The file that says what a directory holds: run.json or sweep.json."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lmpc_dist.errors import InputError, StorageError
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.values import brief
from lmpc_dist.storage import files
from lmpc_dist.storage.lock import LOCK_FILE
from lmpc_dist.storage.migration import has_checksum

FORMAT_VERSION = 4
_CHECKSUM = "checksum"
_SYSTEM_FILES = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}
_ELSEWHERE = "Nothing was changed. Choose another --out."


def new_manifest(problem: Problem, fingerprints: Mapping[str, str]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "problem": problem.to_dict(),
        "fingerprints": dict(fingerprints),
    }


def read_manifest(path: Path) -> dict[str, Any]:
    """The file as it is stored, checked against its checksum."""
    try:
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        newer = manifest["format_version"] > FORMAT_VERSION
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{path.parent} holds no {path.name}. Give a directory that `lmpc {path.stem}` wrote."
        ) from None
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror}. Allow reading it.") from error
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged_manifest(path, error) from error
    if newer:
        raise InputError(
            f"{path} has the newer format {manifest['format_version']}, and this lmpc_dist reads "
            f"formats up to {FORMAT_VERSION}. Nothing was changed. Upgrade lmpc_dist."
        )
    if has_checksum(manifest) and manifest.get(_CHECKSUM) != _checksum(manifest):
        raise StorageError(
            f"{path} was edited or is damaged: its checksum does not match, so the results beside "
            "it may not be for the problem in it. Undo the edit, or restore it from a copy. To "
            "change a setting, change it in the problem and run with another --out."
        )
    return manifest


def write_manifest(path: Path, manifest: Mapping[str, Any]) -> None:
    """Write what `read_manifest` gave, or a new one. It keeps its format."""
    content = json.loads(files.json_bytes(dict(manifest)))
    if has_checksum(content):
        content[_CHECKSUM] = _checksum(content)
    files.write(path, files.json_bytes(content))


def _checksum(manifest: Mapping[str, Any]) -> str:
    """The digest of the values, so that other line endings or indents do no harm."""
    content = {key: value for key, value in manifest.items() if key != _CHECKSUM}
    return files.digest(json.dumps(content, sort_keys=True).encode())


@contextmanager
def opened_manifest(path: Path) -> Iterator[dict[str, Any]]:
    """Read a manifest for a block that builds problems from it. A refusal then names the file."""
    manifest = read_manifest(path)
    try:
        yield manifest
    except (KeyError, TypeError, AttributeError, InputError) as error:
        if not has_checksum(manifest):
            raise damaged_manifest(path, error) from error
        raise InputError(
            f"{path} is intact, but this lmpc_dist refuses its problem ({error}). Open it with the "
            "lmpc_dist that wrote it."
        ) from error


def damaged_manifest(path: Path, cause: object) -> StorageError:
    return StorageError(
        f"{path} is damaged ({cause}). Restore it from a copy, or run again with another --out. "
        "The CSV and Parquet files beside it still open in pandas."
    )


def is_free(manifest: Path) -> bool:
    """Whether the directory is new or empty. If not, it must hold this manifest."""
    directory = manifest.parent
    with files.writing(directory):
        if manifest.exists():
            return False
        for place in (directory, *directory.parents):
            if place.exists() and not place.is_dir():
                raise InputError(f"{place} is a file, not a directory. {_ELSEWHERE}")
        names = {entry.name for entry in directory.iterdir()} if directory.exists() else set()
    names -= {*_SYSTEM_FILES, manifest.name + files.PARTIAL}
    if unrelated := sorted(name for name in names if not name.startswith(LOCK_FILE)):
        raise InputError(
            f"{directory} is no {manifest.stem} directory: it holds unrelated files, such as "
            f"{brief(unrelated[0])}. {_ELSEWHERE}"
        )
    return True
