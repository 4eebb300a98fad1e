"""Sizes beyond which input is refused before any memory is allocated for it."""

from lmpc_dist.errors import InputError

PROBLEM_FILE_BYTES = 1_000_000
NESTING = 16
STATES = 8
INPUTS = 6
SET_ROWS = 2000
SET_VERTICES = 20_000
DISTURBANCE_VERTICES = 256
HORIZON = 100
ITERATIONS = 9999
ROLLOUTS = 10**10
KEPT_ROLLOUTS = 10**7
STEPS = 10_000
TREE_LEAVES = 4096
EXPLICIT_STATES = 3
SWEEP_CELLS = 10_000
WORKERS = 1024
LOCAL_NODES = 16
DATA_FILE_BYTES = 200_000_000
DATA_ROWS = 1_000_000


def require_at_most(what: str, found: int, limit: int, remedy: str) -> None:
    if found > limit:
        shown = f"{found:,}" if found < 10**15 else f"about 10^{len(str(found)) - 1}"
        raise InputError(f"{what}: {shown} is above the limit of {limit:,}. {remedy}")
