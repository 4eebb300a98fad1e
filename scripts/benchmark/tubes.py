"""Tube learning against the same problem in cvxpy with Clarabel."""

import tempfile

import numpy as np
from threadpoolctl import threadpool_limits

import lmpc_dist as lmpc
from lmpc_dist.text import number
from scripts.benchmark.measure import seconds, show, spread
from scripts.tube_twin import TubeTwin

# Roll-outs of the smaller and the larger run. On fast-servo a step is slow, so they are few.
COUNTS = {
    "cruise": (2000, 10_000),
    "fast-servo": (5, 25),
    "cart-pole": (2000, 10_000),
    "aircraft": (2000, 10_000),
    "tanks": (2000, 10_000),
    "masses": (2000, 10_000),
    "quadcopter": (2000, 10_000),
}
# The peer is timed from one start.
ONE_START = {"cruise": {"task.start": [20, -3, 0]}}
ROUNDS = 3
LONG_HORIZON = 400


def whole_run(name, folder, rollouts):
    """Its seconds and its result. No step settles, so each is one that the QP must decide."""
    settings = {"rollouts": rollouts, "validation": 0, "settle_steps": 0}
    settings = {f"learning.{key}": value for key, value in settings.items()}
    problem = lmpc.load_problem(name, settings | ONE_START.get(name, {}))
    return seconds(lambda: lmpc.run(problem, folder, workers=0)), lmpc.open_run(folder)


def marginal(name):
    """Seconds for each further step of a whole in-process run."""
    times, steps = [], []
    for rollouts in COUNTS[name]:
        with tempfile.TemporaryDirectory() as folder:
            elapsed, run = whole_run(name, folder, rollouts)
            times.append(elapsed)
            steps.append(run.summary.steps.sum())
    return (times[1] - times[0]) / (steps[1] - steps[0])


def peer(name):
    """The twin with the shortest horizon that is feasible at the last start, and states to time."""
    with tempfile.TemporaryDirectory() as folder:
        run = whole_run(name, folder, 1)[1]
        rows, goal = run.trajectories().to_pandas(), run.goal_halfspaces
    states = rows.dropna().filter(regex=r"^x\d+$").to_numpy()
    twin, short, long = TubeTwin(run.problem.to_dict()), 0, LONG_HORIZON
    start = states[0] - twin.target
    while long - short > 1:
        middle = (short + long) // 2
        feasible = twin.reach(start, middle, goal=goal) >= np.linalg.norm(start)
        short, long = (short, middle) if feasible else (middle, long)
    solve = twin.controller(long, goal=goal)
    states = states[:: 1 + len(states) // 60]
    assert all(np.isfinite(solve(state)[1]) for state in states)  # which also compiles the problem
    return long, lambda: seconds(lambda: [solve(state) for state in states]) / len(states)


@threadpool_limits.wrap(limits=1)
def tube_steps():
    """time per control step of tube learning on one core, and of cvxpy with Clarabel"""
    rows = []
    for name in COUNTS:
        horizon, time_peer = peer(name)
        ours, theirs = np.array([(marginal(name), time_peer()) for _ in range(ROUNDS)]).T
        rows.append(
            {
                "": name,
                "marginal, microseconds": spread(1e6 * ours),
                "peer's horizon": horizon,
                "peer, ms": spread(1e3 * theirs),
                "ratio": spread(theirs / ours),
            }
        )
    show(rows)


def optima():
    """what tube learning ends with, and tube MPC in cvxpy with a horizon of 400"""
    rows = []
    for name in COUNTS:
        with tempfile.TemporaryDirectory() as folder:
            run = whole_run(name, folder, 1)[1]
            last, goal = run.summary.iloc[-1], run.goal_halfspaces
        twin, task = TubeTwin(run.problem.to_dict()), run.problem.task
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
