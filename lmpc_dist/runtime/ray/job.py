"""Running as the entry point of a Ray Job. This module does not import Ray."""

import os
from pathlib import Path

from lmpc_dist.errors import InputError

CONFIGURATION = "RAY_JOB_CONFIG_JSON_ENV_VAR"  # set for a job's entry point, and nothing else


def cluster_address() -> str | None:
    """Of the cluster that runs this job, if this is one."""
    return os.environ.get("RAY_ADDRESS") if CONFIGURATION in os.environ else None


def lasting(path: Path) -> Path:
    """Where results go. A job's is given in full, since its submitter is somewhere else."""
    if CONFIGURATION not in os.environ:
        return path
    path = path.resolve()
    if {"runtime_resources", "working_dir_files"} <= set(path.parts):
        raise InputError(
            "--out: Ray deletes a job's working directory, and the results would go with it. Give "
            "--out an absolute path that lasts on the head node, such as a mounted volume."
        )
    return path
