"""The likely time, on a clock that counts simulated steps and so is the same on any machine."""

import pytest

from lmpc_dist.learning.preparation import prepare
from lmpc_dist.loop.world import LinearWorld
from lmpc_dist.runtime.trial import estimates
from tests.support import paper, tube

STEP_SECONDS = 0.001


@pytest.fixture
def clock(monkeypatch):
    steps, step = [], LinearWorld.step

    def counted(world, states, *arguments):
        steps.append(len(states))
        return step(world, states, *arguments)

    monkeypatch.setattr(LinearWorld, "step", counted)
    return lambda: STEP_SECONDS * sum(steps)


@pytest.mark.parametrize(
    "problem",
    [
        paper(iterations=4, rollouts=3000, validation=1000),
        tube("cruise", iterations=50, rollouts=600, validation=0),
    ],
    ids=["roll-outs lengthen", "it seeds, and converges early"],
)
def test_the_estimate_is_near_the_work_of_the_real_run(problem, clock, run):
    *_, estimate = estimates(prepare(problem), 0, clock)
    trial = clock()
    run(problem)
    actual = clock() - trial
    assert estimate.seconds == pytest.approx(actual, rel=0.25)
    assert not estimate.is_lower_bound
    assert trial < actual / 4


def test_an_iteration_that_the_trial_never_ends_raises_the_estimate(clock):
    first = next(estimates(prepare(paper(iterations=5)), 2, clock))
    assert first.is_lower_bound
    assert first.after(first.allowance + 7) == pytest.approx(first.seconds + 5 * 7)
