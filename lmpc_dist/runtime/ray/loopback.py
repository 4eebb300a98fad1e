"""What keeps a Ray that we start on loopback, which its defaults do not.

Run with `python -m`, this is the launcher of one node: `ray start`, with the same arguments.
"""

import os
import site
import sys
import tempfile
from pathlib import Path

from lmpc_dist.errors import ClusterError
from lmpc_dist.runtime import supervisor

# Those whose system calls were traced, and stayed on loopback. The switches are partly private.
# pyproject.toml allows exactly these.
SERIES = ("2.60", "2.61")
BEYOND_LOOPBACK = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"  # unless 0, 127.0.0.1 becomes the LAN address
JOB_VARIABLE = "RAY_JOB_CONFIG_JSON_ENV_VAR"  # set for a Ray Job's entry point, and nothing else
PRIVATE_TO = "LMPC_PRIVATE_TO"  # gives a private Ray's launcher its owner's working directory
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


def make_home() -> str:
    """A private folder, as both HOME and Ray's temporary directory."""
    short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_TEMP
    home = tempfile.mkdtemp(prefix="lmpc-", dir=None if short else "/tmp")
    supervisor.tell(folder=home)
    # Without this file a head node asks cloud metadata addresses where it runs.
    Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
    return home


def ray_variables(token: str) -> dict[str, str]:
    """Ray's settings, for the nodes and for any process that joins them."""
    return {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": token,
        BEYOND_LOOPBACK: "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled",
    }


def node_environment(home: str, token: str) -> dict[str, str]:
    return {
        **os.environ,
        **ray_variables(token),
        "HOME": home,
        # What workers would otherwise look for in the private HOME.
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
        # At Ray's own low priority, any other busy program slows the workers dozens of times.
        "RAY_worker_niceness": "0",
        # A raylet that is ready before its object store would sleep for a second, and try again.
        "RAY_raylet_client_connect_timeout_milliseconds": "20",
        "RAY_raylet_client_num_connect_attempts": "500",
    }


def _launch() -> None:
    home, working_directory = os.environ["HOME"], os.environ.pop(PRIVATE_TO, None)
    os.chdir(working_directory or home)
    if working_directory is not None:
        if not os.fork():
            sys.stdin.read()  # until the owner has ended, even by SIGKILL
            supervisor.remove([os.getsid(0)], home)
            return
        # If it found the gRPC of Ray's extras, it would also serve ray:// and metrics.
        sys.modules["grpc"] = None  # type: ignore[assignment]

    from ray._private import ray_constants, services
    from ray.scripts.scripts import main

    # The setting that keeps Ray on loopback also makes `ray start --address` refuse to add a node.
    # So the launcher alone lifts it, and fixes its own address; the node's processes keep it.
    if "--head" not in sys.argv:
        ray_constants.ENABLE_RAY_CLUSTER = True
        services.node_ip_address_from_perspective = lambda address=None: "127.0.0.1"
    main()


if __name__ == "__main__":
    _launch()
