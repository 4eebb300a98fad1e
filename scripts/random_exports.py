"""Export the controllers of seeded random problems, and run the C under sanitizers.

    python -m scripts.random_exports COUNT [FIRST_SEED]

The problems are those of random_plants, random_tubes and random_tasks in turn.
"""

import sys
import tempfile
from pathlib import Path

import lmpc_dist as lmpc
from lmpc_dist.codegen.precision import DOUBLE, SINGLE
from scripts import random_plants, random_tasks, random_tubes
from scripts.audit import require
from scripts.export_check import SANITIZED, exported
from scripts.seeds import main


def random_run(seed, folder):
    if seed % 3:
        family = random_tubes if seed % 3 == 1 else random_tasks
        problem = lmpc.Problem(**family.random_sections(seed))
        return random_tubes.run_with_remedies(problem, folder)[0]
    problem = lmpc.Problem(**random_plants.random_sections(seed))
    explicit = {"learning.solver": "explicit", "learning.robust_horizon": None, "cost.kind": "l1"}
    return lmpc.run(problem.replace(explicit), folder, workers=0)


def checked(run, precision):
    made = exported(run, precision)
    with made.compiled(SANITIZED) as compiled:
        failed = compiled.failed_vectors()
        return failed, made.reference.closed_loop(compiled, made.loop, made.starts)


def outcome(seed):
    """What happened, in a few words. Raises if the C in double precision is wrong."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        try:
            run = random_run(seed, folder / "run")
        except lmpc.InputError:
            return "the problem is refused"
        failed, loop = checked(run, DOUBLE)
        require(
            not (failed or loop.disagreements or loop.unsafe_steps),
            f"{failed} vectors failed: {loop}",
        )
        is_safe = not loop.violations and not loop.fallbacks
        require(is_safe or not run.summary.certified.all(), f"it is certified, but: {loop}")
        failed, single = checked(run, SINGLE)
    text = "passed" if is_safe else "passed, uncertified, with best efforts or violations reported"
    is_refused = failed or single.disagreements or single.unsafe_steps
    is_refused = is_refused or (is_safe and (single.violations or single.fallbacks))
    return f"{text}; float32 fails a check" if is_refused else text


if __name__ == "__main__":
    sys.exit(main(outcome, *map(int, sys.argv[1:])))
