"""The C of runs with sampled margins: against `run.loop()`, and its checks against wrong C."""

import re
import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.codegen.check import built
from lmpc_dist.codegen.precision import DOUBLE, SINGLE
from lmpc_dist.loop.planner import Planner
from scripts import export_check, random_exports
from tests.claim.noisy import tank
from tests.codegen.c_programs import FOLLOWING, INFEASIBLE, INVALID, OPTIMAL, UNSOLVED, Stepped
from tests.codegen.conftest import CART, FEW, OTHERS
from tests.support import exhaustive

pytestmark = pytest.mark.xdist_group("exported C")
A, B, E = (np.array(CART[name]) for name in "ABE")
LINE = {"system": {"A": 1, "B": 1}, "constraints": {"state": 10, "input": 1}}
# Each is a pattern in right C, and what takes its place.
FAULTS = {
    "keeps a cheaper plan": (
        r"real ceiling = \(real\)INFINITY;",
        "real offset[NA]; subtract(memory->plan, work->point, NA, offset);"
        "real ceiling = memory->has_plan && is_within(offset, NA, 1) ? 0 : (real)INFINITY;",
    ),
    "calls following optimal": (r"status == LMPC_OPTIMAL \? LMPC_OPT", "status != 2 ? LMPC_OPT"),
    "never follows": (r"= memory->has_plan \|\|", "= (memory->has_plan && status == 2) ||"),
    "finds all plausible": (r"contains\(plausible, \d+, z, room\)", "1"),
    "ignores outputs": (r"breaks_output\(memory->state, input\)", "0"),
    "outlives a surprise": (r"disturbance, (\d+), strayed, ", r"\g<0>0.2 * disturbance[0][NZ] + "),
    "is surprised too late": (r"> innovation_upper\[j\]", "> 1.1 * innovation_upper[j]"),
    "is surprised too soon": (r"< innovation_lower\[j\]", "< 0.9 * innovation_lower[j]"),
    "begins with a load": (r"\+ resting_drift\[i\]", r"\g<0> + 0.05 * (i == NZ - 2)"),
}


@pytest.fixture
def quick_compiler(monkeypatch):
    monkeypatch.setenv("CC", "gcc -O0")


@pytest.fixture(scope="module")
def checked(study):
    """The findings of a run's checks, after any replacement in its C."""
    prepared = cache(lambda name: export_check.exported(study(name), DOUBLE))

    def run(name, pattern, replacement):
        source, checks = prepared(name)
        code, count = re.subn(pattern, replacement, source._code)
        assert count == 1
        changed = replace(source)
        vars(changed).update(_code=code, _test=source._test)
        with built(changed, ["gcc", "-O0"]) as program:
            return checks.run(program)

    return run


@pytest.mark.parametrize("name", ["gusty", exhaustive("drifting"), exhaustive("hazy")])
def test_it_is_the_twin_of_the_loop_in_python_as_margins_are_passed(in_c, name):
    run, folder = in_c(name)[:2]
    loop, stepped, generator = run.loop(), Stepped(folder), np.random.default_rng(0)
    size, statuses = {"gusty": 0.035, "drifting": 0.022, "hazy": 0.03}[name], []
    for episode in range(12):
        x, last, w = generator.uniform(-1, 1, 2) * [3, 0.3], np.zeros(1), 0
        state = x if name == "hazy" or episode % 2 else None
        loop.reset(x[:1] if name == "hazy" else x, last, state)
        assert stepped.init(x[:1] if name == "hazy" else x, last, state) == OPTIMAL
        for time in range(60):
            y = (x[:1] if name == "hazy" else x) * (np.nan if time == 50 else 1)
            reference = [7 * (-1) ** episode]
            status, u = stepped.step(y, reference, last)
            assert u == pytest.approx(loop.step(y, reference, last), abs=1e-6)
            assert status == loop.status
            assert name == "gusty" or stepped.unexplained == loop.unexplained
            statuses.append(status)
            w = 0.7 * w + 0.7 * size * generator.normal()
            x, last = A @ x + B * (last if name == "drifting" else u) + E * w, u
    # Where a stored plan breaks the output's limit, the status is UNSOLVED.
    assert {OPTIMAL, UNSOLVED if name == "gusty" else FOLLOWING, INFEASIBLE, INVALID} <= {*statuses}


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("gusty", "calls following optimal"),
        ("gusty", "finds all plausible"),
        ("gusty", "ignores outputs"),
        exhaustive("drifting", "keeps a cheaper plan"),
        ("drifting", "is surprised too late"),
        exhaustive("gusty", "never follows"),
        exhaustive("gusty", "outlives a surprise"),
        exhaustive("drifting", "is surprised too soon"),
        exhaustive("drifting", "begins with a load"),
        exhaustive("hazy", "never follows"),
        exhaustive("hazy", "is surprised too late"),
    ],
)
def test_the_checks_notice_wrong_c(checked, name, fault):
    assert checked(name, *FAULTS[fault]).disagreements > 0


@pytest.mark.parametrize("fault", ["never follows", exhaustive("keeps a cheaper plan")])
def test_the_test_program_notices_wrong_c(checked, fault):
    assert checked("drifting", *FAULTS[fault]).failed_vectors > 0


def test_a_limit_that_breaks_within_the_margins_counts_against_the_c(checked):
    found = checked("gusty", r"\? -ends\[1\] : ends\[0\]", r"\g<0> + 0.05")
    assert found.violations > 0
    assert found.unsafe_steps > 0


@pytest.mark.parametrize("name", ["hazy", *map(exhaustive, ["gusty", "drifting", "building"])])
def test_single_precision_is_clean_under_sanitizers(study, name):
    found = random_exports.checked(study(name), SINGLE)
    assert not random_exports.is_wrong(found)
    assert found.violations == found.fallbacks == 0
    assert found.following > 0


def test_validation_through_the_c_meets_the_same_draws(in_c, tmp_path):
    run, folder = in_c("drifting")[:2]
    copy, options = shutil.copytree(run.path, tmp_path / "run"), {"workers": 0, "seed": 1}
    options["disturbance"] = {"std": 0.022}
    in_python = lmpc.validate(copy, 100, **options)
    through_c = lmpc.validate(copy, 100, code=folder, **options)
    assert 5 < in_python["validation_violations"] < 90, "else the counts would say little"
    assert through_c["margin_exit_probability"] == in_python["margin_exit_probability"]
    assert through_c["following"] == pytest.approx(in_python["following"], rel=0.1)
    assert through_c["following"] > 0
    # Python's roll-outs count a planned input beyond its limits as broken. The C clips it.
    clipped = in_python["validation_violations"] - through_c["validation_violations"]
    assert 0 <= clipped <= through_c["validation_solver_failures"]


@pytest.mark.exhaustive
def test_the_building_keeps_its_share_of_time_in_single_precision(tmp_path):
    run = lmpc.run("building", tmp_path / "run", workers=0)
    lmpc.export(run, tmp_path / "c", float32=True)
    found = lmpc.validate(run, 10_000, code=tmp_path / "c", workers=0)
    assert 0.025 < found["share_of_time1_low"] < found["share_of_time1_high"] < 0.05


def test_the_header_says_what_is_read_and_what_may_be_broken(in_c, study):
    exact = (in_c("drifting")[1] / "lmpc.h").read_text()
    assert "The measurement y is the state x." in exact
    assert "must be at rest" not in exact
    assert "The QP is infeasible or its solve did not finish" in exact
    noisy = export_check.exported(study("hazy"), DOUBLE)[0].render(
        "controller.h", {}, findings=None
    )
    assert 'y[0] "place": normal noise of std 0.01\n' in noisy
    assert 'limits of "speed *\\/" are soft: they may be broken for 10% of the time' in noisy
    assert not re.search(r"\bW\b", exact + noisy)


@pytest.mark.parametrize("given", [{"std": 0.03}, exhaustive({"set": 0.05})])
@pytest.mark.usefixtures("quick_compiler")
def test_it_exports_without_the_sampler_though_its_stand_in_passes_the_margins(given, tmp_path):
    def sampler(rng, size):
        return rng.laplace(0, 0.005, size).clip(-0.05, 0.05)

    problem = lmpc.Problem(**OTHERS["gusty"] | {"disturbance": {"sampler": sampler, **given}})
    problem = problem.replace(FEW | {"learning.margins": "sampled"})
    lmpc.run(problem, tmp_path / "run", workers=0)
    figures = lmpc.export(tmp_path / "run", tmp_path / "c")
    assert figures["beyond_margins"] > 10
    assert figures["violations"] == figures["fallbacks"] == 0


@pytest.mark.parametrize("size", [0.1, 1.5])
@pytest.mark.usefixtures("quick_compiler")
def test_estimated_margins_export_without_the_simulator_if_they_leave_room(size, tmp_path):
    plant = tmp_path / "gusts.py"
    plant.write_text(f"def step(x, u, w):\n    return x + u + (abs(x) < 1) * {size} * (w > 0)\n")
    problem = lmpc.Problem(
        **LINE,
        disturbance={"set": 0.01},
        task={"start": [3], "simulator": f"{plant}:step", "duration": 10},
        learning={"margins": "sampled", "iterations": 1, "rollouts": 20, "validation": 0},
    )
    run = lmpc.run(problem, tmp_path / "run", workers=0)
    plant.unlink()
    if size < 1:
        assert lmpc.export(run.path, tmp_path / "c", iteration=2)["disagreements"] == 0
        return
    with pytest.raises(
        lmpc.InfeasibleError, match=r"estimated margins leave no room.* 1\.\d+ times"
    ):
        lmpc.export(run.path, tmp_path / "c")


def too_strong(x, u, w):
    return 0.8 * x + 0.65 * u + w


@pytest.fixture(scope="module")
def mistaken(tmp_path_factory):
    """A run whose margins are estimated on a plant with more gain than its model."""

    @cache
    def make(offset_free):
        settings = {"system.input_delay": 4, "reference.offset_free": offset_free}
        settings |= {"task.simulator": too_strong, "task.duration": 40}
        problem = tank(settings, {"set": 0.005}, iterations=2, rollouts=20, validation=0)
        return lmpc.run(problem, tmp_path_factory.mktemp("run"), workers=0)

    return make


def to_the_limit_and_back(step):
    """The statuses and levels of that plant, whose set-point comes back from 2 to 0 at step 60."""
    x, coming, path = np.zeros(1), [0] * 4, []
    for time in range(100):
        status, u = step(x, [2 * (time < 60)])
        coming.append(u)
        x = too_strong(x, coming.pop(0), 0)
        path.append((status, x[0]))
    return np.array(path).T


@pytest.mark.parametrize(
    ("offset_free", "float32"),
    [(False, False), (True, True), exhaustive(False, True), exhaustive(True, False)],
)
@pytest.mark.usefixtures("quick_compiler")
def test_a_wrong_gain_does_not_hold_the_loop_at_a_limit(mistaken, offset_free, float32, tmp_path):
    run = mistaken(offset_free)
    lmpc.export(run, tmp_path, float32=float32)
    loop, stepped = run.loop(), Stepped(tmp_path)

    def in_python():
        loop.reset([0])
        return to_the_limit_and_back(lambda *given: (loop.step(*given), loop.status)[::-1])

    stepped.init([0])
    statuses, levels = found = in_python()
    assert to_the_limit_and_back(stepped.step) == pytest.approx(found, abs=1e-3)
    assert (statuses[-1], levels[-1]) == pytest.approx((OPTIMAL, 0), abs=0.01)
    assert levels.max() < 1
    # The bias keeps the true plant a margin away from the limit. Without it, the plan must expire.
    assert statuses[59] == (OPTIMAL if offset_free else INFEASIBLE)
    if not offset_free:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Planner, "life", property(lambda _: np.inf))
            statuses, levels = in_python()
        assert (statuses[-1], levels[-1]) == pytest.approx((FOLLOWING, levels[59]), abs=0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize("spent", ["0", "(status != LMPC_OPTIMAL)"])
def test_the_checks_notice_c_that_counts_a_plans_life_wrongly(mistaken, spent):
    source, checks = export_check.exported(mistaken(False), DOUBLE)
    code = source._code.replace("has_plan - (status == LMPC_INFEASIBLE)", f"has_plan - {spent}")
    vars(source).update(_code=code)
    with built(source, ["gcc", "-O0"]) as program:
        assert checks.run(program).disagreements > 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(3, 7))
def test_a_random_problem_exports(seed):
    assert random_exports.outcome(seed, is_sampled=True).startswith("passed")
