"""Validation through exported C, against the Python loop and against small C of known behaviour."""

import math
import pickle
import re
import shlex
import shutil
import tempfile

import numpy as np
import psutil
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from lmpc_dist.codegen import driver, exported_loop
from lmpc_dist.codegen.exported_code import ExportedCode, controller_id
from lmpc_dist.storage.directory import RunDirectory
from tests.support import ROOT, exhaustive, linear_simulator, report_text

FIXTURES = ROOT / "tests" / "fixtures" / "format-3"
CART = lmpc.Problem(
    system={"A": [[1, 0.5], [0, 1]], "B": [0.125, 0.5], "continuous": False, "sampling_time": 0.5},
    constraints={"state": {"lower": [6, -1], "upper": [14, 1]}, "input": 0.5},
    disturbance={"set": 0.01, "distribution": "vertices"},
    reference={"signals": ["x1"], "range": {"lower": 5, "upper": 15}},
    task={"target": [10, 0], "duration": 20},
    learning={"rollouts": 2, "validation": 0, "max_variables": 4, "risk": 0.2},
)
COUNTS = ["validation", "validation_steps", "validation_violations", "validation_outside_W"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A run, with its export in the folder "c" beside it."""
    folder = tmp_path_factory.mktemp("cart")
    run = lmpc.run(CART, folder / "run", workers=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CC", "")
        patch.setenv("PATH", "")  # without a compiler it spares the checks, which other tests run
        lmpc.export(run, folder / "c", prefix="Cart")
    return folder


@pytest.fixture
def cart(original, tmp_path, monkeypatch):
    """Copies of the run and its C, under names that a shell or a compiler would misread."""
    monkeypatch.setenv("CFLAGS", "-O0")  # which compiles several times as fast
    run = lmpc.open_run(shutil.copytree(original / "run", tmp_path / "my run"))
    return run, shutil.copytree(original / "c", tmp_path / "-o $(it's) C")


def replace_step(folder, body):
    """Puts C of our own behind the exported header."""
    (folder / "Cart.c").write_text(f"""
        #include "Cart.h"
        #include <math.h>
        #include <stdio.h>
        #include <stdlib.h>
        int Cart_init(Cart_memory *memory, const Cart_real *y, const Cart_real *applied,
                       const Cart_real *state) {{ return memory->iterations = 0; }}
        int Cart_step(Cart_memory *memory, const Cart_real *y, const Cart_real *reference,
                      const Cart_real *applied, Cart_real *u) {{ {body} }}
    """)


def test_the_c_meets_the_rollouts_of_python_and_is_stored_beside_them(cart):
    run, code = cart
    harsh = {"disturbance": {"set": 0.06}, "region": {"lower": [6, -1], "upper": [14, 1]}}
    python = lmpc.validate(run, 200, workers=0, **harsh)
    c = lmpc.validate(run, 200, code=code, workers=0, **harsh)
    assert 20 < python["validation_violations"] < 180, "else the counts would say little"
    for key in (*COUNTS, "coverage", "epsilon", "validation_fallbacks"):
        assert c[key] == python[key], key
    assert math.isnan(c["gamma"])
    assert c["precision"] == "double"
    assert 0 < c["worst_iterations"] < c["max_iterations"]
    assert run.validations.code.count() == 1
    assert len(run.claim().risks) == 3
    assert f"through the C {c['code']} (double precision" in str(run.claim())
    assert f"1, as the C {c['code']}" in report_text(run)


def test_a_low_limit_follows_the_plan_and_stays_safe_however_it_is_set(cart, cli, monkeypatch):
    run, code = cart
    shown = cli(
        "validate", run.path, "--code", code, "--max-iterations", 1, "--workers", 0, "-M", 99
    )
    assert "at most 1 iteration(s) a step" in " ".join(shown.out.split())
    assert "gamma" not in shown.out
    given = run.validations.iloc[0]
    assert given.following > 0.01
    assert (given.worst_iterations, given.validation_violations, given.epsilon) == (1, 0, 0)
    (code / "deadline.h").write_text("#define CART_MAX_ITERATIONS DEADLINE\n")
    header = code / "Cart.h"
    header.write_text('#include "deadline.h"\n' + header.read_text())
    monkeypatch.setenv("CFLAGS", "-O0 -DDEADLINE=1")
    edited = lmpc.validate(run, 99, code=header, workers=0)
    assert (edited["max_iterations"], edited["following"]) == (1, given.following)
    with pytest.raises(lmpc.InputError, match="fixes CART_MAX_ITERATIONS at 1"):
        lmpc.validate(run, 99, code=code, max_iterations=2, workers=0)


def test_edited_c_is_held_against_itself_and_not_against_python(cart):
    run, code = cart
    # Each plant counts its own steps. The speed is 0.15 k, which passes its limit of 1 at k = 7.
    replace_step(code, 'puts("chatter"); memory->iterations++; u[0] = 0.3; return 0;')
    for count in (10, 30):
        row = lmpc.validate(run, count, code=code, disturbance={"set": 1e-4}, workers=0)
    assert [row[key] for key in (*COUNTS, "worst_iterations")] == [30, 210, 30, 0, 7]
    assert not row["certified"]
    claim = run.claim()
    assert claim.certified
    assert run.summary.risk_met.all()
    [objection] = claim.against
    assert "through the C of iteration 1 on the linear model, 30 of 30 roll-out(s)" in objection


def test_an_input_beyond_its_limit_is_not_clipped_for_the_c(cart):
    run, code = cart
    replace_step(code, "u[0] = 0.500001; return 0;")
    row = lmpc.validate(run, 5, code=code, workers=0)
    assert (row["validation_violations"], row["validation_steps"]) == (5, 5)


def test_a_residual_outside_W_counts_against_the_run_whichever_controller_ran(cart):
    run, code = cart
    replace_step(code, "u[0] = 0; return 0;")
    model = linear_simulator(CART)
    lmpc.validate(run, 5, code=code, simulator=lambda x, u, w: model(x, u, 2 * w), workers=0)
    assert not run.claim().certified


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("u[0] = NAN; return 0;", r"returned the input \[nan\] at y = \[10.0, 0.0\]"),
        ("u[0] = 0; return 7;", "returned the unknown status 7"),
        ('fputs("bad luck", stderr); abort();', r"crashed \(Abort.*\n.*bad luck"),
        ("for (;;) {}", "did not return from a call"),
        ("return missing;", r"does not compile(.|\n)*Cart\.c.*missing"),
        exhaustive("return 0;", r"returned the input \[nan\]"),
        exhaustive("exit(0);", "ended its program with status 0"),
        exhaustive("return *(volatile int *)applied;", r"crashed \(Segmentation"),
    ],
)
def test_faulty_c_is_an_error_that_leaves_nothing(cart, tmp_path, monkeypatch, body, message):
    run, code = cart
    replace_step(code, body)
    monkeypatch.setattr(driver, "_PATIENCE_SECONDS", 0.05)
    monkeypatch.setattr(tempfile, "tempdir", tempfile.mkdtemp(dir=tmp_path))
    children = set(psutil.Process().children())
    with pytest.raises(lmpc.InputError, match=message):
        lmpc.validate(run, 5000, code=code, workers=0)
    assert run.validations.empty
    assert not list((tmp_path / tempfile.tempdir).iterdir())
    assert set(psutil.Process().children()) <= children


def test_a_folder_that_is_not_one_export_of_this_controller_is_refused(cart, tmp_path):
    run, code = cart

    def refusal(match, given=code, of=run, **options):
        with pytest.raises(lmpc.InputError, match=match) as error:
            lmpc.validate(of, 1, code=given, workers=0, **options)
        offered = re.search(r"(?:: lmpc| as in) (.*)", str(error.value))
        return offered and shlex.split(offered[1])

    refusal("does not exist", tmp_path / "nowhere")
    assert refusal("holds no exported C", tmp_path) == [
        "export",
        str(run.path),
        "--out",
        str(tmp_path),
    ]
    refusal("from another run", of=FIXTURES / "tube")
    refusal("of iteration 1, not of iteration 2", iteration=2)
    refusal("expected 0 to", max_iterations=-1)
    refusal("only exported C has such a limit", None, max_iterations=3)
    text = (code / "Cart.h").read_text()
    (code / "old.h").write_text(text.replace("CART_", "OLD_").replace("OLD_RUN", "OLD_NAME"))
    assert refusal("several exports: Cart.h, old.h") == ["--code", str(code / "Cart.h")]
    (code / "old.c").write_text("")
    assert refusal("earlier release", code / "old.h")[-3:] == [str(code), "--prefix", "old"]
    (code / "Cart.c").unlink()
    assert refusal(r"Cart\.c is missing", code / "Cart.h")[-3:] == [str(code), "--prefix", "Cart"]


def test_a_missing_compiler_is_named_here_and_on_a_worker(cart, monkeypatch):
    run, code = cart
    replace_step(code, "return 0;")
    monkeypatch.delenv("CC", raising=False)
    exported = ExportedCode.read(code, RunDirectory.open(run.path), None)
    here = exported_loop.Stepper.started(exported, stored(run).model(), None)
    shipped = pickle.loads(pickle.dumps(here))
    here.close()
    monkeypatch.setenv("PATH", "")
    with pytest.raises(lmpc.InputError, match="install it on every node"):
        shipped.ask(driver.FIRST, np.zeros((1, 4)))
    with pytest.raises(lmpc.InputError, match="no C compiler was found"):
        lmpc.validate(run, 1, code=code, workers=0)


def test_an_id_names_one_controller_and_outlasts_later_iterations(tmp_path):
    whole = RunDirectory.open(FIXTURES / "learned-W")
    others = [RunDirectory.open(FIXTURES / name) for name in ("tube", "run")]
    assert len({controller_id(it, j) for it in (whole, *others) for j in (1, 2)}) == 6
    copy = shutil.copytree(whole.path, tmp_path / "copy")
    shutil.rmtree(copy / "validations")
    shutil.rmtree(copy / "iterations" / "0003")
    early = RunDirectory.open(copy)
    assert all(controller_id(early, j) == controller_id(whole, j) for j in (1, 2, 3))
    shutil.copytree(whole.iteration(3).folder, early.iteration(2).folder, dirs_exist_ok=True)
    assert controller_id(early, 3) != controller_id(whole, 3), "it is built on another W"


def test_a_duration_is_stored_and_rules_out_settling(cart):
    run, _ = cart
    rows = [lmpc.validate(run, 3, duration=duration, workers=0) for duration in (None, 2)]
    assert [(row["duration"], row["validation_steps"]) for row in rows] == [(20, 120), (2, 12)]
    assert all(f"over {span}" in str(run.claim()) for span in ("40 steps (20 s)", "4 steps (2 s)"))
    with pytest.raises(lmpc.InputError, match=r"last for a duration of 20.*--duration"):
        lmpc.validate(run, 3, settle_steps=5, workers=0)
    with pytest.raises(lmpc.InputError, match="end at the goal set"):
        lmpc.validate(FIXTURES / "run", 3, duration=5, workers=0)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "iteration", "options"),
    [
        ("rates-and-region", 1, {}),
        ("learned-W", 2, {}),
        ("target-and-starts", 1, {}),
        ("tube", 1, {"duration": 30}),
    ],
)
def test_the_c_of_a_stored_run_does_as_python(tmp_path, name, iteration, options):
    run = shutil.copytree(FIXTURES / name, tmp_path / "run")
    lmpc.export(run, tmp_path / "c", iteration=iteration)
    python = lmpc.validate(run, 50, iteration=iteration, workers=0, **options)
    c = lmpc.validate(run, 50, code=tmp_path / "c", workers=0, **options)
    for key in ("iteration", *COUNTS, "offset_x1", "worst_offset_x2"):
        assert c[key] == pytest.approx(python[key], abs=1e-6, nan_ok=True), key


@pytest.mark.exhaustive
@pytest.mark.starts_ray
def test_workers_give_the_same_figures_in_single_precision(cart):
    run, code = cart
    lmpc.export(run, code, prefix="Cart", float32=True)
    options = {"code": code, "max_iterations": 2, "disturbance": {"set": 0.03}}
    rows = [lmpc.validate(run, 8000, workers=workers, **options) for workers in (0, 2)]
    assert rows[0]["precision"] == "single"
    assert rows[0]["following"] > 0
    np.testing.assert_equal(*rows)
