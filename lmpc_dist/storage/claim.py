"""One writer for each directory, and a manifest that says what the directory holds."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lmpc_dist.errors import InputError, StorageError
from lmpc_dist.problem.values import brief
from lmpc_dist.storage import files

FORMAT_VERSION = 1
_LOCK = ".lock"
_LITTER = {_LOCK, ".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}
_ELSEWHERE = "Nothing was changed. Choose another --out."


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        newer = manifest["format_version"] > FORMAT_VERSION
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{path.parent} holds no {path.name}. Give a directory that `lmpc {path.stem}` wrote."
        ) from None
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged_manifest(path, error) from error
    if newer:
        raise InputError(
            f"{path} has the newer format {manifest['format_version']}, and this lmpc_dist reads "
            f"formats up to {FORMAT_VERSION}. Nothing was changed. Upgrade lmpc_dist."
        )
    return manifest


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
    if strangers := sorted(names - _LITTER - {manifest.name + files.PARTIAL}):
        raise InputError(
            f"{directory} is no {manifest.stem} directory: it holds unrelated files, such as "
            f"{brief(strangers[0])}. {_ELSEWHERE}"
        )
    return True


def require_same(directory: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Both map dotted keys to values."""

    def shown(settings: Mapping[str, Any], key: str) -> str:
        return brief(settings[key]) if key in settings else "not set"

    differences = [
        f"{key} is {shown(stored, key)} there and {shown(wanted, key)} here"
        for key in sorted({*stored, *wanted})
        if stored.get(key) != wanted.get(key)
    ]
    if differences:
        raise InputError(
            f"{directory} holds a different problem: {'; '.join(differences[:5])}. {_ELSEWHERE}"
        )


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """The system releases the lock when its holder dies, so a dead run blocks nobody."""
    lock = FileLock(directory / _LOCK)
    with files.writing(directory):
        directory.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=1)  # long enough to outlast a look by `is_live`
        except Timeout:
            raise InputError(
                f"{directory} holds a live run: another process is writing to it. Nothing was "
                "changed. Wait for it, follow it with `lmpc status`, or choose another --out."
            ) from None
    try:
        yield
    finally:
        lock.release()


def is_live(directory: Path) -> bool:
    try:
        if (directory / _LOCK).exists():
            with FileLock(directory / _LOCK, timeout=0):
                pass
    except Timeout:
        return True
    except OSError:  # a read-only copy
        pass
    return False
