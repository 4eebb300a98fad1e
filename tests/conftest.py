import gc
import signal
import sys
from functools import cache
from types import SimpleNamespace

import pytest
from hypothesis import settings

import lmpc_dist as lmpc
from lmpc_dist.cli.main import main
from lmpc_dist.runtime.ray import loopback
from lmpc_dist.runtime.supervisor import ending_signals
from scripts.random_tubes import random_sections, run_with_remedies
from tests.sensed import OVEN
from tests.support import paper, reaches

LONG_TESTS = {"test_gallery.py", "test_limits.py", "test_manual.py", "test_private_ray.py"}

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # as the command does, since the libraries hold many objects


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests of several files share `random_tube`. In one process, each run is made once.

    Files of long tests go first, so that no process is left working alone at the end.
    """
    items.sort(key=lambda item: item.path.name not in LONG_TESTS)
    for item in items:
        if "random_tube" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("random tubes"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("starts_ray") and (reason := loopback.refusal()):
        pytest.skip(reason)


@pytest.fixture(scope="session")
def paper_run(tmp_path_factory):
    """Five iterations of the paper's study. Tests must not change it."""
    problem = paper(iterations=5, rollouts=1000, validation=1000)
    return lmpc.run(problem, tmp_path_factory.mktemp("paper"), workers=0)


@pytest.fixture(scope="session")
def oven_run(tmp_path_factory):
    """A transfer model with a dead time and a late, noisy sensor. Tests must not change it."""
    return lmpc.run(lmpc.Problem(**OVEN), tmp_path_factory.mktemp("oven"), workers=0)


@pytest.fixture(scope="session")
def random_tube(tmp_path_factory):
    """Tube learning under corner disturbances, on a seeded random plant of n states.

    It takes the first such plant on which the limits bind, so that there is something to learn.
    """

    @cache
    def make(n):
        for seed in range(100 * n, 100 * n + 100):
            sections = random_sections(seed, n)
            sections["learning"] |= {"horizon": 2, "iterations": 3}
            if "direction" in sections["task"]:
                run, _ = run_with_remedies(lmpc.Problem(**sections), tmp_path_factory.mktemp("t"))
                if len(run.iterations) == 3 and reaches(run)[-1] > 1.02 * reaches(run)[0]:
                    return run
        raise AssertionError(f"no plant of {n} states has anything to learn")

    return make


@pytest.fixture
def run(tmp_path_factory):
    """Runs a problem in-process, in a new directory."""
    return lambda problem: lmpc.run(problem, tmp_path_factory.mktemp("run"), workers=0)


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """The real `lmpc` entry point, in this process and in an empty working directory."""
    monkeypatch.chdir(tmp_path)
    handlers = {number: signal.getsignal(number) for number in ending_signals()}

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["lmpc", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ending.value.code, out=out, err=err)

    yield call
    for number, handler in handlers.items():
        signal.signal(number, handler)
