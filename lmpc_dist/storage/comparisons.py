"""Comparisons made after a run. Each iteration has its latest, which holds timings."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from lmpc_dist.errors import StorageError
from lmpc_dist.storage import files

_FOLDER = "comparisons"


def store(run: Path, rows: Sequence[Mapping[str, Any]]) -> Path:
    path = run / _FOLDER / f"{rows[0]['iteration']:04}.json"
    with files.writing(path):
        path.parent.mkdir(exist_ok=True)
    files.write(path, files.json_bytes([dict(row) for row in rows]))
    return path


def read_all(run: Path) -> pd.DataFrame:
    rows = []
    for path in sorted(run.glob(f"{_FOLDER}/*.json")):
        try:
            rows += [files.restored(row) for row in json.loads(path.read_bytes())]
        except (ValueError, TypeError, AttributeError) as error:
            raise StorageError(f"{path} is damaged. Delete it and compare again.") from error
    return pd.DataFrame(rows)
