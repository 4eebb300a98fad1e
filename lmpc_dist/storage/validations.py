"""Validations made after a run. They lie beside its iterations, which they never change."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lmpc_dist.errors import StorageError
from lmpc_dist.storage import files

_FOLDER = "validations"


def store(run: Path, row: Mapping[str, Any]) -> Path:
    """Named by its content, so the same validation made twice is not counted twice."""
    content = files.json_bytes(dict(row))
    path = run / _FOLDER / f"{row['iteration']:04}-{files.digest(content)[:12]}.json"
    with files.writing(path):
        path.parent.mkdir(exist_ok=True)
    files.write(path, content)
    return path


def any_left_W(run: Path) -> bool:
    """Whether a simulator's residuals left W in one of them, though its w stayed within the set."""
    try:
        return any(row.get("validation_outside_W") and not row["beyond_W"] for row in _rows(run))
    except StorageError:  # which reading them reports
        return False


def read_all(run: Path) -> pd.DataFrame:
    return pd.DataFrame(_rows(run))


def _rows(run: Path) -> list[dict[str, Any]]:
    rows = []
    for path in sorted(run.glob(f"{_FOLDER}/*.json")):
        content = path.read_bytes()
        if not path.stem.endswith(files.digest(content)[:12]):
            raise StorageError(f"{path} is damaged. Delete it and validate again.")
        rows.append(files.row_from_json(content))
    return rows
