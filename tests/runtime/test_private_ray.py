"""A default run's own Ray: on loopback, and gone afterwards whatever happens."""

import ipaddress
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import ray

import lmpc_dist as lmpc
from lmpc_dist.runtime.ray import loopback
from tests.support import ROOT, alive, assert_identical, paper, started, wait_for


def addresses(processes):
    found = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            for connection in process.net_connections():
                found |= {end.ip for end in (connection.laddr, connection.raddr) if end}
    return {ipaddress.ip_address(address.removeprefix("::ffff:")) for address in found}


def raylet(process):
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.Error):
            if child.name() == "raylet" and "HOME" in child.environ():
                return child
    return None


@pytest.mark.starts_ray
def test_ctrl_c_ends_a_loopback_only_ray_and_says_how_to_resume(tmp_path):
    environment = os.environ | {"RAY_AUTH_MODE": "disabled"}
    process = started("run", "paper", "--iterations", 5000, "--out", tmp_path, env=environment)
    wait_for(lambda: (tmp_path / "iterations" / "0002").exists() or process.poll())
    family = psutil.Process(process.pid).children(recursive=True)
    used, given = addresses(family), raylet(process).environ()
    programs = " ".join(word for member in family for word in member.cmdline()[:3]).lower()
    os.killpg(process.pid, signal.SIGINT)
    _, errors = process.communicate(timeout=60)

    assert len(family) > 3
    assert not [name for name in ("dashboard", "runtimeenv", "monitor") if name in programs]
    assert used
    assert all(address.is_loopback for address in used)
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
    out = tmp_path / "run"
    process = started("run", "paper", "--set", "disturbance.set=5", "--out", out, "--workers", 1)
    home = Path(wait_for(lambda: raylet(process)).environ()["HOME"])
    family = psutil.Process(process.pid).children(recursive=True)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 2
    assert "disturbance" in errors
    assert "Traceback" not in errors
    assert alive(family) == []
    assert not home.exists()
    assert not out.exists()


PROGRAM = """
import os, sys, threading, psutil, pytest, ray
from concurrent.futures import ThreadPoolExecutor
import lmpc_dist as lmpc
from lmpc_dist.runtime.connect import connect
from tests.support import paper

def broken(rng, size):
    if os.getpid() != coordinator:
        raise KeyError("no such sensor")
    return rng.uniform(-0.1, 0.1, (size, 2))

def wide(rng, size):
    return rng.uniform(-0.2, 0.2, (size, 2))

def start_ray_and_leave():
    with connect(1, None):
        has_started.set()
        may_leave.wait()

coordinator, environment, out = os.getpid(), dict(os.environ), sys.argv[1]
has_started, may_leave = threading.Event(), threading.Event()
first = threading.Thread(target=start_ray_and_leave)
first.start()
assert has_started.wait(120)
with connect(1, None), ThreadPoolExecutor(4) as threads:
    may_leave.set()
    first.join()
    assert not ray._private.auto_init_hook.enable_auto_connect
    run = threads.submit(lmpc.run, paper(), out + "/run")
    sweep = threads.submit(lmpc.sweep, paper(), out + "/sweep", seeds=2)
    failing = threads.submit(lmpc.run, paper({"disturbance.sampler": broken}), out + "/a")
    refused = threads.submit(lmpc.run, paper({"disturbance.sampler": wide}), out + "/b")
    assert lmpc.validate(run.result(), 50)["iteration"] == 2

assert len(sweep.result()) == 4
with pytest.raises(lmpc.InputError, match="sampler raised KeyError: 'no such sensor'"):
    failing.result()
with pytest.raises(lmpc.InputError, match=r"drew .* for roll-out .* outside disturbance.set"):
    refused.result()
assert [p for p in psutil.Process().children(recursive=True) if p.status() != "zombie"] == []
assert os.environ["HOME"] == environment["HOME"]
assert "RAY_AUTH_TOKEN" not in os.environ.keys() - environment.keys()
"""


@pytest.mark.starts_ray
def test_threads_share_one_ray_and_each_gets_its_own_result_or_error(run, tmp_path):
    program = subprocess.run(
        [sys.executable, "-c", PROGRAM, tmp_path],
        capture_output=True,
        text=True,
        cwd=ROOT,
        timeout=300,
    )
    assert program.returncode == 0, program.stderr
    assert_identical(run(paper()).path, tmp_path / "run")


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
