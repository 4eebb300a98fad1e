"""How often do the 95% intervals and the hull bound hold?

    python scripts/risk_coverage.py paper [SEEDS]       # default: 600
    python scripts/risk_coverage.py patterns [SEEDS]

`patterns` draws synthetic roll-outs, whose true share of events is known, with lengths and clusters
of events that are hard on an interval.

With `paper`, each seed learns its own Q^1 on the paper's problem. Its true risks come from a
sample of a million roll-outs, which all seeds share, as they share the first controller.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product

import numpy as np
import pandas as pd

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.geometry.sets import Polytope
from lmpc_dist.learning import risk
from lmpc_dist.learning.minmax.bellman import ValueDecreaseCheck
from lmpc_dist.learning.sampled.method import SampledLearning
from lmpc_dist.learning.validation import Validation

TRUTH_ROLLOUTS = 1_000_000
RISKS = ["epsilon", "gamma", "exit_probability"]
SIZES = [(100, 100), (100, 1000), (1000, 1000), (10_000, 1000)]  # (R, M)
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
def large_sample():
    simulator = SampledLearning.of(lmpc.load_problem("paper")).preparation().setup.simulator
    return list(simulator.batches(2**63, range(TRUTH_ROLLOUTS)))


def true_risks(run):
    stored_run, hulls = stored(run), run.hulls().to_pandas()
    check, validation = (
        ValueDecreaseCheck.of(stored_run.value_function(1), TRUTH_ROLLOUTS),
        Validation(),
    )
    units = stored_run.method.model.scaling.state
    sets = [
        Polytope.from_points(rows[["x1", "x2"]].to_numpy() / units)
        for _, rows in hulls.groupby("step")
    ]
    leavers = 0
    for batch in large_sample():
        validation.add_rollouts(batch, check)
        left = np.zeros(len(batch.numbers), dtype=bool)
        for time, step in enumerate(batch.steps):
            left[step.members] |= ~sets[time].contains(step.states) if time < len(sets) else True
        leavers += left.sum()
    return validation.figures(), leavers / TRUTH_ROLLOUTS


def trial(task):
    (rollouts, validation), seed = task
    sizes = {
        "iterations": 1,
        "rollouts": rollouts,
        "validation": validation,
        "seed": seed,
        "keep": 0,
    }
    with tempfile.TemporaryDirectory() as folder:
        run = lmpc.run(lmpc.load_problem("paper", {"learning": sizes}), folder, workers=0)
        row, (truth, hull_risk) = run.summary.iloc[0], true_risks(run)
    return {
        "R": rollouts,
        "M": validation,
        **{name: row[f"{name}_low"] <= truth[name] <= row[f"{name}_high"] for name in RISKS},
        "hull bound": hull_risk <= row.hull_risk_bound,
        "mean bound": row.hull_risk_bound,
        "mean hull risk": hull_risk,
    }


def paper(seeds=600):
    tasks = [(sizes, seed) for sizes in SIZES for seed in range(seeds)]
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
    studies = {"paper": paper, "patterns": patterns}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    studies[sys.argv[1]](*map(int, sys.argv[2:]))
