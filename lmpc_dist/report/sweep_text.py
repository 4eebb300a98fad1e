"""A sweep as text: its progress, means and spreads over its seeds, and its warnings."""

import math
import re
from collections import Counter
from contextlib import suppress

import pandas as pd

from lmpc_dist import tolerances
from lmpc_dist.api.bases import searches
from lmpc_dist.api.warnings import UNUSED_HORIZON, run_warnings
from lmpc_dist.claim.claim import objections
from lmpc_dist.errors import LmpcError
from lmpc_dist.report import tables
from lmpc_dist.runtime.stored_run import StoredRun
from lmpc_dist.storage.directory import RunDirectory
from lmpc_dist.storage.evidence import BROKEN, PASSED
from lmpc_dist.storage.summary import Row
from lmpc_dist.storage.sweep_directory import RISK, SweepDirectory
from lmpc_dist.text import duration, number

_CAPTION = "Each cell's last iteration j, as mean ± standard deviation over seeds"
_OF_MARGINS = (
    "Room is the most that sampled margins take of a limit, and bound is the risk that they "
    "promise. Passed and broke are the shares of validation roll-outs that passed a margin and "
    "that broke a limit, with a range that covers each seed's 95% interval"
)
SHORT = {"rollouts": "R", "horizon": "N", "stage": "j", RISK: "risk"}
# Each figure's heading in a table, and its name on a plot
FIGURES = {
    "variables": ("variables", "variables of the QP"),
    "reach": ("reach", "start's distance from the target"),
    "cost_max": ("cost max", "worst sampled cost"),
    "epsilon": ("epsilon %", "epsilon (%)"),
    "gamma": ("gamma %", "gamma (%)"),
    "coverage": ("coverage %", "coverage of the region (%)"),
    "residuals_outside": ("outside W %", "residuals outside W (%)"),
    "room_used": ("room %", "most of a limit that margins take (%)"),
    "cost_mean": ("cost mean", "mean cost"),
    "risk_bound": ("bound %", "promised risk (%)"),
    "seconds": ("time", "time (s)"),
}
SHARES_OF_STEPS = ("epsilon", "gamma", "residuals_outside")


def figures(table: pd.DataFrame) -> list[str]:
    """Those that say something of these cells. Sampled margins have their own."""
    is_sampled = has_sampled_margins(table)
    others = ("cost_max", *SHARES_OF_STEPS) if is_sampled else ("room_used", "cost_mean")
    return [key for key in FIGURES if key not in others and table[key].notna().any()]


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
    keys, measured, records = [*settings(table), "stage"], {}, []
    if has_sampled_margins(table):
        measured = {PASSED: "passed %", BROKEN: "broke %"}
        measured |= {key: f"outside {j} %" for j, key in enumerate(shares_of_time(table), 1)}
    for values, cells in last_iterations(table).groupby(keys, dropna=False):
        record = {SHORT.get(key, key): _setting(it) for key, it in zip(keys, values, strict=True)}
        first, last = cells["iteration"].min(), cells["iteration"].max()
        record |= {"j": f"{first}" + f" to {last}" * bool(last > first), "seeds": str(len(cells))}
        for key in figures(table)[:-1]:  # but the time, which ends the row
            digits = 5 if key == "cost_mean" else 3
            record[FIGURES[key][0]] = _mean_and_spread(in_unit(cells, key), digits)
        record |= {heading: _mean_and_range(cells, key) for key, heading in measured.items()}
        ending = {
            "broken": f"{cells['violations'].sum():,}",
            "time": duration(cells["seconds"].mean()),
        }
        records.append(record | ending)
    return tables.of_records(records)


def in_unit(cells: pd.DataFrame, figure: str) -> pd.Series:
    """A figure's values as its heading has them: shares as percentages."""
    return cells[figure].astype(float) * (100 if "%" in FIGURES[figure][0] else 1)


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
    rows = [Row(row) for row in finished.to_dict("records")]
    problems = [cell.problem for cell in directory.cells]
    found += run_warnings(rows, problems[0])
    if any(searches(problem) and problem.learning.horizon for problem in problems):
        found.append(UNUSED_HORIZON)
    if doubted := [cell for cell in finished["cell"].unique() if _has_objections(directory, cell)]:
        found.append(
            f"Evidence stands against {len(doubted)} cell(s). To read it, run `lmpc status` on "
            f"one, such as {doubted[0]}."
        )
    return found


def _has_objections(directory: SweepDirectory, cell: str) -> bool:
    """Whether any evidence stands against the cell's last controller."""
    with suppress(LmpcError):  # a cell that cannot be opened fails when the sweep is run again
        run = RunDirectory.open(directory.path / cell)
        return any(objections(run, run.evidence(), StoredRun(run).controller_number(None)))
    return False
