"""How often a risk target is wrongly called met: python -m scripts.risk_target SEEDS"""

import sys

import numpy as np

import lmpc_dist as lmpc
from lmpc_dist.activity import Listener
from lmpc_dist.geometry.tables import to_matrix
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.runtime.executor import InProcess
from lmpc_dist.runtime.monte_carlo import MonteCarlo

FRESH = 20_000  # roll-outs that give the true chance of leaving the hulls


def failing(chance, **learning):
    """One state, which this share of the roll-outs throws over its limit at the first step."""

    def step(x, u, w, p):
        return np.where(p < chance, 99, x + u + w)

    return lmpc.Problem(
        system={"A": 1, "B": 1},
        constraints={"state": 10, "input": 0.2},
        disturbance={"set": 0.1},
        task={"direction": 1, "simulator": step, "parameters": {"lower": 0, "upper": 1}},
        learning={
            "method": "sampled",
            "iterations": 1,
            "validation": 0,
            "settle_steps": 0,
            **learning,
        },
    )


def first_iterations(problem, seeds):
    """The update and the summary's row under each seed."""
    preparation = prepare(problem)
    method, setup = preparation.method, preparation.setup
    for seed in range(seeds):
        learning = problem.learning.model_copy(update={"seed": seed})
        workers = MonteCarlo(learning, InProcess(), Listener())
        update, result = method.iterate(setup, method.initial(), None, workers)
        yield update, result.row(method.model.scaling, 0)


def share_met(chance, risk, seeds):
    problem = failing(chance, method="tube", risk=risk, rollouts=1, settle_steps=0, horizon=1)
    return np.mean([row["risk_met"] for _, row in first_iterations(problem, seeds)])


def hull_risks(risk, seeds):
    """For each seed: the true chance of leaving the hulls, the count chosen, and the verdict."""
    problem = failing(0, risk=risk, rollouts=5, horizon=4)
    preparation, found = prepare(problem), []
    fresh = preparation.setup.simulator.run(1, np.arange(FRESH))
    for update, row in first_iterations(problem, seeds):
        hulls, left = to_matrix(update.tables["hulls"], ["step", "x1"]), np.zeros(FRESH, bool)
        for time, step in enumerate(fresh.steps):
            ends = hulls[hulls[:, 0] == time, 1]
            x = preparation.method.model.scaling.user_states(step.states)[:, 0]
            left[step.members] |= (x < ends.min(initial=np.inf)) | (x > ends.max(initial=-np.inf))
        found.append((left.mean(), row["rollouts"], row["risk_met"]))
    return np.transpose(found)


if __name__ == "__main__":
    seeds = int(sys.argv[1])
    for chance in (0.0501, 0.025, 0.005):
        print(f"chance {chance}, target 0.05: met under {share_met(chance, 0.05, seeds):.1%}")
    risks, counts, met = hull_risks(0.2, seeds)
    print(f"hulls, target 0.2: wrongly met under {((risks > 0.2) & (met > 0)).mean():.1%}")
    print(f"mean true risk {risks.mean():.1%}, R from {counts.min():g} to {counts.max():g}")
