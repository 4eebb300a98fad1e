"""Totals add up alike in one process and through a worker's table."""

import subprocess
import sys

import numpy as np
import pytest

from lmpc_dist.loop.tally import LearningTally, StartTally, Tally
from tests.support import ROOT


def block(first, costs):
    """Two starts with one finished roll-out each, and 60 that failed."""
    by_start = StartTally(
        rollouts=np.array([61, 1]), failed=np.array([60, 0]), cost_sum=costs, cost_max=costs
    )
    return LearningTally(
        rollouts=62,
        unfinished=60,
        cost_sum=costs.sum(),
        cost_max=costs.max(),
        costliest=first + int(costs.argmax()),
        failed=first + np.arange(2, 62),
        by_start=by_start,
    )


@pytest.mark.parametrize("through_a_table", [False, True])
def test_blocks_add_up_and_the_first_costliest_is_kept(through_a_table):
    total, far = LearningTally(by_start=StartTally.empty(2)), 10**10
    costs = np.array([[2.0, 1], [1, 3], [0.5, 3]])
    for part in (*map(block, [0, far, 2 * far], costs), Tally()):
        total.add_table(part.to_table()) if through_a_table else total.add(part)
    assert (total.rollouts, total.finished, total.cost_sum, total.cost_max) == (186, 6, 10.5, 3)
    assert total.costliest == far + 1
    assert type(total.rollouts) is type(total.costliest) is int
    assert total.failed.tolist() == [*range(2, 62), *range(far + 2, far + 42)]
    assert total.by_start.cost_max.tolist() == [2, 3]
    assert total.by_start.failed.tolist() == [180, 0]
    assert total.failed.dtype == total.by_start.failed.dtype == np.intp


def test_a_worker_makes_its_table_without_pandas():
    code = "import sys, lmpc_dist.loop.tally as t; t.Tally().to_table(); print(*sys.modules)"
    found = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True)
    assert b"pandas" not in found.stdout.split()
