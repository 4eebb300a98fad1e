"""Export the controllers of seeded random problems, and run the C under sanitizers.

    python -m scripts.random_exports COUNT [FIRST_SEED]

Of every five problems, one each is from random_plants, random_tubes and random_tasks. The other
two are plants of 1 to 12 states whose controllers need their memory, for set-points or `compact`.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import lmpc_dist as lmpc
from lmpc_dist.codegen.compiled import built
from lmpc_dist.codegen.precision import DOUBLE, SINGLE
from scripts import random_plants, random_tasks, random_tubes
from scripts.audit import require
from scripts.export_check import SANITIZED, exported
from scripts.seeds import main, pick


def sections_with_memory(seed):
    """A plant of random_tubes with `compact` or a [reference], and at times with a rate limit."""
    sections = random_tubes.random_sections(seed, biased=True)
    generator = np.random.default_rng(seed)
    sections["learning"] |= {"horizon": None, "rollouts": 4, "validation": 0, "max_variables": 30}
    inputs, states = (sections["constraints"][key]["upper"] for key in ("input", "state"))
    if generator.random() < 0.25 and np.isfinite(inputs).all():
        sections["constraints"]["input_rate"] = inputs * generator.uniform(0.3, 1)
    if generator.random() < 0.25:
        sections["learning"]["compact"] = True
        return sections
    tracked = int(generator.integers(1, len(inputs) + 1))
    (point,) = sections.pop("task").values()
    sizes = np.where(np.isfinite(states), states, np.abs(point))[:tracked]
    signals = [f"x{index + 1}" for index in range(tracked)]
    sections["reference"] = {"signals": signals, "range": sizes * generator.uniform(0.1, 1.5)}
    sections["learning"] |= {"settle_steps": None, "compact": pick(generator, True, True, False)}
    return sections


def random_run(seed, folder):
    if seed % 5:
        families = random_tubes.random_sections, random_tasks.random_sections, sections_with_memory
        problem = lmpc.Problem(**families[min(seed % 5, 3) - 1](seed))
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
    text += ", with a memory" if run.problem.needs_memory else ""
    is_refused = is_wrong(single) or (is_safe and (single.violations or single.fallbacks))
    return f"{text}; float32 fails a check" if is_refused else text


if __name__ == "__main__":
    sys.exit(main(outcome, *map(int, sys.argv[1:])))
