"""Regenerate the paper's three experiments: tables on standard output, figures as PNG and PDF.

python scripts/reproduce_paper.py [DIR]       # default: runs/reproduction
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist import report

CERTIFIED = {"learning.method": "certified"}


def panels(rows, columns, **shared):
    figure = Figure(figsize=(5 * columns, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def save(figure, out, name):
    for suffix in ("png", "pdf"):
        figure.savefig(out / f"{name}.{suffix}", dpi=130)


def sampled_sets(out, seeds):
    problem = lmpc.load_problem("paper", {"learning.iterations": 1})
    table = lmpc.sweep(problem, out / "sets", rollouts=[100, 1000, 10_000], seeds=seeds)
    print(f"\n1. Iteration 1, in %, over {seeds} seeds")
    risk = 100 * table.set_index("rollouts")[["epsilon", "gamma"]]
    print(risk.groupby("rollouts").agg(["mean", "std"]).round(2))
    figure, axes = panels(2, 2, sharex=True, sharey=True)
    for cell, (top, bottom) in zip(table[table.seed == 0].itertuples(), axes.T, strict=False):
        run = lmpc.open_run(out / "sets" / cell.cell)
        report.plot_rollouts(top, run)
        report.plot_value_function(bottom, run)
        top.set_title(f"R = {cell.rollouts}", loc="right")
    save(figure, out, "sampled-sets")


def both_methods(out, name):
    return {
        method: lmpc.run(lmpc.load_problem(name, settings), out / f"{name}-{method}", workers=0)
        for method, settings in (("sampled", {}), ("certified", CERTIFIED))
    }


def exploration(out):
    runs = both_methods(out, "paper")
    print("\n2. Distance of each iteration's start from the origin")
    starts = {method: -run.summary.set_index("iteration").start_x1 for method, run in runs.items()}
    print(pd.DataFrame(starts).T.round(3).to_string())
    figure, axes = panels(2, 3, sharex=True, sharey=True)
    for iteration, (top, bottom) in zip((2, 4, 8), axes.T, strict=True):
        report.plot_rollouts(top, runs["sampled"], iteration)
        report.plot_value_function(bottom, runs["sampled"], iteration)
        top.set_title(f"iteration {iteration}", loc="right")
    save(figure, out, "exploration")
    figure, [[left, right]] = panels(1, 2, sharey=True)
    report.plot_safe_sets(left, runs["sampled"])
    report.plot_rollouts(right, runs["sampled"])
    save(figure, out, "safe-sets")


def cost_improvement(out):
    runs = both_methods(out, "paper-cost")
    sampled, certified = (run.summary.set_index("iteration") for run in runs.values())
    print("\n3. Cost from the fixed start")
    costs = {
        "mean": sampled.cost_mean,
        "worst": sampled.cost_max,
        "certified bound": certified.cost_bound,
    }
    print(pd.DataFrame(costs).T.round(3).to_string())
    figure, [axes] = panels(1, 2)
    for iteration in sampled.index:
        realised = runs["sampled"].trajectories(iteration).to_pandas().query("step == 0").cost_to_go
        axes[0].scatter(np.full(len(realised), iteration), realised, s=4, color="#b8c0c9")
    for ax, (method, run) in zip(axes, runs.items(), strict=True):
        report.plot_costs(ax, run)
        ax.set_ylabel(f"cost, {method} learning")
    save(figure, out, "cost-improvement")


def main(out="runs/reproduction", seeds=20):
    sampled_sets(out := Path(out), seeds)
    exploration(out)
    cost_improvement(out)
    print(f"\nThe figures are in {out}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
