"""Ray on this machine, on loopback and with a token: a study's private Ray, or a lasting cluster.

Each node is a launcher, which leads a session that holds all the node's processes.
"""

import json
import os
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import psutil
import ray
from filelock import FileLock

from lmpc_dist import limits
from lmpc_dist.errors import ClusterError, InputError, StorageError
from lmpc_dist.runtime import machine, supervisor
from lmpc_dist.runtime.ray import loopback, session

NAME = "local-cluster"
_START_SECONDS = 120  # for a node to come up
_NODE_OPTIONS = (
    "--block",
    "--node-ip-address=127.0.0.1",
    "--disable-usage-stats",
    "--include-log-monitor=false",
    "--num-gpus=0",
    # Nodes share this machine's ports, so let the system hand them out.
    "--min-worker-port=0",
    "--max-worker-port=0",
    "--dashboard-agent-listen-port=0",
)
_HEAD_OPTIONS = ("--head", "--port=0", "--include-dashboard=false", "--no-monitor")


@dataclass
class LocalCluster:
    home: str = field(default_factory=loopback.make_home)
    token: str = field(default_factory=lambda: secrets.token_hex(32), repr=False)
    port: int = 0  # until the head is up
    is_private: bool = False
    # Each node's launcher, the head's first, as (id, start time): an id alone may be reused.
    launchers: list[tuple[int, float]] = field(default_factory=list)

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    @contextmanager
    def joined(self) -> Iterator[None]:
        """A Ray session on it, as soon as its head is up."""
        announcement = Path(self.home, "ray_current_cluster")
        self.wait_until(lambda: announcement.exists() and announcement.stat().st_size > 0)
        self.port = int(announcement.read_text().rpartition(":")[2])
        with session.joined(self.address, loopback.ray_variables(self.token)):
            yield

    def nodes(self) -> list[dict[str, Any]]:
        """Ray's own records, the head's first."""
        with self.joined():
            return sorted(ray.nodes(), key=lambda node: node["Resources"].get("CPU", 0))

    def launcher(self, node: int) -> psutil.Process | None:
        """The process that launched a node, unless it has ended."""
        with suppress(psutil.Error, IndexError):
            pid, born = self.launchers[node]
            process = psutil.Process(pid)
            is_same = abs(_start_since_boot(process) - born) < 0.1
            if is_same and process.status() != psutil.STATUS_ZOMBIE:
                return process
        return None

    def start_node(self, cpus: int) -> subprocess.Popen[bytes]:
        """Launch a node, without waiting for it. The first is the head."""
        head = (*_HEAD_OPTIONS, f"--temp-dir={self.home}")
        role = (f"--address={self.address}",) if self.launchers else head
        sizes = f"--num-cpus={cpus}", f"--object-store-memory={_object_store_bytes(cpus)}"
        owner = {loopback.PRIVATE_TO: str(Path.cwd())} if self.is_private else {}
        with Path(self.home, "nodes.log").open("ab") as log:
            launcher = subprocess.Popen(
                [sys.executable, "-m", loopback.__name__, "start", *_NODE_OPTIONS, *role, *sizes],
                env=loopback.node_environment(self.home, self.token) | owner,
                cwd=session.PACKAGE_PARENT,
                stdin=subprocess.PIPE if self.is_private else subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.launchers.append((launcher.pid, _start_since_boot(psutil.Process(launcher.pid))))
        supervisor.tell(sessions=[pid for pid, _ in self.launchers])
        if not self.is_private:
            _state_file().touch(0o600)  # it holds the token
            _state_file().write_text(json.dumps(asdict(self)))
        return launcher

    def wait_until(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not ready():
            died = not all(map(self.launcher, range(len(self.launchers))))
            if died or time.monotonic() > deadline:
                log = Path(self.home, "nodes.log").read_text(errors="replace").split()
                remedy = (
                    "Use --workers 0 to do without it" if self.is_private else "Try fewer nodes"
                )
                raise ClusterError(
                    f"Ray could not start. {remedy}. Its log ends: {' '.join(log[-60:])}"
                )
            time.sleep(0.05)

    def stop(self) -> None:
        """End the nodes' processes, and no others.

        The head goes first. If it told a study that its node had died, Ray would end that process
        on the spot, with no message.
        """
        # A killed launcher leaves processes that work in `home`. Its id alone may have been reused.
        at_home = set()
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                if os.path.realpath(self.home) == process.cwd():
                    at_home.add(os.getsid(process.pid))
        pids = enumerate(pid for pid, _ in self.launchers)
        sessions = [pid for node, pid in pids if pid in at_home or self.launcher(node)]
        supervisor.remove(sessions, self.home)
        _state_file().unlink(missing_ok=True)


@contextmanager
def private(workers: int | None) -> Iterator[LocalCluster]:
    """Launches, without waiting for it, a one-node Ray that ends with this process."""
    loopback.require_supported("Or use --workers 0, or join a cluster with --address.")
    cluster = LocalCluster(is_private=True)
    with cluster.start_node(int(workers or machine.default_workers())) as launcher:
        try:
            yield cluster
        finally:
            supervisor.remove([launcher.pid], cluster.home)
            supervisor.tell(sessions=[], folder=None)


def up(nodes: int, cpus: int | None) -> LocalCluster:
    """Start a lasting cluster, with `cpus` on each worker node. The head takes no roll-outs."""
    if nodes < 1 or (cpus is not None and cpus < 1):
        raise InputError("A cluster needs at least one worker node, with at least one CPU.")
    cpus = cpus or max(machine.default_workers() // nodes, 1)
    limits.require_at_most("--nodes", nodes, limits.LOCAL_NODES, "Give each more --cpus instead.")
    limits.require_at_most("CPUs", nodes * cpus, limits.WORKERS, "Use fewer --cpus.")
    loopback.require_supported("Or run studies with --workers 0, which needs no cluster.")
    with _lock():
        if (old := _stored()) is not None:
            if old.launcher(0):
                raise InputError(f"A cluster is up at {old.address}. `lmpc cluster down` ends it.")
            old.stop()
        cluster = LocalCluster()
        try:
            cluster.start_node(0)
            with cluster.joined():
                for _ in range(nodes):  # one at a time, or they race for the same socket names
                    cluster.start_node(cpus)
                    cluster.wait_until(lambda: len(ray.nodes()) == len(cluster.launchers))
        except BaseException:
            cluster.stop()
            raise
    supervisor.tell(sessions=[], folder=None)  # it is meant to outlive this command
    return cluster


def running() -> LocalCluster:
    cluster = _stored()
    if cluster is None or not cluster.launcher(0):
        raise ClusterError(f"No {NAME} is running. Start one with `lmpc cluster up`.")
    return cluster


def down() -> bool:
    """End the lasting cluster, and say whether there was one."""
    with _lock():
        cluster = _stored()
        if cluster is not None:
            cluster.stop()
    return cluster is not None


def _object_store_bytes(cpus: int) -> int:
    """The object store's size. Ray would take a third of the memory, for blocks of megabytes."""
    largest = min(machine.usable_memory() // 4, 2**31)  # on macOS, Ray refuses more than 2 GiB
    return min(2**28 * (1 + cpus // 4), largest)


def _start_since_boot(process: psutil.Process) -> float:
    """A process's start time, in a form that setting the clock does not change."""
    return process.create_time() - psutil.boot_time()


def _state_file() -> Path:
    """The lasting cluster's record. It names the host, since machines may share a home."""
    base = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    return base / "lmpc_dist" / f"cluster-{socket.gethostname()}.json"


def _lock() -> FileLock:
    try:
        _state_file().parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(
            f"Cannot keep the cluster's record in {_state_file().parent}: {error.strerror}. Set "
            "XDG_STATE_HOME to a writable directory."
        ) from error
    return FileLock(_state_file().with_suffix(".lock"))


def _stored() -> LocalCluster | None:
    try:
        return LocalCluster(**json.loads(_state_file().read_text()))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, TypeError) as error:
        raise StorageError(
            f"{_state_file()} is damaged. End the cluster's `ray start` processes, and delete it."
        ) from error
