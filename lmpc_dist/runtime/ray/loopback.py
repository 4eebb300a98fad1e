"""What keeps a Ray of our own on loopback, and removes it afterwards. Ray's defaults do neither."""

import json
import os
import shutil
import site
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from lmpc_dist.errors import ClusterError
from lmpc_dist.runtime import machine, supervisor

# Those whose system calls were traced, and stayed on loopback. The switches are partly private.
# pyproject.toml allows exactly these.
SERIES = ("2.60", "2.61")
BEYOND_LOOPBACK = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"  # unless 0, 127.0.0.1 becomes the LAN address
_LONGEST_TEMP = 20  # bytes; Ray's sockets lie deep below it, and a socket's path may have 107


def refusal() -> str | None:
    """Why a Ray that we start here might not stay on loopback."""
    import ray

    if sys.platform == "win32":
        return "On Windows, Ray cannot be kept from querying cloud metadata addresses. Use WSL."
    if ".".join(ray.__version__.split(".")[:2]) not in SERIES:
        return (
            f"Ray {ray.__version__} is not known to stay on loopback, so lmpc will not start it. "
            f'Install one that is: pip install "ray=={SERIES[-1]}.*".'
        )
    return None


def require_supported(alternative: str) -> None:
    if reason := refusal():
        raise ClusterError(f"{reason} {alternative}")


def object_store_bytes(cpus: int) -> int:
    """Ray would reserve a third of the machine's memory, for blocks of a few megabytes."""
    largest = min(machine.usable_memory() // 4, 2**31)  # on macOS, Ray refuses more than 2 GiB
    return min(2**28 * (1 + cpus // 4), largest)


def make_home() -> Path:
    """A private folder, as both HOME and Ray's temporary directory."""
    short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_TEMP
    home = Path(tempfile.mkdtemp(prefix="lmpc-", dir=None if short else "/tmp"))
    supervisor.tell(ray_home=str(home))
    # Without this file a head node asks cloud metadata addresses where it runs.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return home


def environment(home: Path, token: str) -> dict[str, str]:
    return {
        "HOME": str(home),
        # What workers would otherwise look for in the private HOME.
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": token,
        BEYOND_LOOPBACK: "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        # At Ray's own low priority, any other busy program slows the workers dozens of times.
        "RAY_worker_niceness": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled",
    }


def ray_only(variables: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in variables.items() if name.startswith("RAY_")}


@contextmanager
def settings(variables: Mapping[str, str | None]) -> Iterator[None]:
    """Apply `variables` to Ray in this process for a while, even if it has read them already.

    None removes a variable.
    """
    from ray._private import ray_constants

    constants = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": False}
    if variables.get(BEYOND_LOOPBACK) == "0":
        constants["ENABLE_RAY_CLUSTER"] = False
    old_constants = {name: getattr(ray_constants, name, False) for name in constants}
    old_variables = {name: os.environ.get(name) for name in variables}
    vars(ray_constants).update(constants)
    _set_environment(variables)
    try:
        yield
    finally:
        vars(ray_constants).update(old_constants)
        _set_environment(old_variables)


def _set_environment(variables: Mapping[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def started_in(home: Path) -> set[psutil.Process]:
    """The processes that Ray started in the private HOME, and their descendants."""
    found = set()
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            names_home = any(str(home) in word for word in process.cmdline())
            if names_home and process.environ().get("HOME") == str(home):
                found |= {process, *process.children(recursive=True)}
    return found


def identify(processes: set[psutil.Process]) -> str:
    """For `identified`. Some rename themselves, so `started_in` misses them as orphans."""
    return json.dumps([(process.pid, process.create_time()) for process in processes])


def identified(text: str) -> set[psutil.Process]:
    """Those that are left. An id alone may have been reused."""
    found = set()
    for pid, born in json.loads(text):
        with suppress(psutil.Error):
            if (process := psutil.Process(pid)).create_time() == born:
                found.add(process)
    return found


def clean_up(home: Path, processes: set[psutil.Process]) -> None:
    """End those of our own processes that are left, and delete their files."""
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + 10
    while any(map(is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)
    shutil.rmtree(home, ignore_errors=True)
    supervisor.tell(ray_home="")


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
