"""Test the risk bound of sampled margins on `cart-pole-encoders`, under five kinds of noise.

    python -m scripts.margin_coverage                 # 200 seeds at R = 300, then the closed loop
    python -m scripts.margin_coverage --risk 0.01     # R as that risk chooses it
    python -m scripts.margin_coverage --shrink 0.95   # margins that are too thin, which must fail

A seed's true risk is the share of fresh roll-outs of `window_twin` that pass its margins, switched
on at rest or told their state. The bound has 95% confidence, so 5% of seeds may be beyond it. The
test fails if a binomial count with that chance, and with the error of the measured risks, would be
so high less than once in 200 times.

In closed loop the set-points jump, on and beyond the limits. The share of roll-outs that break a
limit or lose their plan must be within the bound, and none may do so within the margins.
"""

import argparse
import logging
import sys
import tempfile
from dataclasses import replace

import numpy as np
from scipy.stats import beta, binom, binomtest

import lmpc_dist as lmpc
from lmpc_dist.tube.model import quadratic_model
from lmpc_dist.tube.sampling.scores import Sampling
from scripts.own_draws import draws
from scripts.sampled_loop import Outcomes, SampledLoop
from scripts.window_twin import WindowTwin

DOUBT, LEVEL = 0.05, 0.005
CHUNK = 200  # roll-outs, whose windows stay in the cache


def student(generator, size):
    """Three degrees of freedom: it has a variance, but no fourth moment."""
    return 0.03 * generator.standard_t(3, size)


NORMAL = {
    "disturbance": {"distribution": "normal", "std": 0.06},
    "measurement": {"signals": ["position", "angle"], "std": [0.0006, 0.0012]},
}
NOISES = {
    "uniform": {},
    "normal": NORMAL,
    "correlated normal": NORMAL | {"disturbance.correlation_time": 0.2},
    "correlated uniform": {"disturbance.correlation_time": 0.2},
    "heavy-tailed": {"disturbance": {"sampler": student}},
}


def problem_of(noise, duration, risk=None):
    settings = {"learning.margins": "sampled", "task.duration": duration, "learning.validation": 8}
    settings |= {"learning.risk": risk} if risk else {"learning.rollouts": 300}
    return lmpc.load_problem("cart-pole-encoders", settings).replace(NOISES[noise])


def margins_by_seed(problem, model, seeds, shrink):
    for seed in range(seeds):
        sampling = Sampling(problem.replace({"learning.seed": seed}), model)
        found = sampling.margins(lambda _, job, blocks: map(job, blocks), sampling.rollouts)
        yield found.scaled(shrink)


def true_risks(problem, model, margins, fresh):
    """The share of `fresh` roll-outs that pass each of the `margins`."""
    twin, generator = WindowTwin(problem, model), np.random.default_rng(2025)
    samples, is_hard = (
        round(problem.task.duration / twin.plant.period) + 1,
        model.constraints.is_hard,
    )
    fields = "untuned", "overestimates", "innovations"
    least = {field: np.min([getattr(it, field) for it in margins], axis=0) for field in fields}
    thinnest = replace(margins[0], **least)
    passed = np.zeros(len(margins))
    for done in range(0, fresh, CHUNK):
        found = twin.of_either_start(*draws(problem, generator, samples, min(CHUNK, fresh - done)))
        found = found.take(found.scores(thinnest, is_hard) > 1)
        passed += [(found.scores(it, is_hard) > 1).sum() for it in margins]
    return passed / fresh


def chances_of_counts(seeds, rollouts, bound, fresh):
    """The chance that at least 0, 1, 2 ... seeds are measured beyond a bound that is just right.

    The seeds share the fresh roll-outs, and so their error. Given those, a seed is measured beyond
    the bound if its true risk is above some level, and the count is binomial.
    """
    ranks, passing = np.arange(1, rollouts + 1), int(bound * fresh)
    rank = np.abs(beta.isf(DOUBT, ranks, rollouts + 1 - ranks) - bound).argmin() + 1
    levels = beta.ppf((np.arange(2000) + 0.5) / 2000, passing + 1, fresh - passing)
    chances = beta.sf(levels, rank, rollouts + 1 - rank)
    return binom.sf(np.arange(seeds + 1)[:, None] - 1, seeds, chances).mean(axis=1)


def is_covered(name, problem, seeds, fresh, shrink=1):
    model = quadratic_model(problem)
    margins = [*margins_by_seed(problem, model, seeds, shrink)]
    risks, bound = true_risks(problem, model, margins, fresh), margins[0].risk_bound
    chances = chances_of_counts(seeds, margins[0].rollouts, bound, fresh)
    beyond, most = int((risks > bound).sum()), int((chances >= LEVEL).sum()) - 1
    print(
        f"{name}: R = {margins[0].rollouts}, bound {bound:.3%}. True risk over {fresh:,} "
        f"roll-outs: mean {risks.mean():.3%}, 95th percentile {np.quantile(risks, 0.95):.3%}. "
        f"{beyond} of {seeds} seeds are beyond the bound, and {most} may be "
        f"(p = {chances[beyond]:.2g})",
        flush=True,
    )
    return beyond <= most


def holds_in_closed_loop(name, problem, count):
    with tempfile.TemporaryDirectory() as folder:
        loop = SampledLoop(
            lmpc.run(problem, folder, workers=0), sampler=problem.disturbance.sampler
        )
        sizes = [min(CHUNK, count - done) for done in range(0, count, CHUNK)]
        drawn, scaled = (
            Outcomes.joined(check(size, bool(index % 2)) for index, size in enumerate(parts))
            for check, parts in ((loop.as_drawn, sizes), (loop.at_the_margins, sizes[::4]))
        )
    failed, bound = drawn.broke | drawn.lost_plan, loop.model.sampled.risk_bound
    highest = binomtest(failed.sum(), len(failed)).proportion_ci().high
    print(
        f"{name}, in closed loop: {failed.mean():.3%} failed (at most {highest:.3%}), "
        f"bound {bound:.3%}"
    )
    print(f"    as drawn, {drawn}\n    scaled to the margins, {scaled}", flush=True)
    return failed.mean() <= bound and not drawn.unexplained and not scaled.unexplained


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--noises", nargs="+", choices=NOISES, default=NOISES)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--risk", type=float, help="in place of R = 300")
    parser.add_argument("--fresh", type=int, default=40_000, help="roll-outs of 0.8 s")
    parser.add_argument("--closed-loop", type=int, default=2000, help="roll-outs of 3 s")
    parser.add_argument("--shrink", type=float, default=1, help="a factor on each seed's margins")
    given, passed = parser.parse_args(), True
    logging.disable(logging.WARNING)
    for name in given.noises if given.seeds else ():
        problem = problem_of(name, 0.8, given.risk)
        passed &= is_covered(name, problem, given.seeds, given.fresh, given.shrink)
    for name in given.noises if given.closed_loop else ():
        passed &= holds_in_closed_loop(name, problem_of(name, 3, given.risk), given.closed_loop)
    print("Passed" if passed else "FAILED")
    return not passed


if __name__ == "__main__":
    sys.exit(main())
