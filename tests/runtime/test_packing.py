"""What reaches a worker: the user's functions, and a Ray that we will start."""

import re
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from lmpc_dist.loop.disturbances import UserSampler
from lmpc_dist.problem.file import ready_to_simulate
from lmpc_dist.runtime.ray import loopback
from lmpc_dist.runtime.ray.packing import packed
from tests.support import ROOT, paper

HELPERS = """
from functools import cache, cached_property, lru_cache
from urllib.parse import urlsplit  # a library's own cached function
import math

root = lru_cache(math.sqrt)

@cache
def fibonacci(k):
    return k if k < 2 else fibonacci(k - 1) + fibonacci(k - 2)

class Plant:
    @cached_property
    def mass(self):
        return 2

    @lru_cache(maxsize=4)
    def gain(self, k):
        return fibonacci(k) / self.mass + root(4) + len(urlsplit("a:b").path)
"""
PLANT = """
from functools import lru_cache
from cached_helpers import Plant

@lru_cache
def gain():
    return Plant().gain(10)

def step(x, u, w):
    return gain() * x

step.sampler = lambda rng, size: gain() * size
"""
WORKER = """
import pickle, sys
problem, drawing = pickle.load(sys.stdin.buffer)
print(problem.task.simulator.function(2, 0, 0), problem.disturbance.sampler(0, 4))
print(drawing.sampler(0, 6))
"""


def test_functions_with_cached_helpers_run_where_their_files_are_not(tmp_path):
    (tmp_path / "cached_helpers.py").write_text(HELPERS)
    (tmp_path / "cached_plant.py").write_text(PLANT)
    problem = ready_to_simulate(paper({"task.simulator": f"{tmp_path}/cached_plant.py:step"}))
    sampler = problem.task.simulator.function.sampler
    job = problem.replace({"disturbance.sampler": sampler}), UserSampler(sampler, None, None, 1)
    worker = subprocess.run(
        [sys.executable, "-c", WORKER], input=packed(job), capture_output=True, cwd=ROOT
    )
    assert worker.stdout.split() == [b"61.0", b"122.0", b"183.0"], worker.stderr


@pytest.mark.parametrize("patch", [0, 9])
def test_pip_may_choose_exactly_the_series_of_ray_that_we_start(patch):
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (allowed,) = [it.specifier for it in map(Requirement, dependencies) if it.name == "ray"]
    series = [f"{major}.{minor}" for major in range(1, 5) for minor in range(200)]
    assert tuple(it for it in series if f"{it}.{patch}" in allowed) == loopback.SERIES
    assert re.search(r"\nray==(.*)", (ROOT / "constraints.txt").read_text())[1] in allowed
