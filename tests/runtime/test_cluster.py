"""A real Ray cluster and real faults: the stored results must not change by a bit.

The tests run in order on one cluster, which the later ones take apart node by node.
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, chdir, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib import import_module
from pathlib import Path

import pandas as pd
import psutil
import pytest
import ray

import lmpc_dist as lmpc
from lmpc_dist.activity import Listener, heard_by
from lmpc_dist.problem.file import ready_to_simulate
from lmpc_dist.runtime.connect import connect
from lmpc_dist.runtime.ray import executor as ray_executor
from lmpc_dist.runtime.ray import local_cluster, watch
from lmpc_dist.tube.sampling import scores
from tests import fmus
from tests.carts import NORMAL, cart
from tests.loop.test_fmu import tanks_problem
from tests.loop.test_linearise import BRIEF
from tests.support import (
    ROOT,
    alive,
    assert_identical,
    command,
    exhaustive,
    paper,
    started,
    tube,
    wait_for,
)

pytestmark = [pytest.mark.xdist_group("cluster"), pytest.mark.starts_ray]
ON_CLUSTER = ["--address", "local-cluster"]
THERE = {"address": "local-cluster"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        quick_to_miss_a_node = {
            "RAY_health_check_initial_delay_ms": "0",
            "RAY_health_check_period_ms": "200",
        }
        try:
            environment = os.environ | quick_to_miss_a_node
            result = command("cluster", "up", "--nodes", 2, "--cpus", 1, env=environment)
            assert result.returncode == 0, result.stderr
            yield local_cluster.running()
        finally:
            local_cluster.down()


def family(cluster, nodes=None):
    launchers = filter(None, map(cluster.launcher, nodes or range(len(cluster.launchers))))
    return [member for one in launchers for member in (one, *one.children(recursive=True))]


def workers(cluster, node):
    def is_worker(process):
        with suppress(psutil.Error):
            return "".join(process.cmdline()).startswith(("ray::IDLE", "ray::lmpc_work"))

    return list(filter(is_worker, family(cluster, [node])))


def send(number, processes):
    assert processes
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def remove_workers(cluster):
    """Kill the worker nodes that are left, and wait until the head misses them."""
    send(signal.SIGKILL, family(cluster, range(1, len(cluster.launchers))))
    wait_for(lambda: sum(node["Alive"] for node in ray.nodes()) == 1)


def read_until(process, words):
    seen = ""
    while words not in seen:
        line = process.stderr.readline()
        assert line, seen
        seen += line


def connections(process):
    try:
        return process.net_connections()
    except psutil.NoSuchProcess:  # Ray's helpers come and go
        return []


def test_the_cluster_is_on_loopback_and_wants_its_token(cluster, cli):
    listening = {
        connection.laddr.ip.removeprefix("::ffff:")
        for process in family(cluster)
        for connection in connections(process)
    }
    assert listening == {"127.0.0.1"}
    assert cli("cluster", "status").out.count("alive") == 3
    assert "A cluster is up" in cli("cluster", "up").err
    stranger = command(
        "run", "paper", "--address", cluster.address, env=os.environ | {"RAY_AUTH_TOKEN": "wrong"}
    )
    assert stranger.returncode == 1
    assert f"Cannot join the Ray cluster at {cluster.address}" in stranger.stderr


def test_a_programs_own_session_is_used_and_left_running(cluster):
    with cluster.joined():
        with connect(None, None) as executor:
            assert (executor.workers, list(executor.map(len, [range(7)]))) == (2, [7])
        assert ray.get(ray.put(7)) == 7
        with pytest.raises(lmpc.InputError, match="has a Ray session already"):
            connect(None, cluster.address).__enter__()


def test_a_job_uses_the_cluster_that_runs_it(cluster, monkeypatch):
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    monkeypatch.setenv("RAY_ADDRESS", cluster.address)
    monkeypatch.setenv("RAY_AUTH_TOKEN", cluster.token)
    with connect(None, None) as executor:
        assert list(executor.map(lambda _: os.environ["HOME"], [range(1)])) == [cluster.home]


def test_a_job_is_told_to_keep_its_results_outside_its_working_directory(
    cli, monkeypatch, tmp_path
):
    uploaded = tmp_path / "runtime_resources" / "working_dir_files" / "_ray_pkg_1"
    uploaded.mkdir(parents=True)
    monkeypatch.chdir(uploaded)
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    study = ["run", "paper", "--iterations", 1, "-R", 10, "-M", 10, "--workers", 0]
    assert "Give --out an absolute path" in cli(*study).err
    assert cli(*study, "--out", tmp_path / "kept").status == 0


PLANT = """
import physics

def step(x, u, w, p):
    return physics.step(x, u, w, p)

def broken(x, u, w):
    return 1 / 0
"""


class TestInOneSession:
    """Each session has new workers, which take seconds to load their libraries."""

    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def executor(cls, cluster, tmp_path_factory):
        with ExitStack() as stack:
            with chdir(tmp_path_factory.mktemp("session")):  # Ray puts it on the workers' path
                executor = stack.enter_context(connect(None, "local-cluster"))
            yield executor

    @pytest.mark.parametrize(
        "settings",
        [
            {"learning.solver": "lp", "learning.rollouts": 20, "learning.validation": 20},
            {"disturbance.sampler": lambda rng, k: rng.triangular(-0.1, 0, 0.1, (k, 2))},
        ],
        ids=["lp", "sampler"],
    )
    def test_workers_give_the_same_results(self, settings, run, tmp_path):
        lmpc.run(paper(settings), tmp_path, **THERE)
        assert_identical(run(paper(settings)).path, tmp_path)

    @pytest.mark.parametrize("crashes", [False, exhaustive(True)])
    def test_an_fmu_needs_no_file_and_its_crash_is_named_and_resumed(self, crashes, run, tmp_path):
        path = fmus.tanks(tmp_path)
        problem = ready_to_simulate(tanks_problem(path, {"learning.iterations": 1}))
        path.unlink()
        if crashes:
            (tmp_path / "fault").write_text("segfault")
            with pytest.raises(lmpc.InputError, match=r"FMU crashed .* roll-out \d+, step 3"):
                lmpc.run(problem, tmp_path / "there", **THERE)
            (tmp_path / "fault").unlink()
        lmpc.run(problem, tmp_path / "there", **THERE)
        assert_identical(run(problem).path, tmp_path / "there")

    def test_a_sweep_linearises_on_workers_and_keeps_its_cells(self, tmp_path):
        problem = lmpc.load_problem("reactor", BRIEF)
        vary = {"system.operating_point": [{"state": [0.465, 352], "input": 299.2}]}
        tables = [lmpc.sweep(problem, tmp_path, vary=vary, **it) for it in (THERE, {"workers": 0})]
        pd.testing.assert_frame_equal(*tables)
        cell = lmpc.open_run(tmp_path / tables[0]["cell"][0])
        assert cell.target[1] == pytest.approx(352, abs=0.5)

    def test_a_tube_run_resumes_on_workers_with_the_same_results(self, run):
        problem = tube("tanks", horizon=13, iterations=3, rollouts=1000)  # two blocks
        begun = run(problem.replace({"learning.iterations": 1})).path
        assert lmpc.run(problem, begun, **THERE).iterations == [1, 2, 3]
        assert_identical(run(problem).path, begun)

    def test_sampled_margins_are_the_same_after_an_interruption_and_a_killed_worker(
        self, cluster, monkeypatch, run, tmp_path
    ):
        class Fault(Listener):
            def __init__(self, strike):
                self.strike, self.activity = strike, None

            def began(self, activity, total=None):
                self.activity = activity

            def advanced(self, count):
                if self.activity == "Iteration 1: margins":
                    self.activity = self.strike()

        def interrupt():
            raise KeyboardInterrupt

        monkeypatch.setattr(scores, "_AT_ONCE", 0)  # or so small a problem would need no workers
        problem = cart(NORMAL | {"measurement.std": 0.01}, rollouts=4000, validation=50)
        with heard_by(Fault(interrupt)), pytest.raises(KeyboardInterrupt):
            lmpc.run(problem, tmp_path, **THERE)
        assert lmpc.open_run(tmp_path).iterations == []
        with heard_by(Fault(lambda: send(signal.SIGKILL, workers(cluster, 1)))):
            lmpc.run(problem, tmp_path, **THERE)
        assert_identical(run(problem).path, tmp_path)

    def test_a_killed_coordinator_blocks_nobody_and_resumes_on_workers(self, run, tmp_path):
        study = ["paper", "--iterations", 5000, "-R", 60, "-M", 60, "--workers", 0]
        process = started("run", *study, "--out", tmp_path)
        wait_for((tmp_path / "iterations" / "0001").exists)
        [coordinator] = psutil.Process(process.pid).children()
        coordinator.suspend()
        problem = lmpc.open_run(tmp_path).problem
        with pytest.raises(lmpc.InputError, match="holds a live run"):
            lmpc.run(problem, tmp_path, workers=0)
        finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("iterations/0*/*.*")}
        coordinator.kill()
        assert "Run the same command to resume" in process.communicate(timeout=60)[1]

        wanted = len(lmpc.open_run(tmp_path).iterations) + 1
        problem = problem.replace({"learning.iterations": wanted})
        assert len(lmpc.run(problem, tmp_path, **THERE).iterations) == wanted
        assert {path: path.stat().st_mtime_ns for path in finished} == finished
        assert_identical(run(problem).path, tmp_path)

    def test_an_interrupted_sweep_repeats_no_cell_and_equals_single_runs(self, cli, run, tmp_path):
        grid = ["paper", "-R", "30,60", "--seeds", 3, "--iterations", 2, "-M", 60, "--out", "s"]
        process = started("sweep", *grid, *ON_CLUSTER, cwd=tmp_path)
        done = wait_for(lambda: list(tmp_path.glob("s/*/iterations/0002")))
        os.killpg(process.pid, signal.SIGINT)
        assert "same command to resume" in process.communicate(timeout=60)[1]
        assert process.returncode == 130
        assert len(list(tmp_path.glob("s/*/iterations/0002"))) < 6
        stamps = [folder.stat().st_mtime_ns for folder in done]

        assert cli("sweep", *grid, *ON_CLUSTER).status == 0
        assert [folder.stat().st_mtime_ns for folder in done] == stamps
        assert len(pd.read_csv("s/sweep.csv")) == 12
        assert_identical(run(paper(seed=2)).path, "s/R60-N3-seed2")

    def test_a_simulator_travels_to_workers_that_cannot_import_it(self, cli, monkeypatch, tmp_path):
        Path("physics.py").write_text(cli("example", "nonlinear_cart_pole.py").out)
        Path("travelling.py").write_text(PLANT)
        monkeypatch.syspath_prepend(tmp_path)
        plant = import_module("travelling")
        small = {"rollouts": 20, "validation": 20, "settle_steps": 5, "iterations": 1}
        problem = tube("nonlinear-cart-pole", {"task.simulator": "travelling.py:step"}, **small)
        tables = []
        for out, where in {"here": {"workers": 0}, "there": THERE}.items():
            run = lmpc.run(problem, out, **where)
            tables.append(lmpc.compare(run, 2, simulator=plant.step, **where))
        assert_identical("here", "there")
        pd.testing.assert_frame_equal(*(table.drop(columns="step_seconds") for table in tables))
        lmpc.sweep(problem, "grid", seeds=1, **THERE)
        assert_identical("here", "grid/R20-Nauto-seed0")
        bundled = lmpc.validate(run, 4, simulator="nonlinear_cart_pole.py:step", **THERE)
        assert bundled["offset_x1"] == lmpc.validate(run, 4, workers=0)["offset_x1"]
        with pytest.raises(
            lmpc.InputError,
            match=r"validation of iteration 1, task.simulator raised ZeroDivisionError.*"
            r"travelling.py, line 8\) for roll-out 0, step 0",
        ):
            lmpc.validate(run, simulator=plant.broken, **THERE)

    def test_an_error_on_a_worker_is_named(self, executor, tmp_path):
        coordinator = os.getpid()

        def broken(rng, size):
            if os.getpid() != coordinator:
                raise KeyError("no such sensor")
            return rng.uniform(-0.1, 0.1, (size, 2))

        with pytest.raises(lmpc.InputError, match="sampler raised KeyError: 'no such sensor'"):
            lmpc.run(paper({"disturbance.sampler": broken}), tmp_path, **THERE)
        with pytest.raises(lmpc.ClusterError, match=r"(?s)ZeroDivisionError.*On the worker"):
            list(executor.map(lambda _: 1 / 0, [range(1)]))

    def test_other_software_on_a_node_is_refused_before_any_work(self, cli, monkeypatch, tmp_path):
        record = tmp_path / "site" / "highspy-0.1.dist-info"
        record.mkdir(parents=True)
        (record / "METADATA").write_text("Name: highspy\nVersion: 0.1\n")
        monkeypatch.syspath_prepend(record.parent)
        result = cli("run", "paper", *ON_CLUSTER, "--out", "run")
        assert result.status == 1
        assert "there and 0.1 here" in result.err
        assert not Path("run").exists()

    def test_a_run_outlives_a_stopped_worker_a_killed_one_and_a_node(
        self, cluster, caplog, monkeypatch, run, tmp_path
    ):
        class Faults(Listener):
            """They strike as a phase begins or after its first block, with others in flight."""

            def began(self, activity, total=None):
                self.activity = activity
                if activity == "Iteration 2: roll-outs":
                    self.stopped = workers(cluster, 2)
                    send(signal.SIGSTOP, self.stopped)

            def advanced(self, count):
                if self.activity == "Iteration 3: roll-outs":
                    send(signal.SIGKILL, self.stopped)
                elif self.activity == "Iteration 4: roll-outs":
                    send(signal.SIGKILL, family(cluster, [2]))
                self.activity = None

        monkeypatch.setattr(watch, "_OVERDUE_SECONDS", 1)
        problem = paper(iterations=4, rollouts=100_000, validation=100, keep=500)
        with heard_by(Faults()):
            lmpc.run(problem, tmp_path, address="local-cluster")
        assert "far overdue, so it is also being run" in caplog.text
        assert not cluster.launcher(2)
        assert_identical(run(problem).path, tmp_path)

    def test_a_lost_block_is_run_again_but_not_for_ever(self, executor, monkeypatch, tmp_path):
        def dies_once(block):
            if not (mark := tmp_path / "died").exists() and block.start == 1:
                mark.touch()
                os._exit(1)
            return block.start

        assert list(executor.map(dies_once, [range(k, k + 1) for k in range(3)])) == [0, 1, 2]
        monkeypatch.setattr(ray_executor, "_RETRIES", 0)
        with pytest.raises(lmpc.ClusterError, match="Ray lost a task for good"):
            list(executor.map(lambda _: os._exit(1), [range(1)]))

    def test_a_cluster_without_cpus_is_awaited_and_a_late_node_is_checked(
        self, cluster, caplog, monkeypatch, tmp_path
    ):
        remove_workers(cluster)
        altered = tmp_path / "altered" / "lmpc_dist"
        shutil.copytree(ROOT / "lmpc_dist", altered, ignore=shutil.ignore_patterns("__pycache__"))
        with (altered / "tolerances.py").open("a") as source:
            source.write("ZERO = 1e-3\n")
        with ThreadPoolExecutor() as threads:
            study = threads.submit(lmpc.run, paper(), tmp_path / "run", **THERE)
            wait_for(lambda: "The cluster has no CPUs. Waiting" in caplog.text or study.done())
            monkeypatch.setenv("PYTHONPATH", str(altered.parent))
            cluster.start_node(1)
        with pytest.raises(lmpc.ClusterError, match="other software: the source of lmpc_dist is"):
            study.result()
        assert not list(tmp_path.glob("run/iterations/*"))

    def test_a_task_killed_for_memory_ends_with_a_remedy(self, cluster, executor, monkeypatch):
        remove_workers(cluster)
        monkeypatch.setenv("RAY_memory_usage_threshold", "0.0001")
        cluster.start_node(1)
        with pytest.raises(lmpc.ClusterError, match="Free some memory or use fewer --work"):
            list(executor.map(lambda _: time.sleep(600), [range(1)]))
        remove_workers(cluster)


def test_a_sweep_grows_with_the_cluster_until_down_ends_only_what_up_started(
    cluster, cli, tmp_path
):
    grid = ["paper", "--seeds", 6, "--iterations", 5000, "-R", 10, "-M", 10]
    process = started("sweep", *grid, "--out", tmp_path / "s", *ON_CLUSTER)
    read_until(process, "The cluster has no CPUs. Waiting")
    cluster.start_node(2)
    wait_for(lambda: len(list(tmp_path.glob("s/*/run.json"))) == 4)
    members = family(cluster)
    # So that the head dies with a question open, which Ray would wait a minute for.
    [head] = [member for member in family(cluster, [0]) if member.name() == "gcs_server"]
    head.suspend()
    read_until(process, "head has not answered for 5 s. Still waiting")
    with subprocess.Popen(
        [sys.executable, "-c", "input()", "ray start --block"], stdin=subprocess.PIPE
    ) as bystander:
        assert cli("cluster", "down").status == 0
        assert bystander.poll() is None
        bystander.communicate(b"\n")
    assert alive(members) == []
    assert not Path(cluster.home).exists()
    assert cli("cluster", "status").status == 1
    assert process.wait(timeout=45) == 1  # Ray alone would take a minute
    last_line = process.stderr.read().splitlines()[-1]
    assert "cluster" in last_line
    assert "same command to resume" in last_line


def test_down_ends_what_a_killed_launcher_left_behind(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    cluster = local_cluster.LocalCluster()
    orphaning = ["sh", "-c", "sleep 600 >/dev/null & echo $!"]
    launchers = [
        subprocess.Popen(orphaning, cwd=folder, stdout=subprocess.PIPE, start_new_session=True)
        for folder in (cluster.home, tmp_path)
    ]
    ours, anothers = (psutil.Process(int(launcher.communicate()[0])) for launcher in launchers)
    try:
        cluster.launchers = [(launcher.pid, 0) for launcher in launchers]  # the second id is reused
        cluster.stop()
        assert alive([ours, anothers]) == [anothers]
    finally:
        send(signal.SIGKILL, [ours, anothers])


def test_an_address_where_another_server_listens_is_named(cli):
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server:
        threading.Thread(target=server.handle_request).start()
        result = cli("run", "paper", "--address", f"127.0.0.1:{server.server_port}")
    assert result.status == 1
    assert "another kind of server" in result.err


def test_an_address_where_nothing_listens_is_named(cli):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        result = cli("run", "paper", "--address", address)
    assert result.status == 1
    assert f"No Ray answers at {address}" in result.err
    assert not list(Path().iterdir())
    assert "expected HOST:PORT" in cli("run", "paper", "--address", "head-node").err
