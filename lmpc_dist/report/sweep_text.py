"""Means and spreads over the seeds of a sweep."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from lmpc_dist import tolerances
from lmpc_dist.api.results import Run
from lmpc_dist.api.warnings import run_warnings
from lmpc_dist.learning.method import method_class
from lmpc_dist.storage.sweep_directory import SweepDirectory
from lmpc_dist.text import duration, number

CAPTION = "Each cell's last iteration j, as mean ± standard deviation over seeds:"
SHORT = {"rollouts": "R", "horizon": "N", "stage": "j"}
_FIGURES = {
    "reach": ("reach", 1),
    "cost max": ("cost_max", 1),
    "epsilon %": ("epsilon", 100),
    "gamma %": ("gamma", 100),
}
_WHERE_GIVEN = {"coverage %": ("coverage", 100), "outside W %": ("residuals_outside", 100)}


def progress(directory: SweepDirectory) -> tuple[str, bool]:
    """How many cells are in each state, in words; and whether none is left unfinished."""
    states = directory.states()
    counts = ", ".join(f"{count:,} {state}" for state, count in sorted(states.items()))
    return counts, not states["unfinished"]


def settings(table: pd.DataFrame) -> list[str]:
    """The columns that tell cells apart, other than the seed. Other swept keys have a dot."""
    return ["rollouts", "horizon", *(name for name in table.columns if "." in name)]


def last_iterations(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell: `seconds` and `violations` summed, and `reach` even in an older table.

    Cells of one `stage` are comparable. One that converged stands for every later iteration.
    """
    counts = dict.fromkeys(["iteration", "violations", "validation_violations"], int)
    rows = table[table["iteration"] > 0].astype(counts)
    cells = rows.assign(broken=rows["violations"] + rows["validation_violations"]).groupby("cell")
    converged = rows.reindex(columns=["converged"])["converged"].eq(True)
    from_origin = np.sqrt((rows.filter(regex=r"^start_x\d+$").astype(float) ** 2).sum(axis=1))
    return rows.assign(
        stage=rows["iteration"].mask(converged, rows["iteration"].max()),
        reach=rows.get("reach", from_origin),
        seconds=cells["seconds"].transform("sum"),
        violations=cells["broken"].transform("sum"),
    ).drop_duplicates("cell", keep="last")


def as_text(table: pd.DataFrame) -> list[list[str]]:
    """A header, and a row for each setting."""
    keys = [*settings(table), "stage"]
    shown = _FIGURES | {key: it for key, it in _WHERE_GIVEN.items() if table[it[0]].notna().any()}
    lines = [[*(SHORT.get(key, key) for key in keys), "seeds", *shown, "broken", "time"]]
    for (*values, _), cells in last_iterations(table).groupby(keys, dropna=False):
        figures = [_mean_and_spread(cells[name] * unit) for name, unit in shown.values()]
        ending = [f"{cells['violations'].sum():,}", duration(cells["seconds"].mean())]
        iterations = value_range(cells["iteration"], str)
        lines.append([*map(str, values), iterations, str(len(cells)), *figures, *ending])
    return lines


def value_range(values: pd.Series, show: Callable[[float], str]) -> str:
    low, high = show(values.min()), show(values.max())
    return low if low == high else f"{low} to {high}"


def _mean_and_spread(values: pd.Series) -> str:
    mean, deviation = values.mean(), values.std()
    varies = deviation > tolerances.SOLVER * abs(mean)
    return f"{number(mean, 3)} ± {number(deviation, 2)}" if varies else number(mean, 3)


def warnings(directory: SweepDirectory, table: pd.DataFrame) -> list[str]:
    """Each failed cell with its cause, and the other cells' troubles added up."""
    failed, rows = table[table["error"].notna()], table[table["iteration"].notna()]
    found = [f"{row.cell} failed: {row.error}" for row in failed.itertuples()]
    found += run_warnings(rows.assign(stalled=False), method_class(directory.problem).wording)
    if contested := _contested(directory, rows):
        found.append(
            f"Evidence stands against {len(contested)} cell(s). To read it, run `lmpc status` on "
            f"one, such as {contested[0]}."
        )
    last = last_iterations(table)
    if stalled := last["cell"][last["stalled"].astype(bool)].tolist():
        found.append(
            f"Exploration stalled in {len(stalled)} cell(s), such as {stalled[0]}: a longer "
            "horizon would take it further."
        )
    return found


def _contested(directory: SweepDirectory, rows: pd.DataFrame) -> list[str]:
    """The cells whose claims have evidence against them. Only these few columns can show any."""
    may_be = rows[["left_W", "withdrawn", "violations", "dropped_vertices"]].any(axis=1)
    cells = rows["cell"][may_be | rows["room_used"].notna()].unique()
    return [cell for cell in cells if Run(directory.path / cell).claim().against]
