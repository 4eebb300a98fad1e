"""Margins from logs that hold only inputs and readings."""

import shutil

import numpy as np
import pandas as pd
import pytest

import lmpc_dist as lmpc
from lmpc_dist.api.results import stored
from tests.carts import SAMPLED, A, B, cart
from tests.sensed import OVEN

SENSED = {
    "system.state_names": ["position", "speed"],
    "measurement": {"signals": ["position"], "noise": 0.01},
    "reference": {"signals": ["position"], "range": 8},
    "disturbance": {"set": 0.05, "learn": True},
    "task": {"duration": 20},
}


@pytest.fixture(scope="module")
def guessed(tmp_path_factory):
    return lmpc.run(
        cart(SENSED, rollouts=50, validation=0), tmp_path_factory.mktemp("a"), workers=0
    )


@pytest.fixture
def copy(guessed, tmp_path):
    return shutil.copytree(guessed.path, tmp_path / "run")


def recorded(run, force, seed=0, count=10, steps=400):
    """What the machine logs under the run's controller. It begins in mid-move."""
    rng, x, loop, rows = np.random.default_rng(seed), np.zeros((count, 2)), run.loop(), []
    for step in range(steps):
        y = x[:, :1] + rng.uniform(-0.01, 0.01, (count, 1))
        if not step:
            loop.reset(y)
        u = loop.step(y, None if step % 50 else rng.uniform(-8, 8, (count, 1)))
        rows += [(i, *y[i], *u[i]) for i in range(count) if step >= 10]
        x = x @ A.T + (u + rng.uniform(-force, force, (count, 1))) @ B.T
    return pd.DataFrame(rows, columns=["rollout", "position", "u1"]).round(6)


def learned(path, log, name="log.csv"):
    log.to_csv(path.parent / name, index=False)
    return lmpc.learn(path, path.parent / name)


def shares(run):
    model = stored(run).model()
    return model.sampled.largest / model.constraints.at_samples[1]


def test_readings_give_about_the_margins_of_the_true_disturbance(guessed, copy, run):
    result = learned(copy, recorded(guessed, force=0.15))
    truth = run(cart(SENSED | SAMPLED | {"disturbance": {"set": 0.15}}, validation=0))
    assert (shares(result) > 1.3 * shares(guessed)).all()
    assert shares(result) == pytest.approx(shares(truth), rel=0.35)
    row = result.summary.iloc[-1]
    assert (row.margins, row.rollouts) == ("estimated", 10)
    assert row.margin_exit_probability > 0.9
    assert np.isnan(row.risk_bound)
    assert 0.9 < row.held_out_window < 1.5
    checked = lmpc.validate(result, 300, disturbance={"set": 0.15}, workers=0)
    assert checked["validation_violations"] == 0
    assert checked["worst_window"] < 1.5 < row.worst_window


def test_logs_of_the_model_itself_seldom_pass_its_margins(guessed, copy):
    row = learned(copy, recorded(guessed, force=0.05)).summary.iloc[-1]
    assert row.margin_exit_probability_low < guessed.summary.risk_bound.item()
    assert row.worst_window > 0.7


def test_only_a_guess_gives_way_to_quieter_logs(guessed, copy, run):
    quiet = recorded(guessed, force=0.005)
    assert shares(learned(copy, quiet)).max() < 0.9 * shares(guessed).max()
    given = run(guessed.problem.replace({"disturbance.learn": None}))
    before = shares(given)
    assert (shares(learned(given.path, quiet, "quiet.csv")) >= before).all()


def test_logs_in_the_problem_are_as_logs_that_come_later(guessed, copy, run, tmp_path):
    later = learned(copy, recorded(guessed, force=0.1))
    first = run(cart(SENSED | {"task.data": tmp_path / "log.csv"}, rollouts=50, validation=0))
    assert first.iterations == [0, 1]
    assert shares(first) == pytest.approx(shares(later))


def test_a_runs_own_trajectories_are_read_by_their_readings(run):
    result = run(cart(SENSED | {"measurement.signals": ["x1"]}, rollouts=20, validation=0))
    own = result.trajectories().to_pandas()
    noisy = own.dropna(subset="y1")
    table = learned(result.path, noisy, "own.csv").trajectories().to_pandas()
    assert table.y1.tolist() == pytest.approx(noisy.y1.tolist())
    assert table.x2.to_numpy() == pytest.approx(noisy.x2.to_numpy(), abs=0.1)


def test_a_transfer_model_learns_from_its_outputs(run, tmp_path):
    result = run(lmpc.Problem(**OVEN).replace(SAMPLED | {"disturbance.learn": True}))
    before, log = result.margins().total, result.trajectories().to_pandas().dropna(subset="y1")
    after = learned(result.path, log[["rollout", "y1", "u1"]], "oven.csv").margins().total
    assert (after / before).between(0.6, 2).all()  # a late sensor shows no present output


def test_delayed_inputs_before_a_log_began_need_not_be_known(run):
    result = run(
        cart(SAMPLED | {"system.input_delay": 0.4, "disturbance.learn": True}, rollouts=100)
    )
    before, log = shares(result), result.trajectories().to_pandas().query("step >= 3")
    assert shares(learned(result.path, log, "late.csv")) == pytest.approx(before, rel=0.3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log: log.head(100), r"has 10 rows, which is too few .* at least \d+"),
        (lambda log: log.rename(columns={"position": "x"}), "first sensor"),
        (lambda log: log.assign(position=log.position.mask(log.index == 7)), "reading is missing"),
        (lambda log: log.assign(position=100 * log.position), "Nothing was added. Check"),
    ],
)
def test_logs_that_will_not_do_add_nothing(guessed, copy, spoil, message):
    with pytest.raises(lmpc.InputError, match=message):
        learned(copy, spoil(recorded(guessed, force=0.05, steps=100)))
    assert lmpc.open_run(copy).iterations == [1]


def test_headings_that_may_count_outputs_or_sensors_are_refused(run, tmp_path):
    settings = {"system.C": np.eye(2)[::-1], "measurement": {"signals": ["y2"], "noise": 0.01}}
    result = run(cart(SAMPLED | settings, rollouts=20, validation=0))
    log = result.trajectories().to_pandas().dropna(subset="y1")[["rollout", "y1", "u1"]]
    with pytest.raises(lmpc.InputError, match="may count the outputs or the sensors"):
        learned(result.path, log.assign(y2=0), "both.csv")
    assert learned(result.path, log.rename(columns={"y1": "y2"}), "named.csv").iterations == [1, 2]


def test_a_worst_case_run_with_sensors_names_the_way_to_learn_from_readings(oven_run, tmp_path):
    path = shutil.copytree(oven_run.path, tmp_path / "run")
    with pytest.raises(lmpc.InputError, match=r'learning\.margins = "sampled"'):
        learned(path, pd.DataFrame({"y1": [0, 0], "u1": [0, 0]}))
