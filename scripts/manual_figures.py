"""Draw the pictures of the README and the manual: python scripts/manual_figures.py"""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist import report

DOCS = Path(__file__).parents[1] / "docs"
PANELS = [
    ("paper", 3, (0, 1), "The paper's study"),
    ("quadcopter", 8, (3, 9), "A quadcopter"),
]


def cart_pole():
    figure = Figure(figsize=(11, 3), layout="constrained")
    with tempfile.TemporaryDirectory() as folder:
        run = lmpc.run("cart-pole", folder, workers=0)
        for ax, column in zip(figure.subplots(1, 3), ("x1", "x3", "u1"), strict=True):
            report.plot_signal(ax, run, column)
    return figure


def set_points():
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    with tempfile.TemporaryDirectory() as folder:
        run = lmpc.run("cart-pole-moves", folder, workers=0)
        axes = figure.subplots(1, 3, width_ratios=[4, 3, 3])
        for ax, column in zip(axes, ("x1", "x3", "u1"), strict=True):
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


if __name__ == "__main__":
    cart_pole().savefig(DOCS / "cart-pole.png", dpi=120)
    set_points().savefig(DOCS / "set-points.png", dpi=120)
    safe_sets().savefig(DOCS / "safe-sets.png", dpi=120)
