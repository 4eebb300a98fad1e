"""A sweep as text: its progress, means and spreads over its seeds, and its warnings."""

import math
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import pandas as pd

from lmpc_dist import tolerances
from lmpc_dist.api.bases import searches
from lmpc_dist.api.warnings import UNUSED_HORIZON, run_warnings
from lmpc_dist.claim.claim import objections
from lmpc_dist.errors import LmpcError
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.evidence import BROKEN, PASSED
from lmpc_dist.storage.summary import OPTIONAL_RISKS, Row
from lmpc_dist.storage.sweep_directory import RISK, SweepDirectory
from lmpc_dist.text import duration, number

_CAPTION = "Each cell's last iteration j, as mean ± standard deviation over seeds"
_OF_MARGINS = (
    "Room is the most that sampled margins take of a limit, and bound is the risk that they "
    "promise. Passed and broke are the shares of validation roll-outs that passed a margin and "
    "that broke a limit, with a range that covers each seed's 95% interval"
)
SHORT = {"rollouts": "R", "horizon": "N", "stage": "j", RISK: "risk"}
_HEADINGS = {
    "variables": "variables",
    "reach": "reach",
    "cost_max": "cost max",
    "epsilon": "epsilon %",
    "gamma": "gamma %",
    "coverage": "coverage %",
    "residuals_outside": "outside W %",
}
_OPTIONAL = ("variables", "reach", *OPTIONAL_RISKS)
# With sampled margins, these take the place of the others.
_MARGIN_HEADINGS = {
    "variables": "variables",
    "reach": "reach",
    "coverage": "coverage %",
    "room_used": "room %",
    "cost_mean": "cost mean",
    "risk_bound": "bound %",
}


def shown_table(directory: SweepDirectory) -> pd.DataFrame:
    """The sweep's table, with no reach for a cell that has no start."""
    table = directory.table()
    with_starts = [cell.path.name for cell in directory.cells if cell.problem.task.start_keys]
    return table.assign(reach=table["reach"].where(table["cell"].isin(with_starts)))


def progress(directory: SweepDirectory) -> tuple[str, bool]:
    """How many cells are in each state, in words; and whether none is left unfinished."""
    states = Counter(cell.state for cell in directory.cells)
    counts = ", ".join(f"{count:,} {state}" for state, count in sorted(states.items()))
    return counts, not states["unfinished"]


def settings(table: pd.DataFrame) -> list[str]:
    """The columns that tell cells apart, other than the seed. Other swept keys keep their dot."""
    horizon = [] if table["cell"].str.contains("-Nauto-").all() else ["horizon"]
    others = [name for name in table.columns if "." in name]
    if RISK in others and has_sampled_margins(table) and table[RISK].isna().all():
        others.remove(RISK)
    return ["rollouts", *horizon, *others]


def has_sampled_margins(table: pd.DataFrame) -> bool:
    return "margins" in table and bool(table["margins"].notna().any())


def rollouts_follow_risk(rows: pd.DataFrame) -> bool:
    """Whether R differs between these cells only because each risk has chosen its own."""
    if not (RISK in rows and has_sampled_margins(rows)):
        return False
    counts = rows.groupby(RISK, dropna=False)["rollouts"].nunique()
    return len(counts) > 1 and bool((counts == 1).all())


def shares_of_time(table: pd.DataFrame) -> list[str]:
    """The columns that measure a share of the time."""
    return [name for name in table.columns if re.fullmatch(r"share_of_time\d+", name)]


def caption(table: pd.DataFrame) -> str:
    if not has_sampled_margins(table):
        return f"{_CAPTION}:"
    outside = ". Outside is the share of the time, for each entry of constraints.share_of_time"
    return f"{_CAPTION}. {_OF_MARGINS}{outside if shares_of_time(table) else ''}:"


def last_iterations(table: pd.DataFrame) -> pd.DataFrame:
    """Each cell's last row, with `seconds` and `violations` summed over its iterations.

    Cells of one `stage` are comparable. One that converged stands for every later iteration.
    """
    counts = dict.fromkeys(["iteration", "rollouts", "violations", "validation_violations"], int)
    rows = table[table["iteration"] > 0].astype(counts)
    cells = rows.assign(broken=rows["violations"] + rows["validation_violations"]).groupby("cell")
    return rows.assign(
        stage=rows["iteration"].mask(rows["converged"].eq(True), rows["iteration"].max()),
        seconds=cells["seconds"].transform("sum"),
        violations=cells["broken"].transform("sum"),
    ).drop_duplicates("cell", keep="last")


def as_text(table: pd.DataFrame) -> list[list[str]]:
    """A header, and a row for each setting."""
    keys = [*settings(table), "stage"]
    shown = {k: h for k, h in _HEADINGS.items() if k not in _OPTIONAL or table[k].notna().any()}
    measured = {}
    if has_sampled_margins(table):
        shown = {key: name for key, name in _MARGIN_HEADINGS.items() if table[key].notna().any()}
        measured = {PASSED: "passed %", BROKEN: "broke %"}
        measured |= {key: f"outside {j} %" for j, key in enumerate(shares_of_time(table), 1)}
    headings = [*shown.values(), *measured.values()]
    lines = [[*(SHORT.get(key, key) for key in keys), "seeds", *headings, "broken", "time"]]
    for (*values, _), cells in last_iterations(table).groupby(keys, dropna=False):
        figures = [
            _mean_and_spread(in_unit(cells[key], heading), 5 if key == "cost_mean" else 3)
            for key, heading in shown.items()
        ]
        figures += [_mean_and_range(cells, key) for key in measured]
        ending = [f"{cells['violations'].sum():,}", duration(cells["seconds"].mean())]
        iterations = value_range(cells["iteration"], str)
        lines.append([*map(_setting, values), iterations, str(len(cells)), *figures, *ending])
    return lines


def in_unit(values: pd.Series, label: str) -> pd.Series:
    """The values as their label has them: shares as percentages."""
    return values.astype(float) * (100 if "%" in label else 1)


def value_range(values: pd.Series, show: Callable[[float], str]) -> str:
    low, high = show(values.min()), show(values.max())
    return low if low == high else f"{low} to {high}"


def _setting(value: object) -> str:
    return "-" if isinstance(value, float) and math.isnan(value) else str(value)


def _mean_and_range(cells: pd.DataFrame, key: str) -> str:
    """A share as a percentage, with the range of the cells' intervals."""
    found = cells[key].mean(), cells[f"{key}_low"].min(), cells[f"{key}_high"].max()
    mean, low, high = (number(100 * share, 3) for share in found)
    return f"{mean} ({low} to {high})" if cells[key].notna().any() else "-"


def _mean_and_spread(values: pd.Series, digits: int) -> str:
    mean, deviation = values.mean(), values.std()
    varies = deviation > tolerances.SOLVER * abs(mean)
    return f"{number(mean, digits)} ± {number(deviation, 2)}" if varies else number(mean, digits)


def warnings(directory: SweepDirectory, table: pd.DataFrame) -> list[str]:
    """Each failed cell with its cause, and the other cells' troubles added up."""
    failed, finished = table[table["error"].notna()], table[table["iteration"].notna()]
    found = [f"{row.cell} failed: {row.error}" for row in failed.itertuples()]
    rows = [Row(row) for row in finished.assign(stalled=False).to_dict("records")]
    problems = [cell.problem for cell in directory.cells]
    found += run_warnings(rows, problems[0])
    if any(searches(problem) and problem.learning.horizon for problem in problems):
        found.append(UNUSED_HORIZON)
    if doubted := [cell for cell in finished["cell"].unique() if _has_objections(directory, cell)]:
        found.append(
            f"Evidence stands against {len(doubted)} cell(s). To read it, run `lmpc status` on "
            f"one, such as {doubted[0]}."
        )
    last = last_iterations(table)
    if stalled := last["cell"][last["stalled"].astype(bool)].tolist():
        found.append(
            f"Exploration stalled in {len(stalled)} cell(s), such as {stalled[0]}: a longer "
            "horizon would take it further."
        )
    return found


def _has_objections(directory: SweepDirectory, cell: str) -> bool:
    """Whether any evidence stands against the cell's last controller."""
    with suppress(LmpcError):  # a cell that cannot be opened fails when the sweep is run again
        run = RunDirectory.open(directory.path / cell)
        return any(objections(run, run.evidence(), StoredRun(run).controller_number(None)))
    return False
