"""On seeded random plants, every setting or number that a refusal offers leads to a run."""

import json
import re

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from tests.support import exhaustive

TUBE = {"learning.method": "tube"}
QUADRATIC = {"cost.kind": "quadratic"}
CERTIFIED = {"learning.method": "certified"}


def plant(seed):
    """An unstable plant of two states that every method accepts."""
    generator = np.random.default_rng(seed)
    growth, step = generator.uniform(1.05, 1.2), generator.uniform(0.6, 1)
    return lmpc.Problem(
        system={"A": [[growth, step], [0, generator.uniform(0.5, 1)]], "B": [0, step]},
        constraints={"state": generator.uniform(20, 30, 2), "input": generator.uniform(0.5, 2)},
        disturbance={"set": generator.uniform(0.005, 0.02, 2)},
        goal={"tolerance": 0.2},
        task={"direction": [1, generator.uniform(-0.3, 0.3)]},
        learning={"method": "sampled", "horizon": 2},
    )


def found(pattern, message):
    match = re.search(pattern, message)
    assert match, f"{pattern!r} is not in: {message}"
    return match


def offers(*pairs):
    """For a message that names its remedies in words: each phrase, and the settings for it."""

    def follow(message, _problem):
        for phrase, changes in pairs:
            found(re.escape(phrase), message)
            yield changes

    return follow


def tube_learning(message, _problem):
    keys = found(
        r'Or use method = "tube", whose cost is quadratic(?:, and leave out (.*))?\.$', message
    )
    yield TUBE | dict.fromkeys(keys[1].split(" and ") if keys[1] else [])


def solver_settings(message, _problem):
    for way in found(r"In \[learning\], set (.*?)\.( |$)", message)[1].split("; or "):
        pairs = (part.split(" = ") for part in way.split(" with "))
        yield {f"learning.{key}": json.loads(value) for key, value in pairs}


def smaller_w(message, problem):
    share = float(found(r"to under (\S+) of its size", message)[1])
    yield {"disturbance.set": share * np.array(problem.disturbance.set.upper)}
    found("widen the limit", message)
    yield {"constraints": {"state": 1e3, "input": 1e3}}


def nearer_start(message, _problem):
    yield {"task.start": json.loads(found(r"such as (\[.*\])", message)[1])}


def the_limit(key):
    def follow(message, _problem):
        yield {key: found(r"above the limit of ([\d,]+)", message)[1].replace(",", "")}

    return follow


def flipped_gain(message, problem):
    found("flip the gain's sign", message)
    yield {"goal.gain": -np.array(problem.goal.gain)}


def stabilising_gain(problem):
    model = prepare(problem).method.model
    return model.scaling.user_gain(model.K)


FORGETFUL = {"system.A": [[0, 1], [0, 0.5]], "constraints.state": np.inf, "task.direction": [1, 0]}
ENDLESS = offers(
    ("Limit it in constraints.state", {"constraints.state": 50}),
    ("give a fixed task.start", {"task.start": [50, 0], "task.direction": None}),
)
OWN_GOAL = offers(("leave it out", {"goal.set": None}))
NORMAL = {"disturbance.distribution": "truncated-normal"}
# The settings that get a plant refused, and what follows each remedy in the message.
REFUSALS = {
    "W is too large": ({"disturbance.set": 3}, smaller_w),
    "W is too large for a tube": (TUBE | {"disturbance.set": 3}, smaller_w),
    "a lost start": ({"task.start": [19, 19]}, nearer_start),
    "a lost start, certified": (CERTIFIED | {"task.start": [19, 19]}, nearer_start),
    "a lost start for a tube": (TUBE | {"task.start": [19, 19]}, nearer_start),
    "no furthest start": (FORGETFUL, ENDLESS),
    "no furthest start for a tube": (FORGETFUL | TUBE, ENDLESS),
    "a large quadratic tree": (
        QUADRATIC | {"learning.horizon": 10},
        solver_settings,
        tube_learning,
    ),
    "a large tree, certified": (
        CERTIFIED | {"learning.horizon": 8, "learning.solver": "lp", "cost.kind": "l1"},
        solver_settings,
        tube_learning,
    ),
    "explicit with a quadratic cost": (
        QUADRATIC | {"learning.solver": "explicit"},
        solver_settings,
        tube_learning,
    ),
    "a solver with no tube": (
        {"learning.solver": "explicit", "learning.robust_horizon": 0},
        offers(
            ("Leave robust_horizon out", {"learning.robust_horizon": None}),
            ("use the lp solver", {"learning.solver": "lp"}),
        ),
    ),
    "a certified tube": (
        CERTIFIED | {"learning.robust_horizon": 0},
        offers(
            ("Leave robust_horizon out", {"learning.robust_horizon": None}),
            ('method = "sampled"', {"learning.method": "sampled"}),
        ),
    ),
    "an unlimited input": (
        {"constraints.input": np.inf, "learning.max_vertices": 50},
        offers(("limits on both sides", {"constraints.input": 1e17})),
        tube_learning,
    ),
    "a zero weight": (
        {"cost.state_weight": [1, 0]},
        offers(("above 0, however small", {"cost.state_weight": [1, 1e-9]})),
        tube_learning,
    ),
    "a weight matrix": (
        {"cost.state_weight": [[2, 1], [1, 2]]},
        offers(("one weight for each entry", {"cost.state_weight": [2, 2]})),
        tube_learning,
    ),
    "a long horizon": (
        {"learning.horizon": 101, "learning.solver": "lp", "learning.robust_horizon": 0},
        tube_learning,
    ),
    "keys of other methods": (
        TUBE | {"cost.kind": "l1", "learning.solver": "lp", "learning.max_vertices": 9},
        offers(
            (
                "leave it out",
                {
                    "cost.kind": "quadratic",
                    "learning.solver": "auto",
                    "learning.max_vertices": None,
                },
            )
        ),
    ),
    "a gain of the wrong sign": (lambda p: {"goal.gain": -stabilising_gain(p)}, flipped_gain),
    "an unstable gain": ({"goal.gain": [0, 0]}, offers(("leave it out", {"goal.gain": None}))),
    "no stabilising gain": (
        TUBE | {"system.A": [[1, 1], [0, 1]], "cost.state_weight": [0, 1]},
        offers(("a weight above 0", {"cost.state_weight": [0.01, 1]})),
    ),
    "a goal set that is not invariant": ({"goal.set": 0.001}, OWN_GOAL),
    "a distant vertex": (
        {"constraints.state": {"vertices": [[-9, -9], [-9, 9], [1e17, 0]]}},
        offers(("as a box", {"constraints.state": {"lower": -9, "upper": [1e17, 9]}})),
    ),
    "a sampling time with no kind of model": (
        {"system.sampling_time": 0.1},
        offers(("to false", {"system.continuous": False})),
    ),
    "a normal with no width": (
        NORMAL | {"disturbance.std": 0},
        offers(("above 0", {"disturbance.std": 0.01})),
    ),
    "too many steps": ({"learning.max_steps": 10**6}, the_limit("learning.max_steps")),
    "too many iterations": ({"learning.iterations": 10**6}, the_limit("learning.iterations")),
    "too many kept": ({"learning.keep": 10**9}, the_limit("learning.keep")),
}


@pytest.mark.parametrize("name", REFUSALS)
@pytest.mark.parametrize("seed", [0, *map(exhaustive, (1, 2))])
def test_the_remedy_works(name, seed):
    base, (fault, *followers) = plant(seed), REFUSALS[name]
    fault = fault(base) if callable(fault) else fault
    problem = None
    with pytest.raises(lmpc.InputError) as refusal:
        prepare(problem := base.replace(fault))
    remedies = [changes for follow in followers for changes in follow(str(refusal.value), problem)]
    assert remedies
    for changes in remedies:
        setup = prepare(base.replace(fault | changes)).setup
        assert setup.cost_bound != np.inf, changes
        assert np.isfinite(setup.simulator.controller.solve(setup.start[None]).inputs).all()
