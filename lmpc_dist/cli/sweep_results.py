"""A sweep's results as text: means and spreads over seeds, and whatever went wrong."""

import math

from lmpc_dist.cli import terminal
from lmpc_dist.storage import spread
from lmpc_dist.storage.sweep_directory import SweepDirectory

_SHORT = {"rollouts": "R", "horizon": "N", "iteration": "j", "violations": "broken"}
_FIGURES = {
    "reach": ("reach", 1),
    "cost_max": ("cost max", 1),
    "epsilon": ("epsilon %", 100),
    "gamma": ("gamma %", 100),
}


def show(directory: SweepDirectory) -> None:
    table = directory.table()
    if (table["iteration"] > 0).any():
        labels = [name for name in directory.columns if name != "seed"] + ["iteration", "seeds"]
        rows = [[_SHORT.get(name, name) for name in labels]]
        rows[0] += [heading for heading, _ in _FIGURES.values()] + ["broken", "time"]
        for row in spread.over_seeds(table).to_dict("records"):
            figures = [
                _mean_and_spread(row[name] * unit, row[f"{name}_sd"] * unit)
                for name, (_, unit) in _FIGURES.items()
            ]
            ending = [f"{row['violations']:,}", terminal.duration(row["seconds"])]
            rows.append([str(row[name]) for name in labels] + figures + ending)
        terminal.say("Each cell's last iteration j, as mean ± standard deviation over seeds:")
        terminal.table(rows)
    for warning in spread.warnings(table):
        terminal.warn(warning)


def _mean_and_spread(mean: float, deviation: float) -> str:
    shown = terminal.number(mean, 3)
    return (
        shown if math.isnan(deviation) else f"{shown} ± {terminal.number(round(deviation, 9), 2)}"
    )
