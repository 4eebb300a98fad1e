import shutil

import pytest

import lmpc_dist as lmpc
from tests.support import ONE_STATE, contents, paper, tube


@pytest.fixture
def copy(paper_run, tmp_path):
    return lmpc.open_run(shutil.copytree(paper_run.path, tmp_path / "copy"))


def test_fresh_rollouts_agree_with_the_run_and_leave_it_unchanged(copy):
    before, stored = contents(copy.path), copy.summary.iloc[0]
    figures = lmpc.validate(copy, 30_000, iteration=1, workers=0)
    assert figures["gamma"] != stored.gamma
    assert stored.gamma_low < figures["gamma"] < stored.gamma_high
    assert contents(copy.path).items() > before.items()
    lmpc.validate(copy, 30_000, iteration=1, workers=0)
    assert copy.validations.gamma.tolist() == [figures["gamma"]]


def test_harsher_disturbances_show_more_risk(copy, cli):
    assert (
        cli("validate", copy.path, "-M", "1e3", "--distribution", "vertices", "--workers", 0).status
        == 0
    )
    harsh, own = copy.validations.iloc[0], copy.summary.iloc[-1]
    assert harsh.exit_probability_low > 10 * own.exit_probability_high
    assert harsh.epsilon_low > own.epsilon_high
    result = cli("validate", copy.path, "-M", 50, "--set", "disturbance.set=0.3", "--workers", 0)
    assert "validation roll-out(s) broke a constraint" in result.out
    assert "used a fallback input" in result.out
    assert cli("validate", copy.path, "--set", "learning.horizon=2").status == 2


def test_only_a_set_within_the_runs_own_is_certified(run, cli):
    result = run(paper(ONE_STATE, method="certified", iterations=1))
    for given, within in ((0.1, True), (0.05, True), ({"lower": [0], "upper": [0.101]}, False)):
        row = lmpc.validate(result, 10, disturbance={"set": given}, workers=0)
        assert (row["certified"], row["beyond_W"]) == (within, not within)
    shown = cli("validate", result.path, "-M", 10, "--set", "disturbance.set=0.2", "--workers", 0)
    assert "is not within the W" in " ".join(shown.out.split())
    assert "certified Q" not in shown.out
    assert run(result.problem.replace({"disturbance.set": 0.2})).summary.certified.all()


def test_a_box_is_not_within_a_diamond_of_the_same_bounds(run):
    diamond = {"vertices": [[0.1, 0], [0, 0.1], [-0.1, 0], [0, -0.1]]}
    result = run(tube(settings={"disturbance.set": diamond}, iterations=1, rollouts=2))
    for box, within in ((0.05, True), (0.06, False)):
        assert lmpc.validate(result, 2, disturbance={"set": box}, workers=0)["certified"] == within


def test_a_run_with_a_sampler_opens_without_it_and_says_when_it_needs_it(run):
    def sampler(rng, size):
        return rng.uniform(0, 0.1, (size, 2))

    result = run(paper({"disturbance.sampler": sampler}))
    assert result.trajectories().to_pandas().w1.min() >= 0
    assert abs(lmpc.open_run(result.path).controller()([-1, 0])[0]) <= 1
    with pytest.raises(lmpc.InputError, match="Pass the sampler again"):
        lmpc.validate(result, 10, workers=0)
    assert (
        lmpc.validate(result, 10, disturbance={"sampler": sampler}, workers=0)["validation"] == 10
    )
    other = result.problem.replace({"disturbance.sampler": lambda rng, size: -sampler(rng, size)})
    with pytest.raises(lmpc.InputError, match=r"disturbance.sampler is"):
        lmpc.run(other, result.path, workers=0)
