"""The id by which exported C says which controller it is."""

from lmpc_dist.storage import files
from lmpc_dist.storage.directory import RunDirectory

_LENGTH = 16


def controller_id(directory: RunDirectory, iteration: int) -> str:
    """A short digest of what an iteration's controller is made from.

    That is the problem, the goal set, and the tables of the iteration before it, with any learned
    W. A run's first controller has its own tables instead. All are taken as they are stored, so the
    id stays the same when the run is copied, validated or extended, or lmpc_dist is upgraded.
    """
    manifest = directory.manifest
    learning = {**manifest["problem"]["learning"], "iterations": None}  # extending raises it
    source = directory.iteration(max(iteration - 1, directory.iterations[0]))
    parts = {
        "iteration": iteration,
        "problem": {**manifest["problem"], "learning": learning},
        "fingerprints": manifest["fingerprints"],
        "goal": manifest["goal"],
        "tables": source.table_digests(),
    }
    return files.digest(files.json_bytes(parts))[:_LENGTH]
