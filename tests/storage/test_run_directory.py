import json
import resource
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pytest

import lmpc_dist as lmpc
from lmpc_dist.storage.manifest import FORMAT_VERSION
from tests.support import assert_identical, contents, paper

SAME = ["paper", "--iterations", 6, "--workers", 0]


@pytest.fixture
def copy(paper_run, tmp_path):
    return shutil.copytree(paper_run.path, tmp_path / "copy")


def test_the_files_have_the_documented_columns(paper_run):
    folder = paper_run.path / "iterations" / "0001"
    names = ("value_function.parquet", "hyperplanes.parquet", "hulls.parquet", "trajectories")
    assert [" ".join(pd.read_parquet(folder / name)) for name in names] == [
        "x1 x2 value",
        "step a1 a2 b",
        "step x1 x2 value",
        "rollout step x1 x2 u1 w1 w2 stage_cost cost_to_go",
    ]
    trajectories = paper_run.trajectories(1)
    assert trajectories["u1"].null_count == trajectories["w2"].null_count == 1000
    assert paper_run.summary.steps[0] == len(trajectories) - 1000


@pytest.mark.parametrize(
    "settings", [{}, {"learning.method": "certified"}, {"task.start": [-4, 0]}]
)
def test_extending_gives_what_one_longer_run_does(run, settings):
    short = run(paper(settings, iterations=1))
    lmpc.run(paper({**settings, "name": "renamed"}, iterations=2), short.path, workers=0)
    assert_identical(short.path, run(paper(settings, iterations=2)).path)
    assert lmpc.run(paper(settings, iterations=1), short.path).iterations[-1] == 2


def test_any_rollout_replays_and_the_costliest_is_always_stored(run):
    few, everything = (run(paper(rollouts=300, keep=keep)) for keep in (3, "all"))
    costliest = few.summary.costliest_rollout.iloc[-1]
    assert set(few.trajectories()["rollout"].to_pylist()) == {0, 1, 2, costliest}
    assert few.hyperplanes() == everything.hyperplanes()
    for number in (costliest, 299):
        assert few.replay(2, number) == everything.trajectories(2).filter(
            pc.field("rollout") == number
        )
    assert few.replay(2, costliest)["cost_to_go"][0].as_py() == few.summary.cost_max.iloc[-1]


def test_a_smaller_study_is_a_subset_of_a_larger_one(paper_run, run):
    first = paper_run.trajectories(1).filter(pc.field("rollout") < 100)
    assert run(paper(iterations=1, rollouts=100)).trajectories() == first


def newer_format(path):
    manifest = json.loads((path / "run.json").read_text())
    (path / "run.json").write_text(json.dumps({**manifest, "format_version": FORMAT_VERSION + 1}))


@pytest.mark.parametrize(
    ("prepare", "arguments", "message"),
    [
        (lambda path: None, ["-N", 2], "learning.horizon is 3 there and 2 here"),
        (newer_format, [], f"newer format {FORMAT_VERSION + 1}"),
        (lambda path: (path / "run.json").unlink(), [], "unrelated files, such as 'iterations'"),
    ],
)
def test_a_directory_that_holds_something_else_is_left_alone(
    cli, copy, prepare, arguments, message
):
    prepare(copy)
    before = contents(copy)
    result = cli("run", *SAME, "--out", copy, *arguments)
    assert result.status == 2
    assert message in result.err
    assert contents(copy) == before


def test_a_file_is_no_directory(cli):
    Path("notes").write_text("mine")
    assert "notes is a file" in cli("run", *SAME, "--out", "notes/run").err
    assert cli("status", "notes").status == cli("report", "nowhere").status == 2


@pytest.mark.parametrize(
    "name",
    ["value_function.parquet", "trajectories/part-00000.parquet", "summary.json", "checksums.json"],
)
@pytest.mark.parametrize("damage", ["cut", "flipped", "deleted"])
def test_a_damaged_file_is_named_and_the_rest_stays_readable(cli, copy, paper_run, name, damage):
    path = copy / "iterations" / "0005" / name
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content[:-20] if damage == "cut" else content)
    if damage == "deleted":
        path.unlink()
    for result in (cli("run", *SAME, "--out", copy), cli("status", copy)):
        assert result.status == 1
        assert "is damaged" in result.err
        assert "0005" in result.err
    assert lmpc.open_run(copy).trajectories(4) == paper_run.trajectories(4)


def test_the_remedy_for_damage_works(copy, paper_run):
    shutil.rmtree(copy / "iterations" / "0004")
    with pytest.raises(lmpc.StorageError, match="0004 is missing"):
        lmpc.run(paper_run.problem, copy, workers=0)
    shutil.rmtree(copy / "iterations" / "0005")
    (copy / "summary.csv").write_text("scrambled")
    lmpc.run(paper_run.problem, copy, workers=0)
    assert_identical(copy, paper_run.path)
    assert len(pd.read_csv(copy / "summary.csv")) == 5


@pytest.mark.parametrize(
    "text", ["", "[]", '{"format_version": 1}', '{"format_version": 1, "problem": {}}']
)
def test_a_damaged_manifest_is_named(cli, copy, text):
    (copy / "run.json").write_text(text)
    result = cli("status", copy)
    assert result.status == 1
    assert "run.json is damaged" in result.err


def test_a_write_that_finds_no_room_loses_no_finished_iteration(cli, copy, paper_run):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, limits[1]))
    try:
        result = cli("run", *SAME, "--out", copy)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.status == 1
    assert "Cannot write" in result.err
    assert "Traceback" not in result.err
    assert_identical(copy, paper_run.path)


def test_status_shows_the_rows(cli, paper_run):
    out = cli("status", paper_run.path).out
    assert "Finished: 5 of 5" in out
    assert "(-9.9, 0)" in out


def test_the_stored_controller_gives_the_stored_inputs(paper_run):
    rows = paper_run.trajectories().to_pandas().dropna()
    controller, states = paper_run.controller(), rows[["x1", "x2"]].to_numpy()
    np.testing.assert_array_equal(controller(states)[:, 0], rows.u1)
    assert controller(states[0]).tolist() == [rows.u1.iloc[0]]
    assert controller.value(states[0]) == paper_run.summary.cost_bound.iloc[-1]
    assert controller(states[:0]).shape == (0, 1)
    assert paper_run.controller(6).value(states[0]) < controller.value(states[0])


def test_outside_its_feasible_set_the_controller_refuses_unless_asked(paper_run):
    controller = paper_run.controller(1)
    with pytest.raises(lmpc.InfeasibleError, match=r"\[-9.0, -0.9\] is outside"):
        controller([[0, 0], [-9, -0.9]])
    assert controller([-9, -0.9], fallback=True) == pytest.approx([1])
    assert controller.value([-9, -0.9]) == np.inf
    for state in ([1, 2, 3], [np.nan, 0], "left", [[[0, 0]]]):
        with pytest.raises(lmpc.InputError, match="x: expected"):
            controller(state)
    with pytest.raises(lmpc.InputError, match="has finished 1 to 5, but not 7"):
        paper_run.controller(7)


def test_a_run_that_fails_at_once_leaves_its_place_free(tmp_path):
    def sampler(width):
        return {"disturbance.sampler": lambda rng, size: rng.uniform(-width, width, (size, 2))}

    with pytest.raises(lmpc.InputError, match=r"drew \[.*\] for roll-out \d+, step 0"):
        lmpc.run(paper(sampler(0.2)), tmp_path, workers=0)
    assert lmpc.run(paper(sampler(0.1)), tmp_path, workers=0).iterations == [1, 2]
