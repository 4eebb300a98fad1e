"""`lmpc export` and `lmpc.export`: files, refusals, the header, and users' text."""

import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lmpc_dist as lmpc
from lmpc_dist.codegen.precision import DOUBLE, SINGLE
from lmpc_dist.codegen.source import file_names, quoted
from tests.codegen.c_programs import compiled, loaded, without_compiler
from tests.support import ROOT, cart_pole, contents, paper, tube

FIXTURES = ROOT / "tests" / "fixtures"
TINY = {"iterations": 1, "rollouts": 5, "validation": 5, "horizon": 2}
HOSTILE = '*/ #error "x" /* \\ \n??/\n{{ 1/0 }} \u202e °C *\\\n/ \\'


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return lmpc.run(tube(**TINY), tmp_path_factory.mktemp("small"), workers=0).path


@pytest.fixture(autouse=True)
def unoptimised(monkeypatch):
    """Optimising takes half of an export's time, and other files test it."""
    monkeypatch.setenv("CC", "cc -O0")


@pytest.fixture
def no_compiler():
    with without_compiler():
        yield


def header(run, folder, **options):
    lmpc.export(run, folder, **options)
    return " ".join((folder / "lmpc.h").read_text().replace("\n *", "\n").split())


def test_the_command_writes_checks_and_reports(cli, small, tmp_path):
    before, result = contents(small), cli("export", small, "--out", "my c", "--prefix", "oven")
    assert result.status == 0, result.err
    assert sorted(contents(tmp_path / "my c")) == ["oven.c", "oven.h", "test/oven_test.c"]
    assert re.search(r"test vectors passed +(\d+) of \1\n", result.out)
    assert re.search(r"roll-outs that broke a constraint +0\n", result.out)
    assert re.search(r"most iterations in a step +[1-9]", result.out)
    assert "Warning" not in result.out
    assert "NOT CHECKED" not in (tmp_path / "my c" / "oven.h").read_text()
    first = contents(tmp_path / "my c")
    assert cli("export", small, "--out", "my c", "--prefix", "oven").status == 0
    assert contents(tmp_path / "my c") == first
    changed = {name for name, _ in contents(small).items() ^ before.items()}
    assert [Path(name).parent.name for name in changed] == ["exports"]


def test_c_that_misbehaves_fails_its_checks(cli, small, monkeypatch, tmp_path):
    with without_compiler():
        lmpc.export(small, tmp_path / "c")
    earlier = contents(tmp_path / "c")
    monkeypatch.setenv("CC", "gcc -fno-builtin -Dsqrt=cbrt")
    result = cli("export", small, "--out", "c")
    assert result.status == 1
    assert re.search(r"The C fails \d+ of its \d+ test vectors", result.err)
    assert "the C and Python disagree" in result.err
    assert contents(tmp_path / "c") == earlier


def test_single_precision_that_is_too_coarse_writes_nothing(run, tmp_path):
    """A float near 10 million cannot tell the limits apart."""
    far = {"task.target": [1e7, 0], "task.direction": None, "task.start": [1e7 - 3, 0]}
    far["constraints.state"] = {"lower": [1e7 - 10, -10], "upper": [1e7 + 10, 10]}
    result = run(tube(settings=far, **TINY))
    with pytest.raises(lmpc.SolverError, match="Export without --float32"):
        lmpc.export(result, tmp_path / "c", float32=True)
    assert not (tmp_path / "c").exists()
    assert lmpc.export(result, tmp_path / "c")["violations"] == 0


def test_a_run_whose_learned_w_left_no_room_is_refused(cli, tmp_path):
    def gusty(x, u, w):
        return x + u + np.where(np.abs(x) < 1, 1.5, 0) * np.sign(w)

    plant = {"system": {"A": 1, "B": 1}, "constraints": {"state": 10, "input": 1}}
    problem = lmpc.Problem(
        **plant,
        disturbance={"set": 0.1, "learn": True},
        task={"start": [3], "simulator": gusty},
        learning={"method": "tube", "iterations": 2, "rollouts": 20, "validation": 0},
    )
    with pytest.raises(lmpc.InfeasibleError, match="leaves no room"):
        lmpc.run(problem, tmp_path / "run", workers=0)
    result = cli("export", tmp_path / "run", "--out", "c")
    assert result.status == 2
    assert "leaves no room" in result.err
    assert not (tmp_path / "c").exists()


def test_a_compiler_that_fails_is_quoted(cli, small, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "gcc -ffast-math")
    result = cli("export", small, "--out", "c")
    assert result.status == 1
    assert "Compile it without -ffast-math" in result.err
    assert not (tmp_path / "c").exists()
    monkeypatch.setenv("CC", "no-such-compiler")
    assert "CC: there is no compiler" in cli("export", small, "--out", "d").err


def test_without_a_compiler_it_says_that_nothing_ran(small, tmp_path, no_compiler, caplog):
    figures = lmpc.export(small, tmp_path)
    assert all(path.exists() for path in figures["files"])
    assert figures["compiler"] is figures["violations"] is figures["failed_vectors"] is None
    assert "the C has not been run" in caplog.text
    assert "NOT CHECKED" in (tmp_path / "lmpc.h").read_text()
    with pytest.raises(lmpc.InputError, match="float32: no C compiler"):
        lmpc.export(small, tmp_path, float32=True)


def test_names_stay_inside_comments(run, tmp_path):
    texts = {"name": HOSTILE, "system.time_unit": HOSTILE}
    for kind, count in (("state", 2), ("input", 1)):
        texts |= {f"system.{kind}_{key}": [HOSTILE] * count for key in ("names", "units")}
    timed = {"system.continuous": False, "system.sampling_time": 0.1}
    folders = tmp_path / "plain", tmp_path / "hostile"
    with without_compiler():
        lmpc.export(run(tube(settings=timed, **TINY)), folders[0])
    assert lmpc.export(run(tube(settings=timed | texts, **TINY)), folders[1])["failed_vectors"] == 0
    for folder in folders:
        compiled(folder, "-E", "-P", "lmpc.c", "-o", "lmpc.i")
    assert (folders[0] / "lmpc.i").read_text() == (folders[1] / "lmpc.i").read_text()
    signals, claim = (folders[1] / "lmpc.h").read_text(encoding="utf-8").split("WHAT IT CAN CLAIM")
    assert signals.count("°C") >= 8
    assert "°C" in claim.split("Limits:")[1].split("Risk:")[0]
    plain, hostile = (loaded(folder)([-3, 0.5]) for folder in folders)
    assert (plain[0], plain[1].tolist()) == (hostile[0], hostile[1].tolist())


@given(st.text('*/?\\"\n\r\u2028\u202e\x00a'))
def test_quoted_text_cannot_leave_its_comment(text):
    shown = quoted(text)
    assert shown.isprintable()
    assert not re.search(r"\*/|/\*|\?\?|\\$", shown)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from([DOUBLE, SINGLE]))
def test_numbers_are_written_exactly(value, precision):
    held = float(precision.rounded(np.array(value)))
    text = precision.literal(held).replace("(real)", "")
    assert float(precision.dtype(text.removesuffix("f"))) == held
    assert re.search(r"[.eI]", text)  # or C would read an integer


def test_single_precision_rounds_input_limits_inwards():
    lower, upper = SINGLE.rounded_inwards(np.array([-0.1, 0.7, -np.inf]), np.array([0.1, 1e300, 2]))
    assert lower.tolist() == pytest.approx([-0.1, 0.7, -np.inf])
    assert lower[0] >= -0.1
    assert lower[1] >= 0.7
    assert upper[0] <= 0.1
    assert upper[2] == 2


@pytest.mark.parametrize("prefix", ["", "1st", "a-b", "../x", "a b", "é", "math", "x\n", "a" * 41])
def test_a_prefix_must_be_a_name_for_c(cli, small, tmp_path, prefix):
    result = cli("export", small, "--out", "c", "--prefix", prefix)
    assert result.status == 2
    assert "prefix: " in result.err
    assert not list(tmp_path.iterdir())


def test_a_prefix_cannot_hide_a_system_header():
    """Those that this machine's ISO and POSIX headers pull in, too."""
    names = ["assert", "errno", "signal", "stdatomic", "stdlib", "threads", "unistd", "wctype"]
    source = "".join(f"#include <{name}.h>\n" for name in names)
    listing = subprocess.check_output(["gcc", "-M", "-xc", "-"], input=source, text=True)
    found = set(re.findall(r"/include/([a-z]\w*)\.h", listing))
    assert found > {*names, "features"}
    for name in [*found, "Errno", "reent"]:
        with pytest.raises(lmpc.InputError, match=f"would hide the C library's {name.lower()}.h"):
            file_names(name)


def test_files_of_the_users_are_never_replaced(cli, small, tmp_path):
    (tmp_path / "lmpc.c").write_text("mine")
    assert "no export wrote it" in cli("export", small, "--out", ".").err
    assert "Choose another folder" in cli("export", small, "--out", "lmpc.c").err
    assert contents(tmp_path) == {"lmpc.c": b"mine"}


@pytest.mark.parametrize(
    ("settings", "has_explicit"),
    [
        ({"learning.solver": "lp"}, True),
        ({"learning.solver": "lp", "learning.robust_horizon": 0}, True),
        ({"learning.solver": "reference", "cost.kind": "quadratic"}, False),
    ],
)
def test_other_solvers_are_refused_with_settings_that_work(
    run, tmp_path, no_compiler, settings, has_explicit
):
    problem = paper(settings, **TINY)
    with pytest.raises(lmpc.InputError, match="cannot be exported") as refusal:
        lmpc.export(run(problem), tmp_path / "c")
    assert not (tmp_path / "c").exists()
    message = str(refusal.value)
    assert ('solver = "explicit"' in message) == has_explicit
    to_tube = dict.fromkeys(re.findall(r"(?:learning|cost)\.\w+", message))
    remedies = [to_tube | {"learning.method": "tube"}]
    if has_explicit:
        without = {"learning.robust_horizon": None} if "no robust_horizon" in message else {}
        remedies.append({"learning.solver": "explicit", **without})
    for remedy in remedies:
        assert lmpc.export(run(problem.replace(remedy)), tmp_path / "c")["vectors"] > 100


def test_an_iteration_that_only_seeds_is_refused(run, tmp_path):
    seeded = run(paper({"task.start": [-3, 0]}, **TINY))
    with pytest.raises(lmpc.InputError, match="only seeds"):
        lmpc.export(seeded, tmp_path, iteration=0)
    assert lmpc.export(seeded, tmp_path, iteration=1)["failed_vectors"] == 0


def test_the_header_gives_names_units_and_what_is_certified(run, tmp_path):
    room = run(tube("room", **TINY | {"horizon": 17}))
    lmpc.validate(room, 7, workers=0)
    with without_compiler():
        text = header(room, tmp_path)
    assert 'every 0.25 "h"' in text
    assert 'u[0] "heater" in "kW": target 1.' in text
    assert "limits 0 to 4, change in a step -0.5 to 0.5" in text
    assert f"Certified for only {100 * room.summary.coverage[0]:g}% of the region" in text
    assert "and between them to within 0.1% of a limit" in text
    assert re.search(r"In a later validation with seed 0, 0 of \d roll-outs", text)
    assert "tested in closed loop and not proved" not in text
    upcoming = header(room, tmp_path, iteration=2, float32=True)
    assert "the run has not validated it" in upcoming
    assert "tested in closed loop and not proved" in upcoming
    assert "up to 1% nearer to the target" in upcoming


def test_the_header_says_what_is_not_certified(run, tmp_path, no_compiler):
    assert "NOT certified, since a sampled safe set" in header(run(paper(**TINY)), tmp_path)
    simulator = tmp_path / "plant.py"
    shutil.copy(ROOT / "lmpc_dist" / "examples" / "nonlinear_cart_pole.py", simulator)
    pole = run(
        cart_pole({"task.simulator": f"{simulator}:step"}, iterations=1, rollouts=10, validation=0)
    )
    simulator.write_text("raise SystemExit('an export imports no simulator')")
    text = header(pole.path, tmp_path)
    assert "NOT certified, since W is learned" in text
    assert f"On the simulator (plant.py:step), {pole.summary.violations[0]} of 10 learning" in text


@pytest.mark.parametrize("path", ["format-1/run", "format-2/tube", "format-3/learned-W"])
def test_older_runs_export(tmp_path, path):
    figures = lmpc.export(shutil.copytree(FIXTURES / path, tmp_path / "run"), tmp_path)
    assert figures["failed_vectors"] == figures["disagreements"] == 0
    compiled(tmp_path, "lmpc.c", "test/lmpc_test.c", "-lm", "-o", "check")
    assert "vectors passed" in subprocess.check_output([tmp_path / "check"], text=True)


def test_a_wheel_holds_every_template():
    package, settings = ROOT / "lmpc_dist", tomllib.loads((ROOT / "pyproject.toml").read_text())
    patterns = settings["tool"]["setuptools"]["package-data"]["lmpc_dist"]
    shipped = {path for pattern in patterns for path in package.glob(pattern)}
    assert package / "tube" / "solve.c.jinja" in shipped >= set(package.rglob("*.jinja"))
