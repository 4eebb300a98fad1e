"""This process's Ray session, on a cluster that runs already."""

import ipaddress
import logging
import os
import signal
import socket
import threading
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import ray
from ray import _raylet
from ray._private import auto_init_hook, ray_constants
from ray.job_config import JobConfig

from lmpc_dist.errors import ClusterError, InputError
from lmpc_dist.runtime.ray.loopback import BEYOND_LOOPBACK, JOB_VARIABLE

PACKAGE_PARENT = Path(__file__).parents[3]
_PROBE_SECONDS = 8
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0"


def is_open() -> bool:
    return bool(ray.is_initialized())


@contextmanager
def joined(address: str, own_variables: Mapping[str, str]) -> Iterator[None]:
    """A session on the cluster at `address`. One that we did not start has no `own_variables`."""
    variables = dict(own_variables)
    if os.environ.get("RAY_AUTH_TOKEN") and "RAY_AUTH_MODE" not in os.environ:
        variables["RAY_AUTH_MODE"] = "token"  # before 2.61, Ray would not send the token
    # Ray reads these variables only at its import, which may be long past.
    constants = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": False, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": True}
    if address != "auto" and _reach(address).is_loopback:
        variables[BEYOND_LOOPBACK], constants["ENABLE_RAY_CLUSTER"] = "0", False
    with ExitStack() as stack:
        stack.callback(_read_authentication)
        stack.enter_context(_overridden(os.environ, variables))
        stack.enter_context(_overridden(vars(ray_constants), constants))
        # Without a session, any call to Ray would start one that listens beyond loopback.
        stack.enter_context(_overridden(vars(auto_init_hook), {"enable_auto_connect": False}))
        stack.callback(ray.shutdown)
        _read_authentication()
        # A job's runtime environment is only for the cluster that runs the job.
        with _overridden(os.environ, {JOB_VARIABLE: None} if own_variables else {}):
            _init(address)
        yield


def _reach(address: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """The IP address of a head that answers. It fails in seconds, where Ray tries for minutes."""
    try:
        parts = urlsplit(address if "//" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or port is None:
        raise InputError(
            "address: expected HOST:PORT, ray://HOST:PORT, auto or local-cluster, found "
            f"{address!r}."
        )
    try:
        with socket.create_connection((host, port), timeout=_PROBE_SECONDS) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
                connection.sendall(_HTTP2_GREETING)
                if connection.recv(9)[3:4] != b"\x04":  # gRPC answers with a SETTINGS frame
                    raise ConnectionError("another kind of server is there")
            return ipaddress.ip_address(connection.getpeername()[0])
    except (OSError, UnicodeError) as error:
        raise ClusterError(
            f"No Ray answers at {address} ({error}). Check the address and that the head node is "
            "up, or leave --address out to run on this machine."
        ) from error


def _init(address: str) -> None:
    is_client, options = "://" in address, {}
    # Ray puts the working directory on the workers' path, where a namesake would hide this package.
    if Path("lmpc_dist").exists() and not is_client:
        options["job_config"] = JobConfig(_py_driver_sys_path=[str(PACKAGE_PARENT)])
    handler = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
    except Exception as error:
        cause = " ".join(f"{error} {error.__cause__ or ''}".split()).rstrip(".")
        place = "Install ray[client], and run this" if is_client else "Run this on a node,"
        raise ClusterError(
            f"Cannot join the Ray cluster at {address}: {cause[:500]}. {place} with the cluster's "
            "RAY_AUTH_TOKEN and its versions of Ray and Python."
        ) from error
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray puts in its own


@contextmanager
def _overridden(settings: MutableMapping[str, Any], values: Mapping[str, Any]) -> Iterator[None]:
    """Give `settings` other values for a while. None stands for no entry."""

    def assign(entries: Mapping[str, Any]) -> None:
        for name, value in entries.items():
            if value is None:
                settings.pop(name, None)
            else:
                settings[name] = value

    before = {name: settings.get(name) for name in values}
    assign(values)
    try:
        yield
    finally:
        assign(before)


def _read_authentication() -> None:
    """Make Ray read its mode and token again. It keeps the first that it saw."""
    if hasattr(_raylet, "AuthenticationTokenLoader"):  # an older Ray has no tokens
        _raylet.Config.initialize("")
        _raylet.AuthenticationTokenLoader.instance().reset_cache()
