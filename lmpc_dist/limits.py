"""Sizes beyond which input is refused before any memory is allocated for it."""

from lmpc_dist.errors import InputError, MethodLimitError

PROBLEM_FILE_BYTES = 1_000_000
MODEL_FILE_BYTES = 100_000_000
STATES = 64
INPUTS = 24
OUTPUTS = 1000
COEFFICIENTS = 1000  # of all the entries of a transfer matrix
DISTURBANCES = 128
SET_ROWS = 2000
STARTS = 256
# Rows or vertices of a set whose hull is taken, by dimension: a hull's size grows as their count to
# the power of half the dimension.
LISTED_ROWS = {1: 2000, 2: 2000, 3: 2000, 4: 1000, 5: 300, 6: 100, 7: 60, 8: 40}
# Vertices of a set that is cut into simplices for uniform draws. In 8 dimensions each brings over a
# thousand simplices. Below 7, LISTED_ROWS keeps them few enough.
TRIANGULATED_VERTICES = {7: 3000, 8: 1000}
HORIZON = 2000
ITERATIONS = 9999
ROLLOUTS = 10**10
KEPT_ROLLOUTS = 10**7
STEPS = 50_000
SWEEP_CELLS = 10_000
WORKERS = 1024
LOCAL_NODES = 16
DATA_FILE_BYTES = 200_000_000
DATA_ROWS = 2_000_000

# Sampled and certified learning
MINMAX_STATES = 8
MINMAX_INPUTS = 6
MINMAX_HORIZON = 100
GOAL_VERTICES = {1: 2, 2: 20_000, 3: 20_000, 4: 20_000, 5: 6000, 6: 2000, 7: 300, 8: 300}
# A reachable set's vertices times W's, in certified learning, by the number of states. Past these a
# single hull takes minutes. Up to 4 states it takes seconds.
SUCCESSORS = {5: 100_000, 6: 100_000, 7: 100_000, 8: 100_000}
DISTURBANCE_VERTICES = 256
TREE_LEAVES = 4096
EXPLICIT_STATES = 3

# Tube learning
GOAL_STEPS = 30_000
GOAL_ROWS = 150_000
SEEDING_HORIZON = 600
PLAN_STEPS = 10_000  # of Laguerre sequences, unless learning.max_steps is more
VARIABLES = 2000  # of a basis that learning chooses
CORRELATION_STEPS = 1000
QP_ENTRIES = 50_000_000

# Numbers in the tables of exported C, whose source takes over 20 bytes for each.
EXPORTED_NUMBERS = 10_000_000


def require_at_most(what: str, found: int, limit: int, remedy: str) -> None:
    if found > limit:
        raise InputError(f"{above(what, found, limit)}. {remedy}")


def require_for_minmax(what: str, found: int, limit: int, remedy: str) -> None:
    """Refuses a size that is beyond the min-max methods, though not beyond tube learning."""
    if found > limit:
        raise MethodLimitError(above(what, found, limit), remedy)


def above(what: str, found: int, limit: int) -> str:
    shown = f"{found:,}" if found < 10**15 else f"about 10^{len(str(found)) - 1}"
    return f"{what}: {shown} is above the limit of {limit:,}"
