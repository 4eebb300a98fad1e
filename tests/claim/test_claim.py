"""What a controller claims is the same everywhere, and evidence against it withdraws it."""

import html
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import lmpc_dist as lmpc
from lmpc_dist import report
from tests.support import paper, report_text, tube

A, B = np.array([[1, 1], [0, 1]]), np.array([[0], [1]])
NEAR = {"task.start": [-1, 0], "learning.risk": 0.05, "learning.iterations": 1}


def heavier(x, u, w):
    return x @ A.T + 0.5 * u @ B.T + w


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    return lmpc.run(tube(settings=NEAR), tmp_path_factory.mktemp("near"), workers=0)


@pytest.fixture
def near(pristine, tmp_path):
    """A certified run that has shown its risk target."""
    assert pristine.summary[["certified", "risk_met"]].all(axis=None)
    return lmpc.open_run(shutil.copytree(pristine.path, tmp_path / "near"))


def write_log(path, start, inputs, noise):
    states = [np.array(start, float)]
    for u in inputs:
        states.append(A @ states[-1] + B[:, 0] * u + noise)
    table = pd.DataFrame(states, columns=["x1", "x2"]).assign(u1=[*inputs, np.nan])
    table.to_csv(path, index=False, float_format="%.9f")
    return path


def words(text):
    return " ".join(text.split())


def test_the_terminal_the_report_and_the_header_print_the_same_claim(near, cli, tmp_path):
    lmpc.validate(near, 30, disturbance={"set": 0.3}, workers=0)
    claim = near.claim()
    exported = cli("export", near.path, "--out", tmp_path / "c").out
    header = (tmp_path / "c/lmpc.h").read_text().replace("\n *", " ")
    page = html.unescape(report.write_report(near, tmp_path).read_text())
    assert len(claim.paragraphs()) == 7
    for text in (exported, page, header):
        assert all(sentence in words(text) for _, sentence in claim.paragraphs())
    status = cli("status", near.path).out
    for gist in (claim.verdict.gist, claim.plant.gist, claim.span.gist, str(claim.limits)):
        assert gist in status
    assert [text.count("Certified") for text in (exported, header, status)] == [1, 1, 1]


def test_a_risk_names_its_plant_its_starts_and_its_span(near):
    lengths = [near.replay(1, i, validation=True).num_rows - 1 for i in range(72)]
    assert near.summary.validation.item() == len(lengths)
    [risk] = near.claim().risks
    assert "They ran with w drawn uniformly from the box from (-0.1, -0.1)" in risk
    assert "from the start [-1.0, 0.0]" in risk
    assert f"on the linear model, over {np.mean(lengths):.3g} steps on average" in risk
    assert "The risk target is shown" in risk


@pytest.mark.parametrize("method", ["tube", "sampled"])
def test_a_log_that_leaves_W_is_kept_as_evidence_and_withdraws_the_claim(cli, tmp_path, method):
    problem = tube(settings=NEAR) if method == "tube" else paper(NEAR | {"learning.risk": 0.3})
    run = lmpc.run(problem, tmp_path / "run", workers=0)
    assert run.summary.risk_met.all()
    before = run.summary
    result = cli("learn", run.path, "--data", write_log(tmp_path / "a.csv", [-1, 0], [0, 0], 0.3))
    assert result.status == 2
    for summary in (run.summary, pd.read_csv(run.path / "summary.csv")):
        assert not summary[["certified", "risk_met"]].any(axis=None)
        assert summary.withdrawn.iloc[-1]
    shown = cli("status", run.path).out
    assert "In the refused logs a.csv, the residual x+ - A x - B u left W at 2 step(s)" in shown
    assert "is withdrawn" in shown
    assert not re.search("Certified|is shown", shown + report_text(run))

    run.path.joinpath(re.search(r"delete (\S+json)", result.err)[1]).unlink()
    pd.testing.assert_frame_equal(run.summary, before)


def test_a_log_that_widens_a_learned_W_withdraws_the_risk_of_the_controllers_before(run, tmp_path):
    result = run(tube(settings=NEAR | {"disturbance.learn": True}))
    lmpc.learn(result, write_log(tmp_path / "a.csv", [-1, 0], [0, 0], 0.12))
    assert result.summary.risk_met.iloc[0] is False
    assert "left W at 2 step(s)" in result.claim(1).against[0]
    assert result.claim().against == ()


def test_a_malformed_log_is_no_evidence(near, tmp_path):
    (tmp_path / "a.csv").write_text("x1,x2,u1\n500,0,0\n900,0,0\n")
    with pytest.raises(lmpc.InputError, match="no step was taken from within the limits"):
        lmpc.learn(near, tmp_path / "a.csv")
    assert near.claim().certified


def test_a_log_that_broke_a_limit_is_not_blamed_on_learning(near, tmp_path):
    lmpc.learn(near, write_log(tmp_path / "a.csv", [8, 0], [1, 1, 1, 1], 0))
    assert near.warnings == ["In the logs of iteration 2, 1 of 1 logged roll-out(s) broke a limit."]
    assert "learning roll-out" not in report_text(near)
    assert near.claim(1).certified


def test_a_comparison_on_another_plant_is_evidence_that_the_next_does_not_replace(near):
    lmpc.compare(near, 10, simulator=heavier, workers=0)
    lmpc.compare(near, 10, workers=0)
    assert not near.claim().certified
    assert not near.summary[["certified", "risk_met"]].any(axis=None)
    assert "In a comparison of iteration 1 on the simulator (a Python function)" in near.warnings[0]


def test_damaged_evidence_is_named_and_restores_no_claim(near, cli):
    lmpc.validate(near, 10, simulator=heavier, settle_steps=5, workers=0)
    assert not near.claim().certified
    [file] = (near.path / "validations").iterdir()
    file.write_bytes(file.read_bytes()[:200])
    for command in (["status"], ["report"], ["export", "--out", "c"]):
        result = cli(*command, near.path)
        assert result.status == 1
        assert f"{file} is damaged" in result.err
        assert "Certified" not in result.out
    for figure in ("summary", "warnings"):
        with pytest.raises(lmpc.StorageError, match=file.name):
            getattr(near, figure)


def test_validations_with_one_seed_count_their_roll_outs_once(near):
    for count, seed in ((20, 0), (50, 0), (30, 0), (40, 1)):
        lmpc.validate(near, count, seed=seed, workers=0)
    counts = re.findall(r"with seed (\d), 0 of (\d+) roll-outs", str(near.claim()))
    assert sorted(counts) == [("0", "50"), ("1", "40")]


def test_a_validation_under_another_set_is_named_for_it(near):
    for half_width in (0.05, 0.9):
        lmpc.validate(near, 20, disturbance={"set": half_width}, workers=0)
    assert {*re.findall("They ran with (.*?), from the start", str(near.claim()))} == {
        "w drawn uniformly from the box from (-0.1, -0.1) to (0.1, 0.1)",
        "w drawn uniformly from another set, the box from (-0.05, -0.05) to (0.05, 0.05)",
        "w drawn uniformly from another set that goes beyond W, the box from (-0.9, -0.9) to "
        "(0.9, 0.9)",
    }
    assert near.claim().certified


@pytest.mark.parametrize("validation", [200, 0])
def test_certified_never_stands_beside_a_low_coverage_alone(run, validation):
    region = {"task.region": [9, 9], "learning.iterations": 1}
    result = run(tube(settings=region, validation=validation))
    coverage = result.summary.coverage.iloc[-1]
    assert not coverage > 0.6
    scope = f"only {100 * coverage:.3g}% of the region" if validation else "a share of the region"
    assert result.claim().verdict.startswith(f"Certified for {scope}")


def test_a_start_that_a_growing_W_pulls_back_is_named_with_its_cause(run):
    def gusty(x, u, w):
        return x @ A.T + u @ B.T + w * np.where(x[:, :1] < -9, [3, 1], 1)

    settings = {"disturbance.learn": True, "task.simulator": gusty, "learning.settle_steps": 5}
    result = run(tube(settings=settings, iterations=5, horizon=1, rollouts=20, validation=0))
    reach, used = result.summary.reach, result.summary.room_used
    assert reach.iloc[-1] < 0.99 * reach.max()
    [loss] = result.claim().against
    assert f"reaches {reach.iloc[-1]:.3g}, where that of iteration {reach.idxmax() + 1} " in loss
    assert f"reaches {reach.max():.3g}. The learned W has grown" in loss
    assert f"to {100 * used.iloc[-2]:.3g}% of the tightest limit" in loss
    assert loss in result.warnings


def test_users_text_in_a_claim_stays_in_the_headers_comment(near, tmp_path):
    with pytest.raises(lmpc.InputError, match="evidence"):
        lmpc.learn(near, write_log(tmp_path / "a??\n.csv", [-1, 0], [0, 0], 0.3))
    lmpc.export(near, tmp_path / "c")
    assert r"a?\?\n.csv" in (tmp_path / "c/lmpc.h").read_text()


def test_only_exact_intervals_are_called_95_percent(near, cli):
    lines = cli("validate", near.path, "-M", 50, "--workers", 0).out.splitlines()
    kinds = {line.split()[0]: "95%" in line for line in lines if line.endswith("%)")}
    assert kinds == {"epsilon:": False, "gamma:": False, "a": True}
