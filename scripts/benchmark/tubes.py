"""Tube learning against its peers."""

import tempfile
from contextlib import contextmanager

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
FEW = 1000  # roll-outs of the smaller run
EXTRA_SECONDS = 4  # that the larger run takes, unless the smaller one itself takes more
PILOT = 8192  # roll-outs, whose time shows how many the larger run needs
ROUNDS = 2


def tube_problem(name, rollouts, task=None):
    """No step settles, so each is one that the QP must decide."""
    settings = {"rollouts": rollouts, "validation": 0, "settle_steps": 0}
    settings = {f"learning.{key}": value for key, value in settings.items()}
    return lmpc.load_problem(name, settings | ONE_START.get(name, {}) | (task or {}))


@contextmanager
def whole_run(problem):
    """Its seconds and its result."""
    with tempfile.TemporaryDirectory() as folder:
        yield seconds(lambda: lmpc.run(problem, folder, workers=0)), lmpc.open_run(folder)


def seconds_and_steps(name, rollouts):
    with whole_run(tube_problem(name, rollouts)) as (elapsed, run):
        return elapsed, run.summary.steps.sum()


def last_simulator(run):
    return stored(run).setup(run.iterations[-1]).simulator


def step_times(name):
    """The peers' horizon, and each solver's seconds for a step in each round.

    Ours is what the larger run takes beyond the quickest of the smaller, for each further step.
    """
    with whole_run(tube_problem(name, FEW)) as (elapsed, run):
        simulator, smaller = last_simulator(run), [(elapsed, run.summary.steps.sum())]
        peers = Peers.of(run.problem, simulator)
    pilot = min(seconds(lambda: simulator.run(0, np.arange(PILOT))) for _ in range(2))
    smaller += [seconds_and_steps(name, FEW) for _ in range(ROUNDS - 1)]
    least, few_steps = min(smaller)
    many, rounds = FEW + round(PILOT * max(EXTRA_SECONDS, least) / pilot), []
    for _ in range(ROUNDS):
        elapsed, steps = seconds_and_steps(name, many)
        rounds.append({"ours": (elapsed - least) / (steps - few_steps), **peers.step_times()})
    return peers.plain.horizon, {key: np.array([it[key] for it in rounds]) for key in rounds[0]}


@threadpool_limits.wrap(limits=1)
def tube_steps():
    """microseconds per control step of tube learning and of its peers, on one core"""
    rows, all_ratios = [], []
    seconds_and_steps("cruise", FEW)  # which loads the kernels
    for name in PLANTS:
        horizon, times = step_times(name)
        ratios = {
            "cvxpy / ours": np.minimum(times["Clarabel"], times["OSQP"]) / times["ours"],
            "DAQP / ours": np.minimum(times["DAQP along"], times["DAQP across"]) / times["ours"],
            "ours / floor": times["ours"] / times["floor"],
        }
        all_ratios.append(ratios)
        rows.append(
            {"": name, "peers' horizon": horizon}
            | {key: number(1e6 * np.median(values), 2) for key, values in times.items()}
            | {key: spread(values) for key, values in ratios.items()}
        )
    means = {key: spread(gmean([ratios[key] for ratios in all_ratios])) for key in all_ratios[0]}
    show([*rows, {"": "geometric mean", **means}])


def optima():
    """the cost and the reach that tube learning ends with, and those of a horizon of 400"""
    rows = []
    for name in PLANTS:
        with whole_run(tube_problem(name, 1)) as (_, run):
            twin, simulator = TubeTwin(run.problem.to_dict(), instants=15), last_simulator(run)
            goal, way = twins_goal(twin, simulator.controller.model), _start(run) - twin.target
            reach = twin.reach(way, LONG_HORIZON, goal=goal)
            solve = twin.controller(LONG_HORIZON, goal=goal)
            rows.append({"": name, **_beside_the_best(run, solve, reach)})
            has_start = run.problem.task.start is not None
        # A basis for a start need reach no further, so the way there is explored as well.
        if has_start and np.isfinite(reach):
            task = {"task.start": None, "task.direction": way.tolist()}
            with whole_run(tube_problem(name, 1, task)) as (_, run):
                rows.append(_beside_the_best(run, solve, reach))
    show(rows)


def _start(run):
    return run.summary.iloc[-1].filter(like="start_x").to_numpy(float)


def _beside_the_best(run, solve, best_reach):
    """The cost from the run's start, and the reach along the way from the target to it."""
    simulator, start = last_simulator(run), _start(run)
    program, cost = simulator.controller.qp, run.summary.cost_bound.iloc[-1]
    share = program.furthest(simulator.starts.points[0])
    reach, best_cost = share * np.linalg.norm(start - run.target), solve(start)[1]
    return {
        "task": "direction" if run.problem.task.start is None else "start",
        "variables": program.variables,
        "rows": len(program.M),
        "cost": number(cost, 6),
        "best cost": number(best_cost, 6),
        "more, %": f"{100 * (cost / best_cost - 1):z.2f}" if np.isfinite(best_cost) else "",
        "reach": number(reach, 5),
        "best reach": number(best_reach, 5),
        "less, %": f"{100 * (1 - reach / best_reach):z.2f}",
    }
