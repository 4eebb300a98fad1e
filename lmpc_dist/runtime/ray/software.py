"""Checking that every worker would compute the same results as the coordinator.

The checks are nested functions, which travel by value. So they are the coordinator's own code,
even on a node whose copy of this package is altered or missing.
"""

import logging
from collections.abc import Callable
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from lmpc_dist.errors import ClusterError

_PACKAGES = (
    "lmpc-dist",
    "cvxpy",
    "daqp",
    "ecos",
    "highspy",
    "numba",
    "numpy",
    "pyarrow",
    "pydantic",
    "scipy",
)
_PATIENCE = 30  # seconds


def checked_work() -> Callable[..., Any]:
    """`worker.work`, but a worker with other software only returns a text that says so."""
    survey = _surveyor()
    here = survey()
    there: dict[str, str] = {}  # filled once in each worker process

    def lmpc_work(*arguments: Any) -> Any:
        if not there:
            there.update(survey())
        if there != here:
            differences = "; ".join(
                f"{key} is {there[key]} there and {here[key]} here"
                for key in here
                if there[key] != here[key]
            )
            return (
                f"The node at {ray.util.get_node_ip_address()} has other software: {differences}. "
                "Install the same lmpc_dist on every node, with the same constraints.txt."
            )
        if not arguments:
            return None
        from lmpc_dist.runtime.ray.worker import work

        return work(*arguments)

    return lmpc_work


def require_on_present_nodes(task: Any) -> None:
    """Calls the task of `checked_work` with nothing to do, to refuse before anything is stored."""
    nodes = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
    if not nodes:
        return
    places = [NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes]
    answers = [task.options(num_cpus=0, scheduling_strategy=place).remote() for place in places]
    ready, _ = ray.wait(answers, num_returns=len(answers), timeout=_PATIENCE)
    for node, answer in zip(nodes, answers, strict=True):
        if answer not in ready:
            logging.getLogger("lmpc_dist").warning(
                "The node at %s has run no task within %d s. If the study stalls, check its Ray "
                "logs, and that its ports are open to the other nodes.",
                node["NodeManagerAddress"],
                _PATIENCE,
            )
            continue
        try:
            refusal = ray.get(answer)
        except ray.exceptions.RayError:
            continue  # if it is given a block, that is checked too, and a loss is dealt with
        if refusal:
            raise ClusterError(refusal)


def _surveyor() -> Callable[[], dict[str, str]]:
    packages = _PACKAGES

    def survey() -> dict[str, str]:
        import hashlib
        from importlib import metadata, util
        from pathlib import Path

        found = {}
        for name in packages:
            try:
                found[name] = metadata.version(name)
            except metadata.PackageNotFoundError:
                found[name] = "missing"
        spec = util.find_spec("lmpc_dist")
        sources = sorted(Path(spec.origin).parent.rglob("*.py")) if spec and spec.origin else []
        code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
        return {**found, "the source of lmpc_dist": code if sources else "missing"}

    return survey
