"""Export the controllers of seeded random problems, and run the C under sanitizers.

    python -m scripts.random_exports COUNT [FIRST_SEED]

The problems are those of random_plants, random_tubes and random_tasks in turn.
"""

import sys
import tempfile
from pathlib import Path

import lmpc_dist as lmpc
from lmpc_dist.codegen.compiled import built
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
    source, checks = exported(run, precision)
    with built(source, SANITIZED) as compiled:
        return checks.run(compiled)


def is_wrong(findings):
    return findings.failed_vectors or findings.disagreements or findings.unsafe_steps


def outcome(seed):
    """What happened, in a few words. Raises if the C in double precision is wrong."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        try:
            run = random_run(seed, folder / "run")
        except lmpc.InputError:
            return "the problem is refused"
        double = checked(run, DOUBLE)
        require(not is_wrong(double), f"the C is wrong: {double}")
        is_safe = not double.violations and not double.fallbacks
        require(is_safe or not run.summary.certified.all(), f"it is certified, but: {double}")
        single = checked(run, SINGLE)
    text = "passed" if is_safe else "passed, uncertified, with best efforts or violations reported"
    is_refused = is_wrong(single) or (is_safe and (single.violations or single.fallbacks))
    return f"{text}; float32 fails a check" if is_refused else text


if __name__ == "__main__":
    sys.exit(main(outcome, *map(int, sys.argv[1:])))
