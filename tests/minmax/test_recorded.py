"""Recorded trajectories as the seed of the safe set."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.loop.rollouts import trajectory_table
from lmpc_dist.minmax.logs import as_rollouts
from lmpc_dist.minmax.model import polytopic_model
from lmpc_dist.plant.logs.reading import read_log
from lmpc_dist.problem.file import examples
from scripts.audit import audit
from tests.support import ONE_STATE, assert_identical, columns, paper


@pytest.fixture(scope="module")
def log(paper_run):
    return paper_run.trajectories(3).to_pandas().query("rollout < 20")


def learned_from(path, settings=None):
    recorded = prepare(paper({"task.data": path, **(settings or {})})).recorded
    hulls = recorded.update.tables["hulls"].to_pandas()
    return hulls[["x1", "x2"]].to_numpy(), hulls.value.to_numpy()


def reader(problem):
    """Gives the roll-outs in a file or folder as a table."""
    model = polytopic_model(problem)

    def read(path):
        rollouts = as_rollouts(
            read_log(str(path), problem.system, model.scaling), problem.system, model
        )
        assert rollouts.unfinished == 0
        return trajectory_table(rollouts, model, len(rollouts.numbers)).to_pandas()

    return read


@pytest.fixture(scope="module")
def read():
    names = {"system.state_names": ["position", "speed"], "system.input_names": ["force"]}
    return reader(paper({**names, "system.state_units": ["m", "m/s"]}))


def test_a_runs_own_trajectories_give_its_own_hyperplanes(paper_run, run):
    seeded = run(
        paper({"task.data": paper_run.path / "iterations" / "0003" / "trajectories"}, iterations=1)
    )
    assert seeded.iterations == [0, 1]
    assert seeded.hulls(0).to_pandas().to_numpy() == pytest.approx(
        paper_run.hulls(3).to_pandas().to_numpy(), abs=1e-5
    )
    assert seeded.summary.start_x1[1] < -9
    assert np.isnan(seeded.summary.hull_risk_bound[0])


def test_csv_and_parquet_seed_alike(log, run, tmp_path):
    log.to_csv(tmp_path / "log.csv", index=False)
    log.to_parquet(tmp_path / "log.parquet")
    first, second = (
        run(paper({"task.data": tmp_path / f"log.{kind}"}, iterations=1))
        for kind in ("csv", "parquet")
    )
    assert_identical(first.path, second.path)
    assert first.summary.rollouts[0] == 20
    log.query("rollout > 0").to_csv(tmp_path / "log.csv")
    with pytest.raises(lmpc.InputError, match=r"task.data is"):
        lmpc.run(first.problem, first.path, workers=0)
    audit(second.path)


def csv(table, **options):
    return table.to_csv(index=False, **options)


def savetxt(table, header, **options):
    stream = io.StringIO()
    np.savetxt(stream, table[["rollout", "x1", "x2", "u1"]], header=header, **options)
    return stream.getvalue()


def with_notes(table):
    notes = np.where(table.step == 0, "#2 retry", "ok")
    return csv(table.assign(note=notes)[["note", "rollout", "x1", "x2", "u1"]])


UNITS = {"x1": "position [m]", "x2": "Speed (m/s)", "u1": "u1[N m]"}
FORMS = {
    "savetxt": lambda t: savetxt(t, "rollout x1 x2 u1"),
    "savetxt with commas in the header": lambda t: savetxt(t, "rollout, x1, x2, u1"),
    "savetxt with commas in the rows": lambda t: savetxt(t, "rollout x1 x2 u1", delimiter=", "),
    "savetxt with units": lambda t: savetxt(t, "rollout position [m] speed (m/s) force [N m]"),
    "an index headed #": lambda t: t.to_csv(sep=" ", index_label="#", na_rep="nan"),
    "units": lambda t: csv(t.rename(columns=UNITS)),
    "brackets that are no units": lambda t: csv(
        t.rename(columns={"x1": "x(1)"}).assign(**{"x2 (estimate)": 0})
    ),
    "notes that begin with #": lambda t: with_notes(t) + "# the end, of day 2, at last\n",
    "a row commented out": lambda t: csv(t) + "#0,0,5,5,5\n",
    "semicolons and decimal commas": lambda t: csv(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: csv(t, decimal=","),
    "tabs in UTF-16": lambda t: csv(t, sep="\t").encode("utf-16"),
    "letter case and spaces": lambda t: csv(t.rename(columns=lambda name: f" {name.upper()} ")),
    "a title and empty rows": lambda t: (
        "Essai d'été, 3;4\n\n".encode("cp1252") + csv(t).replace("\n", "\r\n,,,\r\n").encode()
    ),
    "a sep line": lambda t: "\ufeffsep=;\n" + csv(t, sep=";"),
    "shuffled": lambda t: csv(t.sample(frac=1, random_state=0).iloc[:, ::-1]),
    "an index column": lambda t: t.to_csv(na_rep="NaN"),
    "no w, costs or steps": lambda t: csv(t[["rollout", "x1", "x2", "u1"]]),
    "steps from 1": lambda t: csv(t.assign(step=t.step + 1)),
    "seventeen digits": lambda t: csv(t, float_format="%.16E"),
    "the user's names": lambda t: csv(t.rename(columns={"x1": "Position", "u1": "force"})),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_spreadsheets_save_it(log, read, tmp_path, form, caplog):
    content = FORMS[form](log)
    (tmp_path / "odd.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    pd.testing.assert_frame_equal(read(tmp_path / "odd.csv"), log, rtol=0, atol=1e-6)
    assert not caplog.text


def test_a_heading_in_other_units_is_refused(log, read, tmp_path):
    log.rename(columns={"x1": "position [mm]"}).to_parquet(tmp_path / "log.parquet")
    with pytest.raises(lmpc.InputError, match=r"'position \[mm\]' \(x1\) in 'mm', and .* in 'm'"):
        read(tmp_path)


@pytest.mark.parametrize("value", ["fast", pd.Timestamp(0), [1.0]])
def test_a_parquet_column_of_the_wrong_type_is_named(log, read, tmp_path, value):
    log.drop(columns="x2").assign(speed=[value] * len(log)).to_parquet(tmp_path / "log.parquet")
    with pytest.raises(lmpc.InputError, match="the column 'speed', of type"):
        read(tmp_path)


SECOND_FILES = {
    "no costs": lambda t: t.drop(columns="cost_to_go"),
    "blank costs": lambda t: t.assign(cost_to_go=np.nan),
    "the same numbers": lambda t: t.assign(rollout=t.rollout - 10),
    "the same numbers, and later steps": lambda t: t.assign(
        rollout=t.rollout - 10, step=t.step + 99
    ),
}


@pytest.mark.parametrize("form", SECOND_FILES)
def test_every_rollout_of_a_folder_is_used(log, read, tmp_path, form):
    log.query("rollout < 10").to_csv(tmp_path / "a.csv")
    SECOND_FILES[form](log.query("rollout >= 10")).to_parquet(tmp_path / "b.parquet")
    pd.testing.assert_frame_equal(read(tmp_path), log, rtol=0, atol=1e-6)


def test_a_rollout_may_go_on_in_the_next_file(log, read, tmp_path):
    log.query("step < 2").to_csv(tmp_path / "a.csv")
    log.query("step >= 2").to_csv(tmp_path / "b.csv")
    pd.testing.assert_frame_equal(read(tmp_path), log, rtol=0, atol=1e-6)


def test_other_files_in_a_folder_are_named_and_a_fault_names_its_own(log, read, tmp_path, caplog):
    log.to_csv(tmp_path / "a.csv")
    log.to_csv(tmp_path / "b.txt", sep="\t")
    (tmp_path / "c.xlsx").write_bytes(b"PK")
    assert read(tmp_path).rollout.nunique() == 20
    assert "skipped 'b.txt', 'c.xlsx'" in caplog.text
    (tmp_path / "b.txt").rename(tmp_path / "b.csv")
    assert read(tmp_path).rollout.nunique() == 40
    changed(log, "u1", 2).to_csv(tmp_path / "b.csv")
    with pytest.raises(lmpc.InputError, match=r"b.csv, roll-out 7, step 2: the input breaks"):
        read(tmp_path)


LIMIT = 0.87656  # which rounds outwards
ROUNDED = {
    "corners": {"disturbance.distribution": "vertices"},
    "a flat W": {"system.E": [0.5, 1], "disturbance.set": 0.1},
    "no W": {"disturbance.set": 0},
}


@pytest.fixture(scope="module", params=ROUNDED)
def at_the_limits(request, tmp_path_factory):
    """Roll-outs whose inputs and disturbances leave no room for rounding."""
    settings = {"constraints.input": LIMIT, "task.direction": [-1, 0.13], **ROUNDED[request.param]}
    problem = paper(settings, iterations=1, rollouts=10, validation=0)
    result = lmpc.run(problem, tmp_path_factory.mktemp("exact"), workers=0)
    return problem, reader(problem), result.trajectories().to_pandas()


@pytest.mark.parametrize(
    ("form", "unit"), [("%.4f", 1e-4), ("%.4g", 1e-3), ("%.2e", 1e-2), (3, 1e-3)]
)
def test_rounded_data_gives_nearby_trajectories_within_the_limits(
    at_the_limits, tmp_path, form, unit
):
    problem, read, exact = at_the_limits
    if isinstance(form, str):
        exact.to_csv(tmp_path / "log.csv", float_format=form)
    else:
        exact.round(form).to_parquet(tmp_path / "log.parquet")
    found = read(tmp_path)
    both = found.merge(exact, on=["rollout", "step"])
    assert found.rollout.nunique() == exact.rollout.nunique()
    assert (both.x1_x - both.x1_y).abs().max() <= 1.02 * unit
    x, u, moves = columns(found, "x"), columns(found, "u"), found.u1.notna().to_numpy()
    w = (np.roll(x, -1, axis=0) - x @ np.transpose(problem.system.A) - u * [0, 1])[moves]
    assert np.abs(u[moves]).max() <= LIMIT + 1e-12
    assert w == pytest.approx(columns(found, "w")[moves], abs=1e-12)
    assert np.abs(w).max() <= problem.disturbance.set.upper[0] + 1.5 * unit
    model = polytopic_model(problem)
    assert model.goal.reached(model.scaling.internal_states(x[~moves])).all()


def test_rounded_data_seeds_a_run(at_the_limits, run, tmp_path):
    problem, _, exact = at_the_limits
    exact.to_csv(tmp_path / "log.csv", float_format="%.3f")
    summary = run(problem.replace({"task.data": tmp_path / "log.csv"})).summary
    assert summary.cost_max[0] == pytest.approx(exact.cost_to_go.max(), rel=1e-3)
    assert summary.start_x1[1] < exact.x1.min()
    assert not summary[["violations", "unfinished"]].any(axis=None)


@pytest.mark.parametrize("kind", [pa.decimal128(9, 3), pa.decimal128(38, 18)])
def test_decimal_columns_are_read_as_their_text_is(at_the_limits, tmp_path, kind):
    _, read, exact = at_the_limits
    rounded = exact[["rollout", "x1", "x2", "u1"]].round(3)
    rounded.to_csv(tmp_path / "log.csv")
    decimals = {name: pa.array(rounded[name]).cast(pa.string()).cast(kind) for name in rounded}
    pq.write_table(pa.table(decimals), tmp_path / "log.parquet")
    pd.testing.assert_frame_equal(read(tmp_path / "log.parquet"), read(tmp_path / "log.csv"))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2.000,-1\n1.102,-1\n0.002,", "step 0: it breaks the dynamics"),
        ("2.00000,-1\n1.10040,-1\n0.00040,", "step 0: it breaks the dynamics"),
        ("2.000,-1.001\n1.000,-1.000\n0.000,", "step 0: the input breaks"),
        # Short numbers are not taken to be rounded to whole ones.
        ("3,-1\n1,-1\n0,", "step 0: it breaks the dynamics"),
        ("2.345,-1\n1.000,-1\n0.000,", "step 0: it breaks the dynamics"),
    ],
)
def test_rounding_excuses_no_more_than_the_digits_allow(tmp_path, rows, message):
    (tmp_path / "log.csv").write_text(f"x,u\n{rows}")
    with pytest.raises(lmpc.InputError, match=message):
        reader(paper(ONE_STATE))(tmp_path)


def test_a_state_rounded_past_its_limit_does_not_widen_the_safe_set(tmp_path):
    (tmp_path / "log.csv").write_text("x,u\n2.00,-1.00\n1.00,-1.00\n0.00,")
    found = reader(paper({**ONE_STATE, "constraints.state": 1.996}))(tmp_path)
    assert found.x1.tolist() == pytest.approx([1.996, 1, 0], abs=1e-9)


def test_a_relative_path_starts_at_the_problem_file(log, tmp_path):
    log.query("rollout == 0")[["x1", "x2", "u1"]].to_csv(tmp_path / "one.csv")
    (tmp_path / "p.toml").write_text(
        examples()["paper"].replace("[task]", '[task]\ndata = "one.csv"')
    )
    assert prepare(lmpc.load_problem(tmp_path / "p.toml")).recorded.result.tally.finished == 1


def test_rollouts_that_a_run_marked_as_failed_are_counted_and_skipped(run):
    source = run(paper(iterations=1, max_steps=3))
    failed = source.summary.unfinished[0]
    seeded = run(
        paper({"task.data": source.path / "iterations" / "0001" / "trajectories"}, iterations=1)
    )
    assert 0 < failed < 60
    assert seeded.summary.loc[0, ["rollouts", "unfinished"]].tolist() == [60, failed]


def changed(table, column, value):
    table = table.astype({column: object})
    table.loc[(table.rollout == 7) & (table.step == 2), column] = value
    return table


FAULTS = {
    "roll-out 7, step 2: it breaks the dynamics: the next state is not": lambda t: changed(
        t, "w1", 0
    ),
    "roll-out 7, step 1: it breaks the dynamics: the next state needs": lambda t: changed(
        t, "x1", 3
    ).drop(columns=["w1", "w2"]),
    "roll-out 7, step 2: the state breaks constraints.state": lambda t: changed(t, "x1", 12),
    "roll-out 7, step 2: the input breaks constraints.input": lambda t: changed(t, "u1", 1.1),
    "roll-out 7, step 2: the input is missing": lambda t: changed(t, "u1", None),
    "roll-out 7, step 1: the next step is missing": lambda t: t.query("rollout != 7 or step != 2"),
    "roll-out 7, step 2: it ends without reaching the goal set": lambda t: t.query(
        "rollout != 7 or step < 3"
    ),
    "roll-out 0, step 0: it appears twice": lambda t: pd.concat([t, t]),
    "has '1,23.5' for x2": lambda t: changed(t, "x2", "1,23.5"),
    "whole number for step": lambda t: changed(t, "step", 2.5),
    "no column x2": lambda t: t.drop(columns="x2"),
    "two columns stand for x1": lambda t: pd.concat([t, t.x1], axis=1),
    "no line names the columns": lambda t: t.rename(columns={"x1": "a"}),
    "has '#REF!' for rollout": lambda t: changed(t, "rollout", "#REF!"),
    "no rows": lambda t: t.head(0),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faulty_data_is_refused_and_located(log, read, tmp_path, message):
    FAULTS[message](log).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(lmpc.InputError, match=re.escape(message)):
        read(tmp_path)


def test_faulty_data_leaves_no_run(cli, log):
    changed(log, "u1", 1.1).to_csv("log.csv", index=False)
    result = cli("run", "paper", "--set", "task.data=log.csv", "--workers", 0)
    assert result.status == 2
    assert "roll-out 7, step 2: the input breaks constraints.input" in result.err
    assert not Path("runs").exists()


def test_data_that_cannot_serve_the_task_is_refused(log, tmp_path):
    log.to_parquet(path := tmp_path / "log.parquet")
    with pytest.raises(lmpc.InfeasibleError, match="out of reach of the trajectories"):
        learned_from(path, {"task.start": [9.9, 0]})
    with pytest.raises(lmpc.InputError, match="cannot seed certified"):
        learned_from(path, {"learning.method": "certified"})
    path.write_bytes(path.read_bytes()[:-9])
    for broken in (path, tmp_path / "missing.csv"):
        with pytest.raises(lmpc.InputError, match=r"task.data: cannot read"):
            learned_from(broken)
