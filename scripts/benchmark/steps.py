"""The cost of one control step, and what it is made of."""

import cProfile
import pstats
import tempfile
from functools import cache, partial

import numpy as np
from threadpoolctl import threadpool_limits

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.minmax.spec import ControllerSpec
from scripts.benchmark.baselines import full_tree_in_highs, saturated_rollouts
from scripts.benchmark.measure import REPEATS, in_process, seconds, show, spread

# (file, function) of each part, and of the parts inside it that are listed separately.
PHASES = {
    "control": [("loop.py", "step")],
    "drawing disturbances": [("distributions.py", "draw")],
    "the rest of a step: costs, checks, dynamics": [
        ("simulator.py", "run"),
        ("loop.py", "step"),
        ("distributions.py", "draw"),
    ],
    "reduction on the worker": [("monte_carlo.py", "__call__"), ("simulator.py", "run")],
    "merging, building, fitting, writing": [("run.py", "run"), ("monte_carlo.py", "__call__")],
}


@cache
def fourth_iteration():
    """The model, Q^3 and the setup of the paper's fourth iteration."""
    with tempfile.TemporaryDirectory() as folder:
        run = lmpc.run(lmpc.load_problem("paper", {"learning.iterations": 3}), folder, workers=0)
        stored_run = stored(run)
        return stored_run.method.model, stored_run.value_function(3), stored_run.setup(4)


def visited(count, key):
    """States of the controller's own roll-outs, without the start that they share."""
    steps = fourth_iteration()[2].simulator.run(key, np.arange(count)).steps[1:]
    return [step.states[step.moving] for step in steps]


def marginal(key, *counts):
    """Seconds for each further step of a whole in-process run of four iterations."""
    (short, few), (long, many) = (
        in_process(iterations=4, **{"rollouts": 1000, "validation": 0, key: count})
        for count in counts
    )
    steps = [(summary.steps / summary.rollouts * summary[key]).sum() for summary in (few, many)]
    return (long - short) / (steps[1] - steps[0])


@threadpool_limits.wrap(limits=1)
def control_steps():
    """time per control step on one core, with N = 3 and a learned Q"""
    model, Q, setup = fourth_iteration()
    reference, lp, explicit = (
        ControllerSpec(name, 3, 3).build(model, Q) for name in ("reference", "lp", "explicit")
    )
    highs, few = full_tree_in_highs(model, Q, 3), np.vstack(visited(2, 0))
    for values in (lp.values(few), explicit.values(few), [highs(x) for x in few]):
        np.testing.assert_allclose(values, reference.values(few), atol=1e-6)
    floor = partial(
        saturated_rollouts,
        model.A,
        model.B,
        model.K,
        model.U.bounds[1][0],
        setup.start,
        model.W.bounds[1],
        np.uint64(1),
        3 * 10**7,  # about as long as the run, so that both meet the machine's slow moments
        11,
    )
    floor()

    def per_state(solve, batches):
        return seconds(lambda: [solve(batch) for batch in batches]) / sum(map(len, batches))

    contenders = {
        "reference": lambda key: per_state(reference.inputs, visited(3, key)),
        "full tree in HiGHS": lambda key: per_state(
            lambda xs: [highs(x) for x in xs], visited(30, key)
        ),
        "lp": lambda key: per_state(
            ControllerSpec("lp", 3, 3).build(model, Q).inputs, visited(500, key)
        ),
        "explicit, the input alone": lambda key: per_state(
            explicit.inputs, visited(8192, key) * 10
        ),
        "validation, marginal": lambda _: marginal("validation", 100_000, 600_000),
        "a whole run, marginal": lambda _: marginal("rollouts", 500_000, 2_500_000),
        "the floor": lambda _: seconds(floor) / 33e7,
    }
    rounds = np.array([[measure(key) for measure in contenders.values()] for key in range(REPEATS)])
    show(
        [
            {
                "": name,
                "microseconds": spread(1e6 * times),
                "times faster than reference": spread(rounds[:, 0] / times),
                "times the floor": spread(times / rounds[:, -1]),
            }
            for name, times in zip(contenders, rounds.T, strict=True)
        ]
    )
    builds = np.array(
        [seconds(lambda: ControllerSpec("explicit", 3, 3).build(model, Q)) for _ in range(REPEATS)]
    )
    print(f"Q has {len(Q.values)} vertices. Building explicit takes {spread(1e3 * builds)} ms,")
    print(f"or {spread(builds / rounds[:, 0])} reference solves.")


def profile():
    """where the time goes in four in-process iterations at R = 2,000,000, without validation"""
    in_process(iterations=1, rollouts=20_000)
    with cProfile.Profile() as profiler:
        _, summary = in_process(iterations=4, rollouts=2_000_000, validation=0)
    totals = {
        (file.rsplit("/", 1)[-1], name): entry[3]
        for (file, _, name), entry in pstats.Stats(profiler).stats.items()
        if "lmpc_dist" in file
    }
    own = {
        phase: totals[whole] - sum(totals[part] for part in parts)
        for phase, (whole, *parts) in PHASES.items()
    }
    steps, total = summary.steps.sum(), sum(own.values())
    show(
        [
            {"": phase, "ns a step": round(1e9 * time / steps, 1), "%": round(100 * time / total)}
            for phase, time in own.items()
        ]
    )
