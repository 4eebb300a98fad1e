"""Draw the pictures of the README and the manual: python scripts/manual_figures.py"""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist import report

DOCS = Path(__file__).parents[1] / "docs"
SCENARIOS = {
    "cart-pole": ("cart-pole-encoders", ("x1", "x3", "u1")),
    "set-points": ("cart-pole-moves", ("x1", "x3", "u1")),
    "sensors": ("khz-servo", ("x1", "x2", "u1")),
    "transfer-functions": ("column", ("y1", "y2", "u1", "u2")),
}
PANELS = [
    ("paper", 3, (0, 1), "The paper's study"),
    ("quadcopter", 8, (3, 9), "A quadcopter"),
]


def scenario(name, columns):
    rows = 1 if len(columns) < 4 else 2
    figure = Figure(figsize=(11, 3.2 if rows == 1 else 5), layout="constrained")
    axes = figure.subplots(rows, len(columns) // rows).flat
    with tempfile.TemporaryDirectory() as folder:
        run = lmpc.run(name, folder, workers=0)
        for ax, column in zip(axes, columns, strict=True):
            report.plot_scenario(ax, run, column)
    return figure


def safe_sets():
    figure = Figure(figsize=(11, 4), layout="constrained")
    for ax, (name, horizon, states, title) in zip(figure.subplots(1, 2), PANELS, strict=True):
        with tempfile.TemporaryDirectory() as folder:
            problem = lmpc.load_problem(name, {"learning.horizon": horizon})
            report.plot_safe_sets(ax, lmpc.run(problem, folder, workers=0), states)
        ax.set_title(title, loc="right")
    return figure


def margins():
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    problem = lmpc.load_problem("cart-pole-encoders", {"learning.margins": "sampled"})
    with tempfile.TemporaryDirectory() as folder:
        report.plot_margins(figure.subplots(), lmpc.run(problem, folder, workers=0))
    return figure


if __name__ == "__main__":
    for picture, (name, columns) in SCENARIOS.items():
        scenario(name, columns).savefig(DOCS / f"{picture}.png", dpi=120)
    safe_sets().savefig(DOCS / "safe-sets.png", dpi=120)
    margins().savefig(DOCS / "margins.png", dpi=120)
