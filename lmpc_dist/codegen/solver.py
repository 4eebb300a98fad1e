"""What the C templates need from each kind of controller that can be exported."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lmpc_dist.geometry.arrays import Array

Arrays: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True, kw_only=True)
class ExportedSolver:
    kind: str  # names its template
    title: str
    tables: Arrays  # by their names in that template
    sizes: dict[str, int]  # that it names besides
    most_iterations: int
    workspace_bytes: int
    largest_state: float = np.inf  # beyond these it is unsolved, though Python's goes on
    largest_input: float = np.inf


def set_rows(H: Array, h: Array) -> Array:
    """H z <= h as rows (a, b). C has no empty arrays, so a set with no rows gets 0 <= 0."""
    return np.column_stack([H, h]) if len(h) else np.zeros((1, H.shape[1] + 1))
