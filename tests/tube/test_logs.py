"""Learning from the logs of a machine, at the start of a run and between its iterations."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import lmpc_dist as lmpc
from lmpc_dist.problem.file import parse_toml, ready_to_simulate
from tests.support import (
    cart_pole,
    clearances,
    columns,
    contents,
    exhaustive,
    linear_simulator,
    paper,
    report_text,
    tube,
)

LEARN = {"disturbance.learn": True}
TINY = {"iterations": 1, "rollouts": 5, "validation": 0}


def record(path, plant, control, starts, steps, noise, seed=0, digits="%.5f"):
    """A stand-in rig. It applies `control(x, last u)`, and writes a rounded log."""
    generator, x, u, rows = np.random.default_rng(seed), np.array(starts, float), None, []
    for step in range(steps):
        u = control(x, u)
        rows.append(np.column_stack([np.arange(len(x)), np.full(len(x), step), x, u]))
        x = plant(x, u, generator.uniform(-1, 1, (len(x), len(noise))) * noise)
    names = [f"x{i + 1}" for i in range(x.shape[1])] + [f"u{i + 1}" for i in range(u.shape[1])]
    table = pd.DataFrame(np.vstack(rows), columns=["rollout", "step", *names])
    path.parent.mkdir(exist_ok=True)
    table.astype({"rollout": int, "step": int}).to_csv(path, index=False, float_format=digits)
    return path


def gain(x, _):
    return np.clip(x @ [[-0.4], [-1.2]], -1, 1)


def paper_log(path, noise=0.09, start=(-2, 0), steps=12, seed=0, **options):
    plant = linear_simulator(paper())
    return record(path, plant, gain, [start] * 6, steps, [noise] * 2, seed, **options)


def offered_set(message):
    box = parse_toml(re.search(r"disturbance\.(set = \{.*?\})", message)[1], "offer")["set"]
    return {"disturbance.set": box} | ({"system.E": None} if "E left out" in message else {})


def cart_pole_rig():
    step = ready_to_simulate(cart_pole()).task.simulator.function
    problem = cart_pole({"task.simulator": None, "task.parameters": None}, horizon=8, iterations=1)
    return problem, lambda x, u, w: step(x, u, w, np.full((len(x), 1), 0.22)), [0.1], 120


def paper_rig():
    return paper(iterations=1, rollouts=10), linear_simulator(paper()), [0.1, 0.1], 20


def tube_rig():
    problem = tube(settings={"constraints.state": 40}, horizon=1, iterations=1, rollouts=10)
    return problem, linear_simulator(paper()), [0.1, 0.1], 20


@pytest.mark.parametrize("rig", [exhaustive(cart_pole_rig), tube_rig, paper_rig])
def test_three_rounds_between_a_rig_and_the_service(cli, tmp_path, rig):
    problem, plant, noise, steps = rig()
    run, reaches = lmpc.run(problem, "run", workers=0), []
    for turn in range(3):
        controller, start = run.controller(run.iterations[-1] + 1), 0.999 * run.next_starts[0]

        def control(x, _, controller=controller):
            return controller(x, fallback=True)

        record(tmp_path / "logs" / f"{turn}.csv", plant, control, [start] * 8, steps, noise, turn)
        result = cli("learn", "run", "--data", "logs")
        assert f"Iteration {turn + 2} has learned from 8 logged" in result.out, result.err
        assert ("Skipped" in result.err) == (turn > 0)
        line = np.outer(np.linspace(0, 1.2, 121), start)
        reaches.append(-line[np.isfinite(run.value_function()(line)), 0].min())
    assert (np.diff(reaches) > 0.02).all()
    assert run.controller().value(run.next_starts[0]) < np.inf
    assert lmpc.validate(run, 50, workers=0)["iteration"] == 5
    assert "4 of 4" in cli("status", "run").out
    assert "logged roll-out" in report_text(run)

    before = contents(run.path / "iterations")
    longer = lmpc.run(problem.replace({"learning.iterations": 5}), "run", workers=0)
    assert longer.summary.solver.eq("data").tolist() == [False, True, True, True, False]
    assert longer.summary.violations.iloc[-1] == 0
    assert contents(run.path / "iterations").items() > before.items()


def test_logs_give_W_though_they_stop_short_and_break_limits(run, tmp_path):
    path = paper_log(tmp_path / "a.csv", start=(-9, 0), steps=3, digits="%.17g")
    rows = pd.read_csv(path).sort_values(["rollout", "step"])
    wild = pd.DataFrame([[9, 0, 11, 0, 0], [9, 1, 5, 5, 2], [9, 2, 0, 0, 0]], columns=rows.columns)
    pd.concat([rows, wild]).to_csv(path, index=False)
    result = run(tube(settings={"disturbance": {"learn": True}, "task.data": path}))

    x, u = columns(rows, "x").reshape(6, 3, 2), columns(rows, "u").reshape(6, 3, 1)
    seen = (x[:, 1:] - linear_simulator(paper())(x, u, 0 * x)[:, :-1]).reshape(-1, 2)
    assert clearances(result.disturbance_set(0), seen) == pytest.approx(0, abs=1e-12)
    first = result.summary.iloc[0]
    assert (first.rollouts, first.steps, first.violations) == (7, 12, 1)
    assert not result.summary.certified.any()
    assert not any("did not reach" in warning for warning in result.warnings)
    drawn = columns(result.trajectories().to_pandas().dropna(), "w")
    assert (clearances(result.disturbance_set(), drawn) > -1e-12).all()
    assert np.ptp(drawn, axis=0) == pytest.approx(np.ptp(seen, axis=0), rel=0.5)


def test_logs_with_rates_and_a_target(run, tmp_path):
    problem = tube("room", LEARN, iterations=1, rollouts=5, validation=0)
    stored, half = (
        run(problem),
        np.ptp(list(problem.setting("disturbance.set").values()), axis=0) / 2,
    )
    controller, plant = stored.controller(2), linear_simulator(problem)

    def control(x, u):
        return controller(x, stored.target_input if u is None else u, fallback=True)

    log = record(tmp_path / "a.csv", plant, control, stored.next_starts, 40, half, digits="%.4f")
    row = lmpc.learn(stored, log).summary.iloc[-1]
    assert (row.violations, row.steps) == (0, 39 * row.rollouts)
    assert 0 < row.room_used < 1


@pytest.mark.parametrize("E", [None, [[1, 0], [0.5, 1]], [0, 1]])
@pytest.mark.parametrize("make", [paper, tube])
def test_logs_that_W_cannot_explain_get_the_set_that_would(run, tmp_path, make, E):
    log = paper_log(tmp_path / "a.csv", noise=0.06, steps=30, digits="%.4f")
    problem = make(settings={"system.E": E, "disturbance.set": 0.02, "task.data": log}, **TINY)
    with pytest.raises(lmpc.InputError, match=r"a\.csv, roll-out \d, step \d+") as refusal:
        run(problem)
    assert ("disturbance.learn = true" in str(refusal.value)) == (make is tube)
    remedy = offered_set(str(refusal.value))
    assert run(problem.replace(remedy)).iterations == [0, 1]
    smaller = {end: 0.97 * np.array(at) for end, at in remedy["disturbance.set"].items()}
    with pytest.raises(lmpc.InputError, match="smallest box"):
        run(problem.replace(remedy | {"disturbance.set": smaller}))


@pytest.mark.parametrize("problem", [paper(**TINY), tube(**TINY), tube(settings=LEARN, **TINY)])
def test_the_same_logs_are_noticed_under_any_name_and_in_any_form(run, tmp_path, problem):
    log, stored = paper_log(tmp_path / "a.csv"), run(problem)
    before = contents(lmpc.learn(stored, log).path)
    rows = pd.read_csv(log, dtype=str).astype(float)
    rows.assign(rollout=rows.rollout + 10)[::-1].to_parquet(tmp_path / "b.parquet")
    for again in (log, tmp_path / "b.parquet"):
        with pytest.raises(lmpc.InputError, match=r"^data: .* already, in iteration\(s\) 2"):
            lmpc.learn(stored, again)
    assert contents(stored.path) == before


def test_a_run_resumes_after_its_own_data_folder_has_grown_by_what_it_learned(run, tmp_path):
    folder = paper_log(tmp_path / "logs" / "a.csv").parent
    problem = tube(settings=LEARN | {"task.data": folder, "task.start": [-9, 0]}, horizon=1)
    stored = run(problem.replace({"learning.iterations": 1}))
    assert np.isfinite(stored.summary.cost_bound[1])
    paper_log(folder / "b.csv", seed=1)
    with pytest.raises(lmpc.InputError, match="files' content"):
        lmpc.run(problem, stored.path, workers=0)
    lmpc.learn(stored, folder)
    longer = lmpc.run(problem.replace({"learning.iterations": 3}), stored.path, workers=0)
    assert longer.iterations == [0, 1, 2, 3]


def test_refused_logs_add_nothing_but_evidence(cli, run, tmp_path):
    stored = run(tube(settings=LEARN))
    (tmp_path / "empty.csv").write_text("rollout,step,x1,x2,u1\n0,0,1,1,0\n")
    (tmp_path / "gap.csv").write_text("rollout,step,x1,x2,u1\n0,0,1,1,0\n0,2,1,1,0\n")
    before = contents(stored.path)
    for name, says in {
        "empty.csv": "no step was taken from within the limits",
        "gap.csv": "data: gap.csv, roll-out 0, step 0: the next step is missing",
        "nowhere.csv": "there is no nowhere.csv",
    }.items():
        result = cli("learn", stored.path, "--data", name)
        assert (result.status, says in result.err) == (2, True), result.err
    assert contents(stored.path) == before
    iterations = contents(stored.path / "iterations")
    with pytest.raises(lmpc.InputError, match=r"leaves no room.*evidence against"):
        lmpc.learn(stored, paper_log(tmp_path / "a.csv", noise=0.9))
    assert contents(stored.path / "iterations") == iterations
    with pytest.raises(lmpc.InputError, match="no step was taken from within the limits"):
        lmpc.learn(run(tube(**TINY)), paper_log(tmp_path / "mm.csv", start=(-2000, 0)))
    with pytest.raises(lmpc.InputError, match="certified learning cannot learn from logs"):
        lmpc.learn(run(paper(method="certified", horizon=1, **TINY)), paper_log(tmp_path / "b.csv"))


def test_a_learn_that_cannot_write_stores_nothing_and_can_be_repeated(run, tmp_path):
    stored, log = run(tube(settings=LEARN)), paper_log(tmp_path / "a.csv")
    twin = lmpc.learn(shutil.copytree(stored.path, tmp_path / "twin"), log)
    obstacle = stored.path / "iterations" / ".0003.partial"
    obstacle.write_text("in the way")
    with pytest.raises(lmpc.StorageError):
        lmpc.learn(stored, log)
    assert stored.iterations == [1, 2]
    obstacle.unlink()
    assert lmpc.learn(stored, log).disturbance_set() == twin.disturbance_set()
