"""Measure constraints.share_of_time through `run.loop()`, on the plant of `sensor_plant`.

    python -m scripts.time_shares                    # 10,000 roll-outs of each case
    python -m scripts.time_shares --rollouts 1000 building

A signal must be outside its limits at no more than its share of the samples, and at no fewer than
half of that. The run's own interval must agree, and hard limits must hold within the risk.
The case `blind` is `building` with a controller that is not told of the weather's correlation.
"""

import argparse
import logging
import sys
import tempfile
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import lmpc_dist as lmpc
from scripts.machines import verdict
from scripts.own_draws import draws
from scripts.sensor_plant import Limits, Plant
from scripts.sensor_twin import AT_SAMPLES, SAFE

STANDARD_ERRORS = 3  # of a measured share, by which it may miss


def weather(generator, size):
    """That of `building`, from a sampler, whose correlation the estimator cannot know."""
    correlation, fresh = np.exp(-0.25 / 2.4), generator.normal(0, 2.5, size)
    fresh[1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], fresh)


def system(**keys):
    own = {"continuous": True, "sampling_time": 0.25} | keys
    cost = {"state_weight": 0, "output_weight": 1, "input_weight": 0.05}
    return {"system": own, "cost": cost, "constraints.state": None}


CASES = {
    "building": {},
    "blind": {"disturbance": {"sampler": weather, "mean": 0, "std": 2.5}},
    "1%": {"constraints.share_of_time": {"room": 0.01}},
    "20%": {"constraints.share_of_time": {"room": 0.2}},
    "hard limit beyond": {"constraints.state": [2, np.inf]},
    "late heat": {"system.input_delay": 0.5},
    "two rooms": system(
        A=[[-1.4, 0.2, 1], [0.2, -1.4, 1], [0.05, 0.05, -0.12]],
        B=[[0.5, 0], [0, 0.5], [0, 0]],
        E=[[0.2, 0], [0.1, 0.2], [0.02, 0]],
        C=[[1, 0, 0], [0, 1, 0]],
    )
    | {
        "reference": {"range": {"lower": [-3, -3], "upper": [-3, -3]}},
        "constraints.share_of_time": {"y1": 0.05, "y2": 0.15},
        "constraints.output": 1.5,
        "constraints.input": 8,
        "measurement": {"std": 0.05},
        "disturbance": {"distribution": "normal", "std": 2.5, "correlation_time": 2.4},
    },
    # The input moves the room only through a radiator, and so two steps later.
    "relative degree 2": system(
        continuous=False,
        A=[[0.75, 0.22, 0.12], [0.022, 0.973, 0], [0, 0, 0.5]],
        B=[0, 0, 0.5],
        E=[0.044, 0.005, 0],
        C=[[1, 0, 0]],
        output_names=["room"],
    ),
    "uniform weather": {"disturbance": {"set": 4, "correlation_time": 2.4}},
}


class Measured(NamedTuple):
    shares: np.ndarray  # (roll-outs, soft limits), of the samples
    in_between: np.ndarray  # the same, of instants within the steps
    broke: np.ndarray  # a hard limit
    best_efforts: np.ndarray  # as a share of each roll-out's steps
    heat: np.ndarray  # each roll-out's mean input


def measured(run, truth, count):
    """From rest at the target, with the set-point of the range and the noise of `truth`."""
    sections = truth.to_dict()
    plant, loop = Plant(sections), run.loop()
    limits, steps = Limits(plant, run.target_input), round(truth.task.duration / plant.period)
    soft = [plant.numbers[name] for name in sections["constraints"]["share_of_time"]]
    w, noise = draws(truth, np.random.default_rng(2025), steps, count)
    plant.begin(np.tile(limits.target, (count, 1)))
    totals = [0] * len(Measured._fields)
    for step in range(steps):
        y, last = plant.readings(w[step], noise[step]), plant.last_input
        if not step:
            loop.reset(y)
        u = loop.step(y, sections["reference"]["range"]["lower"])
        signals = plant.advance(u, w[step])
        others = np.tile(np.hstack([u, u - last]), (len(signals), 1, 1))
        is_out = limits.used(np.dstack([signals, others]) - limits.centre) > 1 + AT_SAMPLES
        hard = np.delete(is_out[0], soft, axis=1).any(axis=1)
        outside = is_out[..., soft]
        found = outside[0], outside[:4].mean(axis=0), hard, ~np.isin(loop.status, SAFE), u.mean(1)
        totals = [total + part / steps for total, part in zip(totals, found, strict=True)]
    return Measured(*totals)


def keeps_its_shares(run, found):
    row, passed = run.summary.iloc[-1], True
    for index, (name, allowed) in enumerate(run.problem.constraints.share_of_time.items()):
        shares, column = found.shares[:, index], f"share_of_time{index + 1}"
        share, doubt = shares.mean(), STANDARD_ERRORS * shares.std() / np.sqrt(len(shares))
        low, high = row[f"{column}_low"], row[f"{column}_high"]
        passed &= verdict(
            f"{name} is outside at {share:.2%} +- {doubt:.2%} of the samples, and for "
            f"{found.in_between[:, index].mean():.2%} of the time. {allowed:.0%} is allowed, and "
            f"the run found {low:.2%} to {high:.2%}",
            allowed / 2 <= share <= allowed and low - doubt <= share <= high + doubt,
        )
    failed = (found.broke > 0) | (found.best_efforts > 0)
    return passed & verdict(
        f"of {len(failed):,} roll-outs {np.count_nonzero(found.broke)} broke a hard limit and "
        f"{np.count_nonzero(found.best_efforts)} made a best effort. The bound is "
        f"{row.risk_bound:.2%}. The mean input is {found.heat.mean():.4f}",
        failed.mean() <= row.risk_bound,
    )


def correlation_pays(knowing, blind):
    """On the same weather, the controller that knows of it must heat less, and be out less too."""
    saved, shares = blind.heat - knowing.heat, (knowing.shares.mean(), blind.shares.mean())
    doubt = STANDARD_ERRORS * saved.std() / np.sqrt(len(saved))
    return verdict(
        f"knowing the correlation lowers the mean input by {saved.mean():.4f} +- {doubt:.4f}, "
        f"even when outside at {shares[0]:.2%} of the samples, against {shares[1]:.2%}",
        saved.mean() > doubt and shares[0] < shares[1],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES).replace("%", "%%"))
    parser.add_argument("--rollouts", type=int, default=10_000)
    given, passed, found = parser.parse_args(), True, {}
    logging.disable(logging.WARNING)
    building = lmpc.load_problem("building")
    for name in given.cases:
        print(name, flush=True)
        problem = building.replace(CASES[name])
        with tempfile.TemporaryDirectory() as folder:
            run = lmpc.run(problem, folder, workers=0)
            found[name] = measured(run, building if name == "blind" else problem, given.rollouts)
            passed &= keeps_its_shares(run, found[name])
    if {"1%", "blind"} <= found.keys():
        passed &= correlation_pays(found["1%"], found["blind"])
    return not passed


if __name__ == "__main__":
    sys.exit(main())
