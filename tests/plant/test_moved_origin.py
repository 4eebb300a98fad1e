"""Moving a problem's origin, with its target, moves its results and changes nothing else."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from scripts import random_plants
from scripts.audit import audit
from tests.support import columns, exhaustive, offered_target

SAME = ["cost_mean", "cost_max", "cost_bound", "steps", "reach", "coverage", "violations", "starts"]


def moved_set(given, offset):
    if "vertices" in given:
        return {"vertices": np.array(given["vertices"]) + offset}
    if "H" in given:
        return {"H": given["H"], "h": np.array(given["h"]) + np.array(given["H"]) @ offset}
    return {end: np.array(bound) + offset for end, bound in given.items()}


def moved(problem, dx, du):
    sections = problem.to_dict()
    system, limits, task = sections["system"], sections["constraints"], sections["task"]
    system["operating_point"] = {"state": dx, "input": du}
    for name, offset in {"state": dx, "input": du, "output": np.array(system["C"]) @ dx}.items():
        limits[name] = moved_set(limits[name], offset)
    for key in {"target", "start"} & task.keys():
        task[key] = np.array(task[key]) + dx
    if "region" in task:
        task["region"] = moved_set(task["region"], dx)
    return lmpc.Problem(**sections)


def random_problem(seed, method):
    """With an output limit, any kind of start, and a target that can be held.

    It comes with the sizes of its states and inputs. None if it is refused.
    """
    sections, generator = random_plants.random_sections(seed), np.random.default_rng([seed, 2])
    units = np.array(sections["goal"]["state_weight"]) ** -0.5
    n, input_units = len(units), np.array(sections["goal"]["input_weight"]) ** -0.5
    if method == "tube":
        sections = random_plants.for_tube_learning(sections)
        sections["constraints"]["input_rate"] = input_units * generator.choice([0.5, np.inf])
    elif n > 2 or sections["cost"]["kind"] != "l1":  # these take the lp solver seconds
        return None
    else:
        sections["learning"] = {"method": method, "horizon": 2, "rollouts": 12, "validation": 12}
    sections["learning"]["iterations"] = 2
    sections["system"]["C"] = generator.normal(size=n) / units
    sections["constraints"]["output"] = 3
    points = generator.normal(size=(2, n)) * units
    starts = [{"start": points}, {"direction": points}, {"region": np.abs(points[0])}]
    sections["task"] = {"target": generator.normal(size=n) * units / 5, **starts[seed % 3]}
    problem = lmpc.Problem(**sections)
    for _ in range(2):
        try:
            prepare(problem)
        except lmpc.InputError as refusal:
            if "nearest target" not in str(refusal):
                return None
            problem = problem.replace(offered_target(str(refusal)))
        else:
            return problem, units, input_units
    raise AssertionError("the target that was offered is refused too")


def assert_moved(here, there, dx, du, x, u):
    """`x` and `u` are the sizes of the states and the inputs."""
    assert there.iterations == here.iterations
    rows = [run.trajectories().to_pandas() for run in (here, there)]

    def close(first, second, offset, size):
        np.testing.assert_allclose((second - offset) / size, first / size, atol=1e-5)

    close(here.target, there.target, dx, x)
    close(here.target_input, there.target_input, du, u)
    for letter, offset, size in (("x", dx, x), ("u", du, u), ("w", 0, x)):
        close(columns(rows[0], letter), columns(rows[1], letter), offset, size)
    close(*(columns(run.starts().to_pandas(), "x") for run in (here, there)), dx, x)
    np.testing.assert_allclose(there.summary[SAME], here.summary[SAME], rtol=1e-5, atol=1e-9)

    states = here.target + 0.9 * (columns(here.starts().to_pandas(), "x") - here.target)
    close(
        here.controller()(states, here.target_input, fallback=True),
        there.controller()(states + dx, there.target_input, fallback=True),
        du,
        u,
    )
    values = here.value_function()(states)
    assert there.value_function()(states + dx) == pytest.approx(values, rel=1e-5, abs=1e-7)
    (H, h), (moved_H, moved_h) = here.goal_halfspaces, there.goal_halfspaces
    heights, moved_heights = states @ H.T - h, (states + dx) @ moved_H.T - moved_h
    assert moved_heights.max(axis=1) == pytest.approx(heights.max(axis=1), abs=1e-6 * x.max())


@pytest.mark.parametrize("method", ["sampled", exhaustive("certified"), "tube"])
@settings(max_examples=8)
@given(seed=st.integers(0, 10_000), distance=st.sampled_from([1, 30, 1000]))
def test_moving_the_origin_moves_the_results(method, seed, distance):
    assume(found := random_problem(seed, method))
    problem, *units = found
    generator = np.random.default_rng(seed)
    dx, du = (distance * generator.normal(size=len(unit)) * unit for unit in units)
    with tempfile.TemporaryDirectory() as folder:
        here = lmpc.run(problem, Path(folder) / "here", workers=0)
        there = lmpc.run(moved(problem, dx, du), Path(folder) / "there", workers=0)
        assert_moved(here, there, dx, du, *units)
        audit(there.path)
