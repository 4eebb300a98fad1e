"""Means and spreads over the seeds of a sweep."""

import numpy as np
import pandas as pd

from lmpc_dist.storage import summary

FIGURES = ["reach", "cost_mean", "cost_max", "epsilon", "gamma", "seconds"]


def last_iterations(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell, with `seconds` and `violations` summed and `reach`, the start's norm."""
    rows = table[table["iteration"] > 0]
    cells = rows.assign(broken=rows["violations"] + rows["validation_violations"]).groupby("cell")
    return rows.assign(
        reach=np.sqrt((rows.filter(regex=r"^start_x\d$").astype(float) ** 2).sum(axis=1)),
        seconds=cells["seconds"].transform("sum"),
        violations=cells["broken"].transform("sum"),
    ).drop_duplicates("cell", keep="last")


def over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each setting and last iteration, with each of FIGURES and its `_sd`."""
    settings = [column for column in table.attrs["swept"] if column != "seed"]
    statistics = {name: (name, "mean") for name in FIGURES}
    statistics |= {f"{name}_sd": (name, "std") for name in FIGURES}
    groups = last_iterations(table).groupby([*settings, "iteration"], dropna=False)
    spread = groups.agg(seeds=("seed", "size"), violations=("violations", "sum"), **statistics)
    return spread.reset_index().astype({"iteration": int, "violations": int, "rollouts": int})


def warnings(table: pd.DataFrame) -> list[str]:
    """Each failed cell with its cause, and the other cells' troubles added up."""
    failed, rows = table[table["error"].notna()], table[table["iteration"].notna()]
    found = [f"{row.cell} failed: {row.error}" for row in failed.itertuples()]
    found += summary.warnings(rows.assign(stalled=False))
    last = last_iterations(table)
    if stalled := last["cell"][last["stalled"].astype(bool)].tolist():
        found.append(
            f"Exploration stalled in {len(stalled)} cell(s), such as {stalled[0]}: a longer "
            "horizon would take it further."
        )
    return found
