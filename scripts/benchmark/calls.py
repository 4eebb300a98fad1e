"""One call of a stored controller, as in a user's own loop."""

import tempfile
from functools import partial

import numpy as np

import lmpc_dist as lmpc
from lmpc_dist.text import number
from scripts.benchmark.measure import REPEATS, seconds, show

PLANTS = ["paper", "servo", "room", "cart-pole", "aircraft", "quadcopter", "masses", "fast-servo"]


def microseconds(controller, arguments):
    """The median over the states of the quickest of a few calls at each."""
    calls = [partial(controller, *pair) for pair in arguments]
    return 1e6 * np.median([min(seconds(call) for _ in range(REPEATS)) for call in calls])


def row(name, run):
    costliest = run.summary.costliest_rollout.iloc[-1]
    steps = run.trajectories().to_pandas().dropna().query(f"rollout == {costliest}")
    states, inputs = (steps.filter(regex=rf"^{letter}\d").to_numpy() for letter in "xu")
    (H, h), controller = run.goal_halfspaces, run.controller()
    pairs = zip(states, np.vstack([run.target_input, inputs[:-1]]), strict=True)
    outside = [(x, last) for x, last in pairs if (H @ x > h).any()]
    single = microseconds(controller, outside)
    loop = run.loop()
    loop.reset(run.target)
    stepped = microseconds(loop.step, [(x, None, last) for x, last in outside])
    in_goal = microseconds(controller, [(run.target, run.target_input)])
    figures = {"in O": in_goal, "outside O": single, "loop.step": stepped}
    return {"plant": name, **{key: number(value, 2) for key, value in figures.items()}}


def calls():
    """microseconds for one state, by run.controller() and by run.loop()"""
    rows = []
    for name in PLANTS:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(row(name, lmpc.run(name, folder, workers=0)))
    show(rows)
