"""The likely time, on a clock that counts simulated steps and so is the same on any machine."""

import pytest

from lmpc_dist.learning.preparation import prepare
from lmpc_dist.loop.world import LinearWorld
from lmpc_dist.runtime.estimate import rollout_seconds
from tests.support import paper

STEP_SECONDS = 0.001


@pytest.fixture
def clock(monkeypatch):
    steps, step = [], LinearWorld.step

    def counted(world, states, *arguments):
        steps.append(len(states))
        return step(world, states, *arguments)

    monkeypatch.setattr(LinearWorld, "step", counted)
    return lambda: STEP_SECONDS * sum(steps)


def test_a_small_batch_gives_the_work_of_all_rollouts(clock):
    setup = prepare(paper()).setup
    began = clock()
    estimate = rollout_seconds(setup, 5000, 0, clock)
    timing = clock() - began
    list(setup.simulator.batches(7, range(5000)))
    actual = clock() - began - timing
    assert estimate == pytest.approx(actual, rel=0.1)
    assert timing < actual / 10


def test_workers_share_the_blocks_and_no_block_is_split(clock):
    setup, count = prepare(paper()).setup, 10**8
    blocks = count / setup.block_size(count)
    alone, four, many = (rollout_seconds(setup, count, k, clock) for k in (0, 4, 10**6))
    assert four == pytest.approx(alone / 4, rel=0.1)
    assert many == pytest.approx(alone / blocks, rel=0.01)


def test_what_a_step_costs_in_any_batch_is_not_scaled_up(clock, monkeypatch):
    step, calls = LinearWorld.step, []
    monkeypatch.setattr(LinearWorld, "step", lambda *given: calls.append(1) or step(*given))
    setup = prepare(paper()).setup

    def slow_clock():
        return clock() + 200 * STEP_SECONDS * len(calls)

    estimate, began = rollout_seconds(setup, 5000, 0, slow_clock), slow_clock()
    list(setup.simulator.batches(7, range(5000)))
    assert estimate == pytest.approx(slow_clock() - began, rel=0.5)
