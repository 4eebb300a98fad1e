"""HiGHS keeps one scheduler for each calling thread, so each case has a new thread."""

from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest

from lmpc_dist.geometry.linear_program import minimise


def programs_own_solve(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(0, 1)
    return highs.run()


def our_solve():
    return minimise(np.array([-1.0, -2.0]), np.eye(2), np.array([3.0, 4.0])).point


def test_a_scheduler_that_the_program_started_is_used():
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(programs_own_solve, 3).result() == highspy.HighsStatus.kOk
        assert thread.submit(our_solve).result() == pytest.approx([3, 4])


def test_otherwise_highs_has_one_thread():
    with ThreadPoolExecutor(1) as thread:
        thread.submit(our_solve).result()
        assert thread.submit(programs_own_solve, 1).result() == highspy.HighsStatus.kOk
