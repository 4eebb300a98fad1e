"""A default run's own Ray: on loopback, and gone afterwards whatever happens."""

import ipaddress
import os
import signal
import subprocess
import sys
from contextlib import suppress

import psutil

import lmpc_dist as lmpc
from tests.support import alive, started, wait_for


def addresses(processes):
    found = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            for connection in process.net_connections():
                found |= {end.ip for end in (connection.laddr, connection.raddr) if end}
    return {ipaddress.ip_address(address.removeprefix("::ffff:")) for address in found}


def test_ctrl_c_ends_a_loopback_only_ray_and_says_how_to_resume(tmp_path):
    process = started("run", "paper", "--iterations", 5000, "--out", tmp_path)
    wait_for((tmp_path / "iterations" / "0002").exists)
    family = psutil.Process(process.pid).children(recursive=True)
    used = addresses([psutil.Process(process.pid), *family])
    os.killpg(process.pid, signal.SIGINT)
    _, errors = process.communicate(timeout=60)

    assert len(family) > 3
    assert used
    assert all(address.is_loopback for address in used)
    assert process.returncode == 130
    assert "Run the same command to resume" in errors
    assert "Traceback" not in errors
    assert alive(family) == []
    assert not list(tmp_path.glob("iterations/.*"))
    assert len(lmpc.open_run(tmp_path).summary) >= 2


PROGRAM = """
import os, sys, psutil, pytest
import lmpc_dist as lmpc

def broken(rng, size):
    if os.getpid() != coordinator:
        raise KeyError("no such sensor")
    return rng.uniform(-0.1, 0.1, (size, 2))

coordinator, environment = os.getpid(), dict(os.environ)
problem = lmpc.load_problem("paper", {"learning.iterations": 1})
with pytest.raises(lmpc.ClusterError, match="KeyError: 'no such sensor'") as failure:
    lmpc.run(problem.replace({"disturbance.sampler": broken}), sys.argv[1] + "/a", workers=1)
assert "in broken" in failure.value.__notes__[0]
assert [p for p in psutil.Process().children(recursive=True) if p.status() != "zombie"] == []

def wide(rng, size):
    return rng.uniform(-0.2, 0.2, (size, 2))

with pytest.raises(lmpc.InputError, match=r"drew .* for roll-out .* outside disturbance.set"):
    lmpc.run(problem.replace({"disturbance.sampler": wide}), sys.argv[1] + "/b", workers=1)
assert os.environ["HOME"] == environment["HOME"]
assert "RAY_AUTH_TOKEN" not in os.environ.keys() - environment.keys()
"""


def test_a_workers_error_arrives_with_its_cause_and_ray_is_cleaned_up(tmp_path):
    program = subprocess.run(
        [sys.executable, "-c", PROGRAM, tmp_path], capture_output=True, text=True
    )
    assert program.returncode == 0, program.stderr
