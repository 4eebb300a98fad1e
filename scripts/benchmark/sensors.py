"""What sensors and offset removal add to a roll-out's step."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import lmpc_dist as lmpc
from scripts.benchmark.measure import REPEATS, seconds, show, spread
from scripts.benchmark.tubes import last_simulator, whole_run

MACHINES = ("cart-pole-encoders", "khz-servo")  # a transfer model has no state to measure
ROLLOUTS = 2000


def simulators(name):
    sections = lmpc.load_problem(name).to_dict()
    measured = lmpc.Problem(**sections | {"measurement": None})
    problems = {
        "sensors": lmpc.load_problem(name),
        "state": measured,
        "state, with offset": measured.replace({"reference.offset_free": False}),
    }
    for label, problem in problems.items():
        with whole_run(problem.replace({"learning.validation": 0})) as (_, run):
            yield label, last_simulator(run)


@threadpool_limits.wrap(limits=1)
def sensor_steps():
    """microseconds per step of a roll-out on one core, with sensors and with the state measured"""
    rows = []
    for name in MACHINES:
        contenders = dict(simulators(name))
        times = {label: np.zeros(REPEATS) for label in contenders}
        for key in range(REPEATS):
            for label, simulator in contenders.items():
                elapsed = seconds(partial(simulator.run, key, np.arange(ROLLOUTS)))
                times[label][key] = 1e6 * elapsed / (ROLLOUTS * simulator.duration)
        rows += [
            {"": name, "with": label, "time": spread(found)}
            | {"sensors / this": spread(times["sensors"] / found)}
            for label, found in times.items()
        ]
    show(rows)
