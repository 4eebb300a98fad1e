"""Whole runs against the roll-out count and the workers."""

import pickle
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

import lmpc_dist as lmpc
from lmpc_dist.learning.blocks import blocks
from lmpc_dist.minmax.samples import BlockReducer, Samples
from lmpc_dist.problem.file import examples
from lmpc_dist.runtime.connect import connect
from lmpc_dist.runtime.monte_carlo import LearningJob
from lmpc_dist.text import number, percent
from scripts.benchmark.measure import REPEATS, command, in_process, seconds, show, spread
from scripts.benchmark.steps import fourth_iteration


def scale():
    """one iteration on a private Ray; memory is that of all its processes"""
    rows = []
    tubes = dict.fromkeys(["masses", "cart-pole-moves"], (10**5, 10**6))
    for name, counts in {"paper": (10**6, 10**7, 10**8), **tubes}.items():
        for R in counts:
            run = command(name, "-R", R, "--iterations", 1, watch_memory=True)
            rows.append(
                {
                    "": name,
                    "R": f"{R:,}",
                    "command, s": number(run.wall, 3),
                    "iteration, s": number(run.summary.seconds[0], 3),
                    "MB": round(run.megabytes),
                }
            )
    show(rows)


_FINELY_SAMPLED = """
[system]
A = [[-1, 0], [0, -1]]
B = [[1, 0], [0, 1]]
continuous = true
sampling_time = 0.004
[constraints]
input = 1
[disturbance]
set = 1e-4
[task]
start = [-9, 5]
[learning]
method = "sampled"
iterations = 1
"""


def long_rollouts():
    """sampled learning on a plant that takes over 1,400 steps; memory is that of all processes"""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        problem, seed = Path(folder) / "fine.toml", Path(folder) / "seed"
        problem.write_text(_FINELY_SAMPLED)
        lmpc.run(lmpc.load_problem(problem, {"learning.rollouts": 20}), seed, workers=0)
        data = f"task.data={seed / 'iterations' / '0000' / 'trajectories'}"
        for R, workers in ((10_000, 0), (100_000, 0), (100_000, 2)):
            run = command(problem, "--set", data, "-R", R, "--workers", workers, watch_memory=True)
            last = run.summary.iloc[-1]
            rows.append(
                {
                    "R": f"{R:,}",
                    "Ray workers": workers,
                    "steps a roll-out": round(last.steps / last.rollouts),
                    "command, s": number(run.wall, 3),
                    "MB": round(run.megabytes),
                    "MB on disk": round(run.megabytes_on_disk),
                }
            )
    show(rows)


def workers():
    """steps a second in iterations 2 to 4, on one and two Ray workers"""
    rows = []
    studies = (
        ("paper", ["--solver", "explicit"], 10**7),
        ("masses", ["-N", 17], 10**5),  # with no horizon it would end after one iteration
        ("paper", ["--solver", "lp"], 1000),
    )
    for name, options, R in studies:
        arguments = [name, *options, "-R", R, "-M", 0, "--iterations", 4, "--workers"]
        summaries = [
            [command(*arguments, count).summary[1:] for count in (1, 2)] for _ in range(REPEATS)
        ]
        rates = np.array(
            [[one.steps.sum() / one.seconds.sum() for one in pair] for pair in summaries]
        )
        rows.append(
            {
                "": name,
                "solver": summaries[0][0].solver.iloc[-1],
                "R": f"{R:,}",
                "one": f"{np.median(rates[:, 0]):,.0f}",
                "two": f"{np.median(rates[:, 1]):,.0f}",
                "ratio": spread(rates[:, 1] / rates[:, 0]),
            }
        )
    show(rows)
    _coordinator_limit()


def _coordinator_limit():
    """An estimate: the workers that keep one coordinator busy with transport and merging."""
    setup, rows = fourth_iteration()[2], []
    job = LearningJob(setup.simulator, 1, 0, BlockReducer(setup.simulator, 1, 0))
    serial = in_process(iterations=4, rollouts=1000, validation=0)[1].seconds.iloc[-1]
    with connect(1, None) as executor:
        for R in (10**7, 10**8, 10**9, 10**10):
            parts = list(islice(blocks(R, setup.block_size(R)), 4))
            began, results = time.perf_counter(), [job(part).reduced for part in parts]
            work, sample = (time.perf_counter() - began) / len(parts), Samples.empty(2, 1)
            replay = partial(lambda made, block: made[block.start % len(made)], results)
            list(executor.map(replay, [range(0)]))
            began = time.process_time()  # of all this process's threads, Ray's included
            for reduced in executor.map(replay, (range(i, i) for i in range(200))):
                sample.add_tables(reduced)
            merge = (time.process_time() - began) / 200
            count = sum(1 for _ in blocks(R, setup.block_size(R)))
            rows.append(
                {
                    "R": f"1e{len(str(R)) - 1}",
                    "blocks": count,
                    "work a block, s": number(work, 2),
                    "kB a block": round(len(pickle.dumps(results[0])) / 1e3),
                    "coordinator a block, ms": number(1e3 * merge, 2),
                    "serial share": percent((serial + merge * count) / (work * count)),
                    "workers at the limit": round(work * count / (serial + merge * count)),
                }
            )
    show(rows)


def startup():
    """fixed costs, in seconds"""
    help_line = [sys.executable, "-m", "lmpc_dist", "--help"]
    rows = [
        {
            "": "lmpc --help",
            "command": spread(
                [seconds(lambda: subprocess.run(help_line, capture_output=True)) for _ in range(3)]
            ),
        }
    ]
    pairs = [(command("paper", "--workers", 0), command("paper")) for _ in range(REPEATS)]
    for name, runs in zip(
        ("in-process", "on a private Ray"), zip(*pairs, strict=True), strict=True
    ):
        rows.append(
            {
                "": f"lmpc run paper, {name}",
                "command": spread([run.wall for run in runs]),
                "in iterations": spread([run.summary.seconds.sum() for run in runs]),
            }
        )
    show(rows)
    print(f"On Ray over in-process: {spread([ray.wall / alone.wall for alone, ray in pairs])}")


def gallery():
    """each bundled problem as it stands, on a private Ray"""
    rows = []
    for name in examples():
        run = command(name, watch_memory=True)
        first, last = run.summary.iloc[0], run.summary.iloc[-1]
        reaches = [number(row.reach) for row in (first, last)]
        rows.append(
            {
                "": name,
                "solver": last.solver,
                "iterations": last.iteration,
                "s": round(run.wall),
                "MB": round(run.megabytes),
                "first reach": reaches[0],
                "last reach": reaches[1],
                "first cost": number(first.cost_mean),
                "last cost": number(last.cost_mean),
                "first coverage": percent(first.coverage),
                "last coverage": percent(last.coverage),
                "epsilon": percent(last.epsilon),
                "gamma": percent(last.gamma),
                "broken": run.summary[["violations", "validation_violations"]].sum(axis=None),
                "fallbacks": run.summary[["fallbacks", "validation_fallbacks"]].sum(axis=None),
            }
        )
    show(rows)
