"""How often do the 95% intervals and the hull bound hold?

    python scripts/risk_coverage.py paper [SEEDS]       # default: 600
    python scripts/risk_coverage.py starts [SEEDS]
    python scripts/risk_coverage.py region [SEEDS]
    python scripts/risk_coverage.py patterns [SEEDS]

`patterns` draws synthetic roll-outs, whose true share of events is known, with lengths and clusters
of events that are hard on an interval.

In the others each seed learns its own Q^1 on the paper's plant: from the paper's one start, from
three of very different lengths and risks, or towards a region. Its true risks come from samples of
a million roll-outs, which all seeds share, as they share the first controller.
"""

import logging
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.geometry.sets import Polytope
from lmpc_dist.learning import risk
from lmpc_dist.learning.validation import Validation
from lmpc_dist.minmax.sampled import SampledLearning
from lmpc_dist.minmax.value_function import ValueDecreaseCheck

TRUTH_ROLLOUTS = 1_000_000
RISKS = ["epsilon", "gamma", "exit_probability"]
SIZES = [(100, 100), (100, 1000), (1000, 1000), (10_000, 1000)]  # (R, M)
TASKS = {
    "paper": {},
    "starts": {"task.start": [[-2, 0], [0.8, 0], [3, -1.5]]},
    "region": {"task.region": [6, 1]},
}
# Ordinary roll-outs have 5 to 15 steps, and special ones a multiple of that. Each pattern gives
# that multiple, and the chance of an event at a step of an ordinary and of a special roll-out.
PATTERNS = {
    "independent events, 1%": (1, 0.01, 0.01),
    "independent events, 20%": (1, 0.2, 0.2),
    "bursts": (1, 0, 0.8),
    "3 times as long, with all events": (3, 0, 1),
    "10 times as long, with all events": (10, 0, 1),
    "10 times as long, with sparse events": (10, 0, 0.2),
    "10 times as long, with events elsewhere too": (10, 0.05, 1),
    "10 times as long, with no events": (10, 0.9, 0),
    "30 times as long, with all events": (30, 0, 1),
}
PATTERN_ROLLOUTS = [100, 1000]
EXPECTED_SPECIAL = [0.3, 1, 2, 3, 5, 20]  # roll-outs in a sample


@cache
def large_sample(study):
    """Roll-outs that start as in learning, and as in validation."""
    setup = SampledLearning.of(lmpc.load_problem("paper", TASKS[study])).preparation().setup
    learning = list(setup.simulator.batches(2**63, range(TRUTH_ROLLOUTS)))
    if len(setup.starts) == 1:
        return learning, learning
    return learning, list(setup.validating().simulator.batches(2**62, range(TRUTH_ROLLOUTS)))


def true_risks(run, study):
    check, validation = (
        ValueDecreaseCheck.of(stored(run).value_function(1), TRUTH_ROLLOUTS),
        Validation(),
    )
    for batch in large_sample(study)[1]:
        validation.add_rollouts(batch, check)
    return validation.figures() | {"coverage": validation.tally.rollouts / TRUTH_ROLLOUTS}


def true_hull_risk(run, study):
    """The chance of leaving its own hulls, from the start where that is highest."""
    hulls, units = run.hulls().to_pandas(), stored(run).method.model.scaling.state
    hulls = hulls if "start" in hulls else hulls.assign(start=0)
    sets = {
        key: Polytope.from_points(rows[["x1", "x2"]].to_numpy() / units)
        for key, rows in hulls.groupby(["start", "step"])
    }
    count = hulls.start.max() + 1
    leavers, totals = np.zeros(count), np.zeros(count)
    for batch in large_sample(study)[0]:
        left = np.zeros(len(batch.numbers), dtype=bool)
        for (time, step), start in product(enumerate(batch.steps), range(count)):
            own = batch.starts[step.members] == start
            hull = sets.get((start, time))
            left[step.members[own]] |= True if hull is None else ~hull.contains(step.states[own])
        leavers += np.bincount(batch.starts, left, count)
        totals += np.bincount(batch.starts, minlength=count)
    return (leavers / totals).max()


def trial(task):
    study, (rollouts, validation), seed = task
    sizes = {
        "iterations": 1,
        "rollouts": rollouts,
        "validation": validation,
        "seed": seed,
        "keep": 0,
    }
    with tempfile.TemporaryDirectory() as folder:
        run = lmpc.run(
            lmpc.load_problem("paper", {"learning": sizes, **TASKS[study]}), folder, workers=0
        )
        row, truth = run.summary.iloc[0], true_risks(run, study)
        hull_risk = true_hull_risk(run, study)
    risks = [*RISKS, "coverage"] if study == "region" else RISKS
    return {
        "R": rollouts,
        "M": validation,
        **{name: row[f"{name}_low"] <= truth[name] <= row[f"{name}_high"] for name in risks},
        "hull bound": hull_risk <= row.hull_risk_bound,
        "mean bound": row.hull_risk_bound,
        "mean hull risk": hull_risk,
    }


def learned(study, seeds=600):
    tasks = [(study, sizes, seed) for sizes in SIZES for seed in range(seeds)]
    with ProcessPoolExecutor() as pool:
        trials = pd.DataFrame(pool.map(trial, tasks, chunksize=10))
    print(f"Share of {seeds} seeds in which the truth was covered, in %")
    print((100 * trials.groupby(["R", "M"]).mean()).round(1).to_string())


def pattern_coverage(pattern, rollouts, expected, seeds):
    multiple, ordinary_chance, special_chance = PATTERNS[pattern]
    rarity, generator = expected / rollouts, np.random.default_rng(0)
    steps = [1 - rarity, rarity * multiple]
    truth, covered = np.average([ordinary_chance, special_chance], weights=steps), 0
    for _ in range(seeds):
        special = generator.random(rollouts) < rarity
        transitions = generator.integers(5, 16, rollouts) * np.where(special, multiple, 1)
        events = generator.binomial(transitions, np.where(special, special_chance, ordinary_chance))
        _, low, high = risk.transition_share(events, transitions, np.ones(rollouts))
        covered += low <= truth <= high
    return covered / seeds


def patterns(seeds=600):
    rows = [
        (*case, pattern_coverage(*case, seeds))
        for case in product(PATTERNS, PATTERN_ROLLOUTS, EXPECTED_SPECIAL)
    ]
    table = pd.DataFrame(rows, columns=["pattern", "M", "special roll-outs", "covered"])
    table = table.pivot_table("covered", ["pattern", "M"], "special roll-outs", sort=False)
    print(f"Share of {seeds} samples in which the truth was covered, in %")
    print((100 * table).round(1).to_string())


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # each run would list its warnings
    studies = {"patterns": patterns} | {name: partial(learned, name) for name in TASKS}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    studies[sys.argv[1]](*map(int, sys.argv[2:]))
