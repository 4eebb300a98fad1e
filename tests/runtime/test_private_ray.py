"""A default run's own Ray: on loopback, and gone afterwards whatever happens."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import ray

import lmpc_dist as lmpc
from lmpc_dist.activity import Listener, heard_by
from lmpc_dist.runtime import supervisor
from lmpc_dist.runtime.connect import connect
from lmpc_dist.runtime.ray import loopback
from tests.support import ROOT, alive, assert_identical, paper, started, wait_for


def addresses(processes):
    found = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            for connection in process.net_connections():
                found |= {end.ip for end in (connection.laddr, connection.raddr) if end}
    return {address.removeprefix("::ffff:") for address in found}


def raylet(process):
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.Error):
            if child.name() == "raylet" and "HOME" in child.environ():
                return child
    return None


@pytest.mark.starts_ray
def test_ctrl_c_ends_a_loopback_only_ray_and_says_how_to_resume(tmp_path):
    environment = os.environ | {"RAY_AUTH_MODE": "disabled"}
    study = ["paper", "--iterations", 5000, "-R", 10, "-M", 10, "--workers", 1]
    process = started("run", *study, "--out", tmp_path, env=environment)
    wait_for(lambda: (tmp_path / "iterations" / "0002").exists() or process.poll())
    family = psutil.Process(process.pid).children(recursive=True)
    used, given = addresses(family), raylet(process).environ()
    programs = " ".join(word for member in family for word in member.cmdline()[:3]).lower()
    os.killpg(process.pid, signal.SIGINT)
    _, errors = process.communicate(timeout=60)

    assert len(family) > 3
    assert "monitor" not in programs
    assert used == {"127.0.0.1"}
    assert given["RAY_AUTH_MODE"] == "token"
    assert process.returncode == 130
    assert errors.count("Run the same command to resume") == 1
    assert "Traceback" not in errors
    assert alive(family) == []
    assert not Path(given["HOME"]).exists()
    assert not list(tmp_path.glob("iterations/.*"))
    assert len(lmpc.open_run(tmp_path).summary) >= 2


@pytest.mark.starts_ray
def test_sigterm_while_ray_starts_leaves_nothing(tmp_path):
    process = started("run", "paper", "--out", tmp_path, "--workers", 1)
    home = Path(wait_for(lambda: raylet(process)).environ()["HOME"])
    family = psutil.Process(process.pid).children(recursive=True)
    process.terminate()
    assert process.communicate(timeout=60)[1].endswith("Interrupted.\n")
    assert process.returncode == 130
    assert alive(family) == []
    assert not home.exists()


@pytest.mark.starts_ray
def test_a_plant_that_is_refused_while_ray_starts_leaves_nothing(tmp_path):
    class Witness(Listener):
        def began(self, activity, total=None):
            self.home = Path(supervisor.told.folder)
            self.launcher = psutil.Process(*supervisor.told.sessions)
            self.family = [self.launcher, *wait_for(self.launcher.children)]

    with pytest.raises(lmpc.InputError, match="disturbance"), heard_by(seen := Witness()):
        lmpc.run(paper({"disturbance.set": 5}), tmp_path / "run", workers=1)
    assert alive(seen.family) == []
    assert not seen.home.exists()
    assert not (tmp_path / "run").exists()


@pytest.mark.starts_ray
def test_a_ray_that_cannot_start_is_named_with_a_remedy(monkeypatch):
    monkeypatch.setenv("RAY_START_HOOK", "no_such_module.hook")
    with pytest.raises(lmpc.ClusterError, match=r"--workers 0.*no_such_module"), connect(1, None):
        pass


PROGRAM = """
from lmpc_dist.runtime.connect import connect

with connect(1, None):
    print("up", flush=True)
    input()
"""


@pytest.mark.starts_ray
def test_the_ray_of_a_killed_python_program_removes_itself():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", PROGRAM], **pipes) as program:
        assert program.stdout.readline() == b"up\n"
        home = Path(raylet(program).environ()["HOME"])
        family = psutil.Process(program.pid).children(recursive=True)
        program.kill()
    wait_for(lambda: not alive(family), seconds=20)
    assert not home.exists()


@pytest.mark.starts_ray
def test_threads_share_one_ray_which_outlives_the_thread_that_started_it(
    monkeypatch, run, tmp_path
):
    monkeypatch.chdir(tmp_path)
    environment, others = dict(os.environ), psutil.Process().children(recursive=True)
    has_started, may_leave = threading.Event(), threading.Event()

    def start_ray_and_leave():
        with connect(1, None):
            has_started.set()
            may_leave.wait()

    first = threading.Thread(target=start_ray_and_leave, daemon=True)
    first.start()
    assert has_started.wait(120)
    with connect(1, None) as executor, ThreadPoolExecutor(3) as threads:
        may_leave.set()
        first.join()
        assert not ray._private.auto_init_hook.enable_auto_connect
        assert list(executor.map(lambda _: Path.cwd(), [range(1)])) == [tmp_path]
        study = threads.submit(lmpc.run, paper(), "run")
        sweep = threads.submit(lmpc.sweep, paper(), "sweep", seeds=2)
        wide = paper({"disturbance.sampler": lambda rng, k: rng.uniform(-0.2, 0.2, (k, 2))})
        refused = threads.submit(lmpc.run, wide, "refused")
        assert lmpc.validate(study.result(), 50)["iteration"] == 2

    assert_identical(run(paper()).path, "run")
    assert len(sweep.result()) == 4
    with pytest.raises(lmpc.InputError, match=r"drew .* for roll-out .* outside disturbance.set"):
        refused.result()
    assert set(alive(psutil.Process().children(recursive=True))) <= set(others)
    assert os.environ["HOME"] == environment["HOME"]
    assert os.environ.get("RAY_AUTH_TOKEN") == environment.get("RAY_AUTH_TOKEN")


def test_a_ray_not_shown_to_stay_on_loopback_is_never_started(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(ray, "__version__", "2.999.0")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    study = ["run", "paper", "--iterations", 1, "-R", 10, "-M", 10]
    for result in (cli(*study), cli("cluster", "up")):
        assert result.status == 1
        assert "Ray 2.999.0 is not known to stay on loopback" in result.err
        assert "--workers 0" in result.err
    assert cli(*study, "--workers", 0).status == 0
    assert f"ray=={loopback.SERIES[-1]}." in (ROOT / "constraints.txt").read_text()

    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        assert "On Windows" in loopback.refusal()
