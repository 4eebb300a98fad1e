"""Tube learning against its peers."""

import tempfile

import cvxpy as cp
import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.text import number
from scripts.benchmark.measure import seconds, show, spread
from scripts.benchmark.peers import LONG_HORIZON, Peers, twins_goal
from scripts.tube_twin import TubeTwin

PLANTS = ("room", "cruise", "fast-servo", "cart-pole", "aircraft", "tanks", "masses", "quadcopter")
# The peers are timed from one start.
ONE_START = {"room": {"task.start": [12, 12]}, "cruise": {"task.start": [20, -3, 0]}}
COUNTS = (2000, 32_000)  # roll-outs of the smaller and the larger run
ROUNDS = 3


def tube_problem(name, rollouts):
    """No step settles, so each is one that the QP must decide."""
    settings = {"rollouts": rollouts, "validation": 0, "settle_steps": 0}
    settings = {f"learning.{key}": value for key, value in settings.items()}
    return lmpc.load_problem(name, settings | ONE_START.get(name, {}))


def whole_run(name, folder, rollouts):
    """Its seconds and its result."""
    problem = tube_problem(name, rollouts)
    return seconds(lambda: lmpc.run(problem, folder, workers=0)), lmpc.open_run(folder)


def marginal(name):
    """Seconds for each further step of a whole in-process run."""
    times, steps = [], []
    for rollouts in COUNTS:
        with tempfile.TemporaryDirectory() as folder:
            elapsed, run = whole_run(name, folder, rollouts)
            times.append(elapsed)
            steps.append(run.summary.steps.sum())
    return (times[1] - times[0]) / (steps[1] - steps[0])


def one_round(name, peers):
    return {
        "ours": marginal(name),
        "floor": peers.floor(),
        "Clarabel": peers.cvxpy(cp.CLARABEL),
        "OSQP": peers.cvxpy(cp.OSQP),
        "DAQP along": peers.daqp_along(),
        "DAQP across": peers.daqp_across(),
    }


@threadpool_limits.wrap(limits=1)
def tube_steps():
    """microseconds per control step of tube learning and of its peers, on one core"""
    rows, all_ratios = [], []
    for name in PLANTS:
        peers = Peers.of(tube_problem(name, 1000))
        rounds = [one_round(name, peers) for _ in range(ROUNDS)]
        times = {key: np.array([one[key] for one in rounds]) for key in rounds[0]}
        ratios = {
            "cvxpy / ours": np.minimum(times["Clarabel"], times["OSQP"]) / times["ours"],
            "DAQP / ours": np.minimum(times["DAQP along"], times["DAQP across"]) / times["ours"],
            "ours / floor": times["ours"] / times["floor"],
        }
        all_ratios.append(ratios)
        rows.append(
            {"": name, "peers' horizon": peers.plain.horizon}
            | {key: number(1e6 * np.median(values), 2) for key, values in times.items()}
            | {key: spread(values) for key, values in ratios.items()}
        )
    means = {key: spread(gmean([ratios[key] for ratios in all_ratios])) for key in all_ratios[0]}
    show([*rows, {"": "geometric mean", **means}])


def optima():
    """what tube learning ends with, and tube MPC in cvxpy with a horizon of 400"""
    rows = []
    for name in PLANTS:
        with tempfile.TemporaryDirectory() as folder:
            run = whole_run(name, folder, 1)[1]
            twin, task = TubeTwin(run.problem.to_dict(), instants=15), run.problem.task
            last, goal = run.summary.iloc[-1], twins_goal(twin, stored(run).model())
        start = last.filter(like="start_x").to_numpy(float)
        if task.start is None:
            figure, ours = "reach", np.linalg.norm(start)
            best = twin.reach(task.direction, LONG_HORIZON, goal=goal)
        else:
            figure, ours = "cost", last.cost_bound
            best = twin.controller(LONG_HORIZON, goal=goal)(start)[1]
        rows.append(
            {
                "": name,
                "figure": figure,
                "learned": number(ours, 6),
                "best": number(best, 6),
                "gap, %": number(100 * abs(ours / best - 1), 2),
                "N": run.problem.learning.horizon,
                "tails": last.tails,
            }
        )
    show(rows)
