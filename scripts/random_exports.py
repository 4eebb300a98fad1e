"""Export the controllers of seeded random problems, and run the C under sanitizers.

    python -m scripts.random_exports [--sampled] COUNT [FIRST_SEED]

Of every five problems, one each is from random_plants, random_tubes and random_tasks. The other
two are plants of 1 to 12 states whose controllers need their memory, for set-points or `compact`.

With --sampled, the margins are sampled. The plants are then those last ones, and those of
random_sensors. Their w may be normal or correlated, and so few roll-outs may set the margins that
the checks often pass them.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import lmpc_dist as lmpc
from lmpc_dist.codegen.check import built
from lmpc_dist.codegen.precision import DOUBLE, SINGLE
from scripts import random_plants, random_sensors, random_tasks, random_tubes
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


def sampled_problem(seed):
    if seed % 2:
        problem = random_sensors.random_problem(seed)
    else:
        problem = lmpc.Problem(**sections_with_memory(seed))
    generator, W = np.random.default_rng([seed, 1]), problem.disturbance.set
    settings = {
        "learning.margins": "sampled",
        "learning.rollouts": pick(generator, 5, 300),
        "learning.iterations": 1,
        "learning.validation": 0,
    }
    if generator.random() < 0.5 and W.is_box:
        std, mean = np.subtract(W.upper, W.lower) / 6, np.add(W.upper, W.lower) / 2
        settings["disturbance"] = {"distribution": "normal", "mean": mean, "std": std}
    if generator.random() < 0.5:
        steps = generator.uniform(0.5, 10)
        settings["disturbance.correlation_time"] = steps * (problem.system.sampling_time or 1)
    return problem.replace(settings)


def random_run(seed, folder, is_sampled):
    if is_sampled:
        return lmpc.run(sampled_problem(seed), folder, workers=0)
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


def outcome(seed, is_sampled=False):
    """What happened, in a few words. Raises if the C in double precision is wrong."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        try:
            run = random_run(seed, folder / "run", is_sampled)
        except lmpc.InputError:
            return "the problem is refused"
        double = checked(run, DOUBLE)
        require(not is_wrong(double), f"the C is wrong: {double}")
        is_safe = not double.violations and not double.fallbacks
        must_be_safe = is_sampled or run.summary.certified.all()
        require(is_safe or not must_be_safe, f"it should be safe, but: {double}")
        single = checked(run, SINGLE)
    text = "passed" if is_safe else "passed, uncertified, with best efforts or violations reported"
    text += ", with a memory" if run.problem.needs_memory else ""
    text += ", beyond its margins at times" if double.beyond_margins else ""
    is_refused = is_wrong(single) or (is_safe and (single.violations or single.fallbacks))
    return f"{text}; float32 fails a check" if is_refused else text


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word != "--sampled"]
    sys.exit(main(partial(outcome, is_sampled="--sampled" in sys.argv), *numbers))
