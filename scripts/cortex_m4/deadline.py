"""What an iteration limit saves and costs on `khz-servo`, with its encoder and its delay.

    python -m scripts.cortex_m4.deadline

For each limit it prints the most instructions of a step in the scenario of scripts.cortex_m4, and
the steps in which a move of 18 rad settles. The exit status is 1 unless some limit keeps every step
under 100,000 instructions, kicks included, and adds less than 2% to that time.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import lmpc_dist as lmpc
from scripts.cortex_m4 import board, ours
from scripts.cortex_m4.figures import BEST_EFFORT
from scripts.cortex_m4.tasks import BROKEN, Scenario, Task

SERVO = Task("khz-servo", (0,), (-9,), (9,), 300, 0, 100_000)
LIMITS = (None, 8, 4, 2, 1)
SLOWER = 0.02
BAND = 0.01  # rad, within which a move has settled. That is 7 counts of the encoder
HOLD = 600  # steps


def as_built(scenario, problem):
    """The scenario with the input's delay of a step as a last state, and with the encoder."""
    (n, d), one_more = scenario.B.shape, ((0, 0), (0, 1))
    return replace(
        scenario,
        A=np.block([[scenario.A, scenario.B], [np.zeros((d, n + d))]]),
        B=np.eye(n + d, d, -n),
        disturbances=np.pad(scenario.disturbances, one_more),
        kicks=np.pad(scenario.kicks, one_more),
        C=np.eye(1, n + d),
        resolution=problem.measurement.resolution[0],
    )


def long_move():
    """To one end of the range, and from rest there to the other."""
    A, B, _ = SERVO.twin.plant
    references = np.repeat([SERVO.lower, SERVO.upper], HOLD, axis=0).astype(float)
    return Scenario(A, B, references, *np.zeros((2, len(references), len(A))))


def figures(code, limit, problem):
    options = [] if limit is None else [f"-DLMPC_MAX_ITERATIONS={limit}"]
    found = ours.measure(code, as_built(SERVO.scenario(), problem), *options)
    move = ours.measure(code, as_built(long_move(), problem), *options).steps
    steps, is_away = found.steps, np.abs(move.states[HOLD:, 0] - SERVO.upper[0]) > BAND
    return {
        "limit": limit or ours.constant(code, "MAX_ITERATIONS"),
        "worst step": steps.instructions.max(),
        "mean step": round(steps.instructions.mean()),
        "worst after a kick": found.kicked.instructions.max(),
        "following": np.sum(steps.statuses == board.FOLLOWING),
        "unsafe": np.isin(steps.statuses, BEST_EFFORT).sum(),
        "broken": np.sum(SERVO.excess(steps.states[:, :-1], steps.inputs) > BROKEN),
        "settles in": np.flatnonzero(is_away).max() + 1,
        "flash": found.flash,
        "RAM": found.ram,
    }


def main():
    board.check_counter()
    problem = lmpc.load_problem(SERVO.name)
    with tempfile.TemporaryDirectory() as name:
        run = lmpc.run(problem, Path(name, "run"), workers=0)
        code = ours.exported(SERVO, Path(name), run)
        table = pd.DataFrame([figures(code, limit, problem) for limit in LIMITS])
    print(table.to_string(index=False))
    is_quick = table[["worst step", "worst after a kick"]].max(axis=1) < SERVO.max_instructions
    is_as_good = table["settles in"] < min((1 + SLOWER) * table["settles in"][0], HOLD)
    return int(not (is_quick & is_as_good).any() or table[["unsafe", "broken"]].any(axis=None))


if __name__ == "__main__":
    sys.exit(main())
