"""A lasting Ray cluster on this machine: a head and worker nodes, on loopback, with a token."""

import json
import os
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock

from lmpc_dist import limits
from lmpc_dist.errors import ClusterError, InputError, StorageError
from lmpc_dist.runtime import machine, supervisor
from lmpc_dist.runtime.ray import loopback

NAME = "local-cluster"
_PATIENCE = 120  # seconds for a node to come up


@dataclass
class LocalCluster:
    port: int
    token: str = field(repr=False)
    home: str
    # Each node's launcher, the head's first, as (id, start time): an id alone may be reused.
    launchers: list[tuple[int, float]] = field(default_factory=list)

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    def joined(self) -> AbstractContextManager[None]:
        from lmpc_dist.runtime.ray import session

        return session.joined(self.address, loopback.ray_only(self._environment))

    def nodes(self) -> list[dict[str, Any]]:
        """Ray's own records, the head's first."""
        import ray

        with self.joined():
            return sorted(ray.nodes(), key=lambda node: node["Resources"].get("CPU", 0))

    def launcher(self, node: int) -> psutil.Process | None:
        """None if it has ended."""
        with suppress(psutil.Error, IndexError):
            pid, born = self.launchers[node]
            process = psutil.Process(pid)
            if abs(_age_at_boot(process) - born) < 0.1 and loopback.is_alive(process):
                return process
        return None

    @property
    def _environment(self) -> dict[str, str]:
        return loopback.environment(Path(self.home), self.token)

    def start_node(self, cpus: int, *options: str) -> None:
        command = [
            sys.executable,
            "-m",
            "lmpc_dist.runtime.ray.loopback_node",
            "start",
            "--block",
            *options,
            "--node-ip-address=127.0.0.1",
            "--disable-usage-stats",
            f"--num-cpus={cpus}",
            "--num-gpus=0",
            f"--object-store-memory={loopback.object_store_bytes(cpus)}",
            # Nodes share this machine's ports, so let the system hand them out.
            "--min-worker-port=0",
            "--max-worker-port=0",
            "--dashboard-agent-listen-port=0",
        ]
        with (Path(self.home) / "nodes.log").open("ab") as log:
            launcher = psutil.Popen(
                command,
                env=os.environ | self._environment,
                cwd=self.home,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.launchers.append((launcher.pid, _age_at_boot(launcher)))
        _state_file().touch(0o600)  # it holds the token
        _state_file().write_text(json.dumps(asdict(self)))

    def wait_until(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not ready():
            died = not all(map(self.launcher, range(len(self.launchers))))
            if died or time.monotonic() > deadline:
                log = (Path(self.home) / "nodes.log").read_text(errors="replace").split()
                raise ClusterError(
                    f"A node did not start; try fewer. Ray's log ends: {' '.join(log[-60:])}"
                )
            time.sleep(0.2)

    def stop(self) -> None:
        """Ends the launchers and their descendants, and no other process."""
        launchers = [p for p in map(self.launcher, range(len(self.launchers))) if p is not None]
        family = set(launchers)
        for launcher in launchers:
            with suppress(psutil.Error):
                family |= set(launcher.children(recursive=True))
        # The head's server first. If it told a study that its node had died, Ray would end that
        # process on the spot, with no message.
        for process in family:
            with suppress(psutil.Error):
                if process.name() == "gcs_server":
                    process.kill()
        loopback.clean_up(Path(self.home), family)
        _state_file().unlink(missing_ok=True)


def up(nodes: int, cpus: int | None) -> LocalCluster:
    """`cpus` is for each worker node. The head takes no roll-outs."""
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
        cluster = LocalCluster(_free_port(), secrets.token_hex(32), str(loopback.make_home()))
        try:
            _start(cluster, nodes, cpus)
        except BaseException:
            cluster.stop()
            raise
    supervisor.tell(ray_home="")  # it is meant to outlive this command
    return cluster


def running() -> LocalCluster:
    cluster = _stored()
    if cluster is None or not cluster.launcher(0):
        raise ClusterError(f"No {NAME} is running. Start one with `lmpc cluster up`.")
    return cluster


def down() -> bool:
    """Whether there was a cluster to end."""
    with _lock():
        cluster = _stored()
        if cluster is not None:
            cluster.stop()
    return cluster is not None


def _start(cluster: LocalCluster, nodes: int, cpus: int) -> None:
    import ray

    head = ["--head", f"--port={cluster.port}", "--include-dashboard=false"]
    cluster.start_node(0, *head, f"--temp-dir={cluster.home}")
    cluster.wait_until((Path(cluster.home) / "ray_current_cluster").exists)
    with cluster.joined():
        # One at a time, or nodes race for the same socket names.
        for _ in range(nodes):
            cluster.start_node(cpus, f"--address={cluster.address}")
            cluster.wait_until(lambda: len(ray.nodes()) == len(cluster.launchers))


def _age_at_boot(process: psutil.Process) -> float:
    """Its start time, in a form that setting the clock does not change."""
    return process.create_time() - psutil.boot_time()


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _state_file() -> Path:
    """Named after the host, since machines may share a home directory."""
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
