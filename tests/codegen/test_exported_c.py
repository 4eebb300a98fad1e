"""What the exported C does, against Python and against plants that are simulated here."""

import re
import shlex
import shutil
import subprocess
from functools import cache
from itertools import pairwise, product

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.codegen.compiled import Answers, built
from lmpc_dist.codegen.precision import DOUBLE, SINGLE
from lmpc_dist.codegen.probes import beside
from scripts import export_check, random_exports
from tests.codegen.c_programs import (
    INFEASIBLE,
    INVALID,
    OPTIMAL,
    UNSOLVED,
    compiled,
    loaded,
    without_compiler,
)
from tests.support import columns, exhaustive, linear_simulator

pytestmark = pytest.mark.xdist_group("exported C")
FEW = {"learning.rollouts": 20, "learning.validation": 20}
DIAMOND = {"H": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "h": [1, 1, 1, 1]}
OTHER_TUBES = [
    *("room", "cruise", "fast-servo", "cart-pole", "nonlinear-cart-pole"),
    *("aircraft", "tanks", "masses", "quadcopter"),
]
OTHERS = {
    "speed limit": {
        "system": {"A": [[1, 1], [0, 1]], "B": [0, 1]},
        "constraints": {"state": [10, 0.7], "input": 0.9},
        "disturbance": {"set": 0.03},
        "task": {"start": [-9, 0]},
        "learning": {"method": "certified", "iterations": 1},
    },
    # Its hardest start lies so near the edge that the whole allowance for rounding would lose it.
    "far start": {
        "system": {"A": [[1, 1], [0, 1]], "B": [0, 1]},
        "constraints": {"input": 1},
        "disturbance": {"set": 0.01},
        "task": {"direction": [-1, -1]},
        "learning": {"method": "tube", "iterations": 8},
    },
    "far target": {
        "system": {"A": [[1, 0.5], [0, 1]], "B": [0, 0.5]},
        "constraints": {"state": [np.inf, 0.7], "input": 1, "input_rate": 0.3},
        "disturbance": {"set": [0, 0.01]},
        "task": {"target": [1000, 0], "start": [990, 0]},
        "learning": {"method": "tube", "iterations": 1},
    },
    "diamond": {
        "system": {"A": [[1, 0.5], [0, 1]], "B": [[0.1, 0], [0, 0.5]]},
        "constraints": {"state": 8, "input": DIAMOND, "input_rate": {**DIAMOND, "h": [0.4] * 4}},
        "disturbance": {"set": 0.01},
        "task": {"direction": [-1, 0]},
        "learning": {"method": "tube", "iterations": 2},
    },
    "open": {
        "system": {"A": 0.5, "B": 1},
        "constraints": {"input": 1},
        "disturbance": {"set": 0.1},
        "task": {"direction": [1]},
        "learning": {"method": "sampled", "iterations": 1, "horizon": 8},
    },
}


@pytest.fixture(scope="module")
def study(tmp_path_factory, paper_run):
    """A run by its name. A tube's controller is that of the full study, with few roll-outs."""

    @cache
    def make(name):
        if name == "paper":
            return paper_run
        problem = lmpc.Problem(**OTHERS[name]) if name in OTHERS else lmpc.load_problem(name)
        return lmpc.run(problem.replace(FEW), tmp_path_factory.mktemp("run"), workers=0)

    return make


@pytest.fixture(scope="module")
def in_c(study, tmp_path_factory):
    """A run by its name, the folder and figures of its export, and the function in C."""

    @cache
    def make(name, float32):
        folder = tmp_path_factory.mktemp("c")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("CC", shlex.join(["gcc", *export_check.STRICT]))
            figures = lmpc.export(study(name), folder, float32=float32)
        return study(name), folder, figures, loaded(folder, np.float32 if float32 else np.float64)

    return lambda name, float32=False: make(name, float32)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("paper", 2000),
        ("diamond", 2000),
        *(exhaustive(name, 10_000) for name in ("paper", "room", "cart-pole", "cruise")),
        *(exhaustive(name, 10_000) for name in ("aircraft", "tanks")),
    ],
)
def test_it_matches_python_at_many_states_and_is_clean_under_sanitizers(study, name, count):
    source, checks = export_check.exported(study(name), DOUBLE)
    with built(source, export_check.SANITIZED) as program:
        assert program.failed_vectors() == 0
        states = export_check.probe_states(checks, program, count, rays=20)
        beyond = export_check.infeasible_states(checks, program, 200)
        efforts = export_check.compared(checks, program, beyond)
        found = export_check.compared(checks, program, states)
    assert found["states"] > found["optimal"] > 0.9 * count
    assert (efforts["states"], efforts["optimal"]) == (200, 0)
    for figures in (found, efforts):
        assert figures["other status"] == figures["disagreements"] == 0
        assert figures["difference"] < 1e-6


@pytest.mark.parametrize("precision", [DOUBLE, SINGLE], ids=["double", "single"])
def test_the_comparison_notices_each_wrong_input_and_status(study, precision):
    _, checks = export_check.exported(study("diamond"), precision)
    reference, scaling = checks.reference, checks.plant.model.scaling
    states = 0.9 * checks.starts  # clear of the edge, where either status would be right
    has_optimum, decision = reference.has_optimum(states), reference.solver.loop.step(states)
    assert 0 < has_optimum.sum() < len(states)

    def disagrees(error, is_optimal):
        inputs = scaling.user_inputs(decision.inputs + np.array([0, error]))
        statuses = np.where(is_optimal, OPTIMAL, INFEASIBLE)
        return reference.compare(states, Answers(inputs, statuses, None, None))[1]

    assert not disagrees(precision.agreement / 2, has_optimum).any()
    assert disagrees(precision.agreement * 2, has_optimum).all()
    assert disagrees(0, ~has_optimum).all()


@pytest.mark.parametrize("name", ["paper", "room", "diamond", exhaustive("cart-pole")])
def test_a_loop_under_corner_disturbances_keeps_every_limit(in_c, name):
    run, _, figures, control = in_c(name)
    assert [figures[key] for key in ("failed_vectors", "disagreements", "violations")] == [0, 0, 0]
    step, controller, limits = (
        linear_simulator(run.problem),
        run.controller(),
        run.problem.constraints,
    )
    W = run.problem.disturbance.set
    corners = np.array(list(product(*zip(W.lower, W.upper, strict=True))))
    for start, w in product(columns(run.starts().to_pandas(), "x"), corners):
        x, last, calls = start, run.target_input, []
        for _ in range(70):
            status, u = control(x, last)
            assert status == OPTIMAL
            calls.append((x, last, u))
            x = step(x, u, w)
            for value, limit in (
                (x, limits.state),
                (u, limits.input),
                (u - last, limits.input_rate),
            ):
                assert excess(value, limit) < 1e-9
            last = u
        states, previous, inputs = map(np.array, zip(*calls, strict=True))
        assert inputs == pytest.approx(controller(states, previous), abs=1e-6)
        H, h = run.goal_halfspaces
        assert (H @ x <= h + 1e-9).all()


@pytest.mark.parametrize("name", ["paper", "room", "diamond"])
def test_the_loop_in_python_gives_the_same_inputs_and_statuses(in_c, name):
    """The plant is knocked about, and the actuator with it, often out of the feasible set."""
    run, _, _, control = in_c(name)
    loop, step, generator = run.loop(), linear_simulator(run.problem), np.random.default_rng(0)
    W, start = run.problem.disturbance.set, columns(run.starts().to_pandas(), "x")[0]
    x, last, statuses = start, run.target_input, []
    loop.reset(x)
    for time in range(1, 201):
        status, u = control(x, last)
        assert loop.step(x, applied=last) == pytest.approx(u, abs=1e-6)
        assert loop.status == status
        statuses.append(status)
        x, last = step(x, u, generator.uniform(W.lower, W.upper)), u
        if time % 20 == 0:
            x = run.target + np.abs(start - run.target).max() * generator.normal(size=len(x))
            last = u + generator.normal(size=len(u))
    assert {(OPTIMAL, INFEASIBLE), (INFEASIBLE, OPTIMAL)} < set(pairwise(statuses))


def excess(value, limit):
    if limit is None:
        return 0
    if limit.is_box:
        return max((value - limit.upper).max(), (limit.lower - value).max())
    return (limit.H @ value - limit.h).max()


@pytest.mark.parametrize(
    ("name", "float32"),
    [("paper", False), ("paper", True), ("room", False), ("room", True), ("diamond", False)],
)
def test_a_bad_state_gets_a_status_and_an_input_within_the_limits(in_c, name, float32):
    run, _, _, control = in_c(name, float32)
    controller, limits, last = run.controller(), run.problem.constraints, run.target_input + 0.25
    generator, rounding = np.random.default_rng(0), 1e-6 if float32 else 1e-14
    far = [run.target + size * generator.choice([-1, 1], 2) for size in np.geomspace(30, 1e14, 40)]
    faulty = [None, [np.nan, 0], [0, np.inf], [-np.inf, np.nan], [3e38 if float32 else 1e300, 0]]
    for expected, states in ((INFEASIBLE, far), (INVALID, faulty)):
        for x in states:
            status, u = control(x, last)
            assert status == expected
            if status == INFEASIBLE and not float32:
                assert u == pytest.approx(controller(x, last, fallback=True), abs=1e-6)
            assert excess(u, limits.input) <= (0 if limits.input.is_box else rounding)
            assert excess(u - last, limits.input_rate) <= rounding


def test_the_header_gives_the_limits_that_a_signal_has(in_c):
    diamond, far = ((in_c(name)[1] / "lmpc.h").read_text() for name in ("diamond", "far target"))
    assert " u[1]: target 0, limits in a polytope, change in a step in a polytope\n" in diamond
    assert " x[0]: target 1000\n *     x[1]: target 0, limits -0.7 to 0.7\n" in far


def test_a_missing_previous_input_is_the_targets_and_is_reported(in_c):
    run, _, _, control = in_c("room")
    status, expected = control([15, 15], run.target_input)
    assert status == OPTIMAL
    for previous in (None, [np.nan]):
        status, u = control([15, 15], previous)
        assert (status, u.tolist()) == (INVALID, expected.tolist())
    status, u = control([15, 15], [9])  # the heater gives 4 at most, which wins over the rate
    assert (status, u.tolist()) == (INFEASIBLE, [4])


def test_just_beyond_the_feasible_set_its_best_effort_is_pythons(in_c):
    run, _, _, control = in_c("cart-pole")
    controller, x = run.controller(), np.array([0, 0, 0.1, 0.0])
    while np.isfinite(controller.value(x)):
        x = beside(x, 0, 0.005)
    status, u = control(x)
    assert status == INFEASIBLE
    assert u == pytest.approx(controller(x, fallback=True), abs=1e-6)


def test_a_best_effort_saves_a_pole_that_saturated_feedback_drops(in_c):
    run, _, _, control = in_c("cart-pole")
    step, start = linear_simulator(run.problem), np.array([-2.3, 0, 0, 0])  # beyond the track
    assert control(start)[0] == INFEASIBLE

    def last_state(law):
        x = start
        for _ in range(400):
            x = step(x, law(x), np.zeros(1))
        return np.abs(x).max()

    assert last_state(lambda x: control(x)[1]) < 0.01
    assert last_state(lambda x: (run.gain @ x).clip(-5, 5)) > 1


def test_with_open_limits_the_tables_reach_the_start_and_say_where_they_end(in_c):
    run, folder, figures, control = in_c("open")
    assert "#define TABLES 1" not in (folder / "lmpc.c").read_text()
    assert figures["failed_vectors"] == figures["fallbacks"] == 0
    controller = run.controller()
    for x in np.geomspace(0.2, run.summary.start_x1[0], 30):
        status, u = control([x])
        assert status == OPTIMAL
        assert u == pytest.approx(controller([x]), abs=1e-6)
    assert control([1e9])[0] == UNSOLVED


def test_a_plan_that_breaks_a_row_is_never_called_optimal(in_c, tmp_path):
    run, folder, _, control = in_c("cart-pole")
    copy, start = shutil.copytree(folder, tmp_path / "c"), run.problem.task.points[0]
    careless = re.sub(r"#define SLACK .*", "#define SLACK 0.1", (copy / "lmpc.c").read_text())
    (copy / "lmpc.c").write_text(careless)
    assert (control(start)[0], loaded(copy)(start)[0]) == (OPTIMAL, UNSOLVED)


def test_the_iterations_are_bounded(in_c, tmp_path):
    run, folder, _, _ = in_c("cart-pole")
    copy = shutil.copytree(folder, tmp_path / "c")
    status, u = loaded(copy, flags=["-DLMPC_MAX_ITERATIONS=3"])(run.problem.task.points[0])
    assert status == UNSOLVED
    assert abs(u[0]) <= 5


@pytest.mark.parametrize(("name", "float32"), [("paper", True), ("room", True), ("room", False)])
def test_it_has_no_mutable_state_needs_only_libm_and_fits_its_stated_size(
    in_c, tmp_path, name, float32
):
    _, folder, figures, _ = in_c(name, float32)
    warnings = ["-Wconversion", "-Wdouble-promotion", "-Wshadow", "-Wvla", "-fno-stack-protector"]
    compiled(tmp_path, *warnings, "-c", folder / "lmpc.c")
    listing = subprocess.check_output(["nm", "-P", "-td", "lmpc.o"], cwd=tmp_path, text=True)
    symbols = [line.split() for line in listing.splitlines()]
    assert {kind for _, kind, *_ in symbols} <= set("TtrU")
    assert {it[0] for it in symbols if it[1] == "T"} == {"lmpc_control", "lmpc_control_with"}
    assert {it[0] for it in symbols if it[1] == "U"} <= {"sqrt", "sqrtf"}
    assert sum(int(it[3]) for it in symbols if it[1] == "r") == figures["table_bytes"]
    stated = figures["workspace_bytes"]
    fits = f"sizeof(lmpc_workspace) <= {stated} && sizeof(lmpc_workspace) + 32 > {stated}"
    (tmp_path / "size.c").write_text(f'#include "lmpc.h"\nextern char fits[{fits} ? 1 : -1];\n')
    compiled(tmp_path, "-I", folder, "-c", "size.c")


def test_single_precision_stays_near_python(in_c):
    run, _, figures, control = in_c("room", True)
    assert figures["failed_vectors"] == figures["disagreements"] == figures["fallbacks"] == 0
    status, u = control([14, 13], [2])
    assert status == OPTIMAL
    assert u == pytest.approx(run.controller()([14, 13], [2]), abs=1e-4)


@pytest.mark.parametrize("name", ["speed limit", *map(exhaustive, ["far start", *OTHER_TUBES])])
def test_in_single_precision_a_controller_that_rides_its_limits_keeps_them(in_c, name):
    figures = in_c(name, True)[2]
    assert figures["largest_excess"] == figures["fallbacks"] == figures["unsafe_steps"] == 0


@pytest.mark.parametrize("float32", [False, True])
def test_a_far_target_does_not_round_a_limit_away(in_c, float32):
    """A float near 1000 is good to 6e-5. The plant rides its speed and rate limits."""
    run, _, _, control = in_c("far target", float32)
    step = linear_simulator(run.problem)
    x, last, fastest = np.array([990.0, 0]), run.target_input, 0
    for _ in range(60):
        status, u = control(x, last)
        assert status == OPTIMAL
        assert abs(u[0] - last[0]) <= 0.3 + 1e-14
        x, last = step(x, u, np.array([0, 0.01])), u
        fastest = max(fastest, x[1])
    assert 0.69 < fastest <= 0.7 + 1e-14


@pytest.mark.parametrize("name", ["paper", "room"])
def test_it_is_also_c_plus_plus(in_c, tmp_path, name):
    folder = in_c(name)[1]
    sources = [folder / "lmpc.c", folder / "test" / "lmpc_test.c"]
    flags = ["-std=c++11", "-Wall", "-Wextra", "-Werror", "-pedantic"]
    subprocess.run(["g++", *flags, "-x", "c++", *sources, "-o", tmp_path / "test"], check=True)
    assert subprocess.run([tmp_path / "test"], capture_output=True).returncode == 0


@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-8])
def test_inputs_that_nearly_cancel_are_optimal_only_where_python_says_so(run, tmp_path, gap):
    """From many of these states, only two opposite inputs of about 1 / gap keep the limits."""
    problem = lmpc.Problem(
        system={"A": [[1, 4], [0, 1]], "B": [[0.5 + gap, 0.5], [1, 1]]},
        constraints={"state": [10, 3]},
        disturbance={"set": 0.01},
        task={"start": [-5, 0]},
        learning={"method": "tube", "horizon": 3, "iterations": 1, "rollouts": 2, "validation": 0},
    )
    result = run(problem)
    export_check.exported(result, DOUBLE)[0].write(tmp_path)
    control, states = loaded(tmp_path), np.random.default_rng(0).uniform(-1, 1, (300, 2)) * [10, 3]
    is_optimal = [control(x)[0] == OPTIMAL for x in states]
    assert is_optimal == np.isfinite(result.controller().value(states)).tolist()
    assert all(is_optimal) == (gap == 1e-4)


NULLS = """
#include "lmpc.h"

int main(void)
{
    const double x[] = {-5, 0};
    double u[] = {7};
    return lmpc_control(x, 0, 0) != LMPC_INVALID || lmpc_control_with(0, x, 0, u) != LMPC_INVALID
        || u[0] != 0;
}
"""


def test_a_missing_output_or_workspace_is_invalid(in_c, tmp_path):
    folder = in_c("paper")[1]
    (tmp_path / "main.c").write_text(NULLS)
    compiled(tmp_path, "-I", folder, "main.c", folder / "lmpc.c", "-lm", "-o", "nulls")
    assert subprocess.run([tmp_path / "nulls"]).returncode == 0


@pytest.mark.parametrize("float32", [False, True])
def test_a_target_whose_double_is_a_float_needs_single_precision(in_c, float32):
    as_on_avr = ["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24", "-fsyntax-only"]
    source = in_c("room", float32)[1] / "lmpc.c"
    result = subprocess.run(["gcc", *as_on_avr, source], capture_output=True, text=True)
    assert (result.returncode == 0) == float32
    assert ("--float32" in result.stderr) != float32


BOTH = """
#include "a/first.h"
#include "b/lmpc.h"

int main(void)
{
    const double x[FIRST_STATES] = {-5, 0};
    const float temperatures[LMPC_STATES] = {14, 13};
    double force[FIRST_INPUTS];
    float heat[LMPC_INPUTS] = {1};
    const int status = first_control(x, 0, force) + lmpc_control(temperatures, heat, heat);
    return status != 0 || force[0] < 0.5 || heat[0] < 1.499f || heat[0] > 1.5f;
}
"""


def test_two_controllers_link_into_one_program(study, in_c, tmp_path):
    with without_compiler():
        lmpc.export(study("paper"), tmp_path / "a", prefix="first")
    shutil.copytree(in_c("room", True)[1], tmp_path / "b")
    (tmp_path / "main.c").write_text(BOTH)
    compiled(tmp_path, "main.c", "a/first.c", "b/lmpc.c", "-lm", "-o", "both")
    assert subprocess.run([tmp_path / "both"]).returncode == 0


@pytest.mark.exhaustive
@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs gcc-arm-none-eabi")
@pytest.mark.parametrize("float32", [False, True])
def test_the_cart_pole_builds_for_a_cortex_m4(in_c, tmp_path, float32):
    target = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
    source = in_c("cart-pole", float32)[1] / "lmpc.c"
    compiled(tmp_path, *target, "-c", source, compiler="arm-none-eabi-gcc")
    needed = subprocess.check_output(["arm-none-eabi-nm", "-u", tmp_path / "lmpc.o"], text=True)
    assert ("__aeabi_d" in needed) != float32  # double precision is emulated there


@pytest.mark.parametrize("seed", [1, *map(exhaustive, [0, *range(2, 30)])])
def test_a_random_problem_exports(seed):
    found = random_exports.outcome(seed)
    assert found.startswith("passed") or (seed != 1 and found == "the problem is refused")
