"""Moving a problem's origin, with its target, moves its results and changes nothing else."""

from itertools import count

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from scripts import random_plants
from scripts.audit import audit
from tests.support import METHODS, columns, offered_target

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


def assert_moves(run, method, seed, distance):
    problem, *units = random_problem(seed, method)
    generator = np.random.default_rng(seed)
    dx, du = (distance * generator.normal(size=len(unit)) * unit for unit in units)
    here, there = run(problem), run(moved(problem, dx, du))
    assert_moved(here, there, dx, du, *units)
    audit(there.path)


# For each method: fixed starts, directions and a region. Tube seeds 7 and 8 have a rate limit.
@pytest.mark.parametrize(
    ("method", "seed", "distance"),
    [
        *(("tube", 6, 1), ("tube", 7, 30), ("tube", 8, 1000)),
        *(("sampled", 27, 1000), ("sampled", 16, 30), ("sampled", 11, 1)),
    ],
)
def test_moving_the_origin_moves_the_results(run, method, seed, distance):
    assert_moves(run, method, seed, distance)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", METHODS)
def test_so_it_does_on_further_plants(run, method):
    seeds = (seed for seed in count(30) if random_problem(seed, method))
    for seed, distance in zip(seeds, [1, 30, 1000, 30, 1000, 1, 1000, 30], strict=False):
        assert_moves(run, method, seed, distance)
