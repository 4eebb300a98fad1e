import signal
import sys
from types import SimpleNamespace

import pytest
from hypothesis import settings

import lmpc_dist as lmpc
from lmpc_dist.cli.main import main
from tests.support import paper

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def paper_run(tmp_path_factory):
    """Five iterations of the paper's study. Tests must not change it."""
    problem = paper(iterations=5, rollouts=1000, validation=1000)
    return lmpc.run(problem, tmp_path_factory.mktemp("paper"), workers=0)


@pytest.fixture
def run(tmp_path_factory):
    """Runs a problem in-process, in a new directory."""
    return lambda problem: lmpc.run(problem, tmp_path_factory.mktemp("run"), workers=0)


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """The real `lmpc` entry point, in this process and in an empty working directory."""
    monkeypatch.chdir(tmp_path)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["lmpc", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ending.value.code, out=out, err=err)

    yield call
    for number, handler in handlers.items():
        signal.signal(number, handler)
