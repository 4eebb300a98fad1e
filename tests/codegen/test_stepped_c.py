"""What `lmpc_init` and `lmpc_step` do, against `run.loop()` and plants that are simulated here."""

import subprocess

import numpy as np
import pytest

from scripts import export_check
from tests.codegen.c_programs import (
    FOLLOWING,
    INFEASIBLE,
    INVALID,
    OPTIMAL,
    UNSOLVED,
    Stepped,
    compiled,
    corners,
    excess,
)
from tests.support import columns, exhaustive, linear_simulator

pytestmark = pytest.mark.xdist_group("exported C")
ODD_SET_POINTS = np.nan, np.inf, 1e200, -1e9


@pytest.mark.parametrize("name", ["moves", "paper", "room", exhaustive("diamond")])
def test_it_is_the_twin_of_the_loop_in_python(in_c, name):
    """Set-points jump and go missing, samples are missed, and plant and actuator are knocked."""
    run, folder = in_c(name)[:2]
    loop, stepped, step = run.loop(), Stepped(folder), linear_simulator(run.problem)
    generator, x = np.random.default_rng(0), columns(run.starts().to_pandas(), "x")[0]
    size, applied, statuses = np.abs(x - run.target).max() or 5, None, set()
    loop.reset(np.nan * x, state=x)
    assert stepped.init(None, None, x) == OPTIMAL
    for time in range(400):
        y, reference = np.nan * x if time % 13 == 0 else x, None
        if run.problem.reference and time % 7 == 3:
            reference = generator.choice([*generator.uniform(985, 1015, 3), *ODD_SET_POINTS], 1)
        told = [np.nan] * len(run.target_input) if time % 31 == 30 else applied
        status, u = stepped.step(y, reference, told)
        assert u == pytest.approx(loop.step(y, reference, told), abs=1e-6)
        assert status == loop.status
        statuses.add(status)
        applied = u + 0.2 * generator.normal(size=len(u)) if time % 17 == 16 else None
        x = step(x, u if applied is None else applied, generator.choice(corners(run)))
        if time % 40 == 39:
            x = run.target + size * generator.normal(size=len(x)) * generator.choice([0.1, 4])
    assert statuses == {OPTIMAL, INFEASIBLE, INVALID}


def closed_loop(run, stepped, x, references):
    """The statuses and states under lasting and changing corners of W. No limit may be passed."""
    step, limits = linear_simulator(run.problem), run.problem.constraints
    generator, last, statuses, states = np.random.default_rng(0), run.target_input, [], []
    assert stepped.init(x) == OPTIMAL
    for time, reference in enumerate(references):
        if time % 60 < 20:
            w = generator.choice(corners(run))
        status, u = stepped.step(x, reference)
        x = step(x, u, w)
        for value, limit in ((x, limits.state), (u, limits.input), (u - last, limits.input_rate)):
            assert excess(value, limit) < 1e-12
        last = u
        statuses.append(status)
        states.append(x)
    return statuses, np.array(states)


@pytest.mark.parametrize(("float32", "limit"), [(True, 1), (True, None), exhaustive(False, 1)])
def test_a_deadline_costs_no_safety_and_the_plant_gets_there(in_c, float32, limit):
    """W is a line, so any rounding leaves it. The plan must survive that."""
    run, folder = in_c("moves", float32)[:2]
    references = np.repeat([2000, 992, 1005, 900], [120, 10, 120, 200])[:, None]
    stepped = Stepped(folder, limit)
    statuses, states = closed_loop(run, stepped, run.target, references)
    assert set(statuses) == {OPTIMAL, FOLLOWING if limit else OPTIMAL}
    # A set-point that is out of reach leaves the plant as near to the limit as W allows.
    assert states[[119, 249, -1], 0] == pytest.approx([1008, 1005, 990], abs=0.5)
    assert np.abs(states[:, 1]).max() > 0.65


@pytest.mark.parametrize(("name", "start"), [("moves", [991, 0.5]), ("far target", [990, 0])])
def test_with_no_iterations_it_follows_the_plan_of_init(in_c, name, start):
    run, folder = in_c(name, True)[:2]
    stepped = Stepped(folder, 0)
    statuses, states = closed_loop(run, stepped, np.array(start, float), [None] * 300)
    assert set(statuses) == {OPTIMAL, FOLLOWING}
    assert states[-1] == pytest.approx(run.target, abs=2)  # that plan's rest may fall short
    assert stepped.iterations == 0


def test_a_plan_is_dropped_once_the_plant_has_left_it(in_c):
    run, folder = in_c("moves")[:2]
    stepped, step, x = Stepped(folder, 0), linear_simulator(run.problem), run.target

    def second_step(w=0.01, moved=0, overridden=0):
        stepped.init(x)
        status, u = stepped.step(x, [1005])
        assert (status, u.tolist()) == (FOLLOWING, [0])
        applied = u + overridden
        return stepped.step(step(x, applied, np.array([w])) + moved, None, applied)

    assert second_step()[0] == second_step(w=-0.01)[0] == FOLLOWING
    for strayed in ({"w": 0.0101}, {"moved": 1e-4}, {"w": 0, "overridden": 1e-4}):
        status, u = second_step(**strayed)
        assert status == UNSOLVED
        assert u == pytest.approx(0.3, abs=1e-3)  # the best effort has iterations of its own
    stepped.init(x)
    assert stepped.step(x + 1e-4, [1005])[0] == UNSOLVED  # not the sample that was planned for
    assert stepped.init([1000, 5]) == INFEASIBLE
    assert stepped.init([np.nan, 0]) == stepped.init(x, [np.inf]) == INVALID


CARELESS = """
#include "lmpc.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#define REQUIRE(condition) if (!(condition)) return __LINE__

int main(void)
{
    static lmpc_memory zeroed, begun, spoilt;
    const lmpc_real y[LMPC_MEASUREMENTS] = {995, 0}, reference[LMPC_REFERENCES] = {1005};
    lmpc_real u[] = {7}, expected[] = {0};

    REQUIRE(lmpc_init(NULL, y, NULL, NULL) == LMPC_INVALID);
    REQUIRE(lmpc_step(NULL, y, NULL, NULL, u) == LMPC_INVALID && u[0] == 0);
    REQUIRE(lmpc_step(&zeroed, y, NULL, NULL, NULL) == LMPC_INVALID);
    REQUIRE(lmpc_step(&spoilt, NULL, reference, NULL, u) == LMPC_INVALID && u[0] == 0);

    /* A zeroed memory begins at its first step, and u may be the applied input. */
    REQUIRE(lmpc_init(&begun, y, NULL, NULL) == LMPC_OPTIMAL && begun.iterations > 0);
    REQUIRE(lmpc_step(&begun, y, reference, NULL, expected) == LMPC_OPTIMAL);
    REQUIRE(lmpc_step(&zeroed, y, reference, u, u) == LMPC_OPTIMAL);
    REQUIRE(fabs(u[0] - expected[0]) < 1e-4 && u[0] > 0.29);

    for (int trial = 0; trial < 3000; trial++) {
        unsigned char *bytes = (unsigned char *)&spoilt;
        const int is_whole = trial < 50;
        spoilt = begun;
        for (size_t i = 0; i < sizeof spoilt; i++) {
            bytes[i] = is_whole || rand() % 40 == 0 ? (unsigned char)rand() : bytes[i];
        }
        const int status = lmpc_step(&spoilt, y, reference, NULL, u);
        REQUIRE(status >= 0 && status <= LMPC_FOLLOWING && fabs(u[0]) <= 1);
        REQUIRE(!is_whole || (status == LMPC_OPTIMAL && fabs(u[0] - expected[0]) < 1e-4));
    }
    return 0;
}
"""


def test_nulls_and_memories_that_are_zeroed_or_spoilt_are_safe_to_step(in_c, tmp_path):
    folder = in_c("moves", True)[1]
    (tmp_path / "main.c").write_text(CARELESS)
    sources = ["-I", folder, "main.c", folder / "lmpc.c"]
    compiled(tmp_path, *export_check.SANITIZERS, *sources, "-lm", "-o", "careless")
    result = subprocess.run([tmp_path / "careless"], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
