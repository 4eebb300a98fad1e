"""Readers see the present format, whatever is stored, and what is stored stays as it is."""

import json
import math
import shutil

import pandas as pd
import pytest
from matplotlib.figure import Figure

import lmpc_dist as lmpc
from lmpc_dist import report
from lmpc_dist.storage import migration, versions
from lmpc_dist.storage.directory import RunDirectory
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
PRESENT = RunDirectory.open(FIXTURES / "format-4" / "withdrawn")
OLDER = ["format-1/run", "format-2/tube", "format-3/certified"]


@pytest.mark.parametrize("name", OLDER)
def test_readers_find_every_entry_of_the_present_format(name):
    older = RunDirectory.open(FIXTURES / name)
    manifest = migration.method_entries(older.manifest, older.problem)
    assert PRESENT.manifest.keys() - manifest.keys() <= {"checksum"}
    for rows in ("stored_rows", "validations"):
        present, converted = (getattr(run.evidence(), rows)[0] for run in (PRESENT, older))
        assert {key for key in present.keys() - converted.keys() if "_x" not in key} == set()


@pytest.mark.parametrize("name", OLDER)
def test_noting_new_versions_adds_nothing_else_to_a_manifest(tmp_path, name):
    path = shutil.copytree(FIXTURES / name, tmp_path / "run")
    before, directory = json.loads((path / "run.json").read_text()), RunDirectory.open(path)
    directory.record_versions()
    after = json.loads((path / "run.json").read_text())
    assert after.pop("later_versions") == {str(directory.iterations[-1] + 1): versions.installed()}
    assert after.keys() == before.keys()
    assert after | {"checksum": None} == before | {"checksum": None}
    assert (
        RunDirectory.open(path).manifest["later_versions"] == directory.manifest["later_versions"]
    )


def test_an_older_validation_settled_as_long_as_its_run():
    run = lmpc.open_run(FIXTURES / "format-2" / "tube")
    assert run.validations.settle_steps.tolist() == [run.problem.learning.settle_steps] == [6]


def test_a_chance_that_no_step_could_show_is_no_figure():
    stored = {"solver": "lp", "start_x1": 3, "epsilon": math.nan, "exit_probability": 0}
    assert not migration.summary_row(stored).has("exit_probability")
    assert migration.summary_row(stored | {"epsilon": 0})["exit_probability"] == 0


def test_an_older_sweeps_csv_can_be_plotted():
    table = pd.read_csv(FIXTURES / "format-1" / "sweep" / "sweep.csv")
    report.plot_sweep(ax := Figure().add_subplot(), table, "reach", against="horizon")
    assert ax.lines[0].get_ydata() == pytest.approx(table.start_x1.abs().dropna())


@pytest.mark.parametrize(
    ("name", "held"),
    [
        ("format-1/run", {"has_vertices"}),
        ("format-1/certified", {"has_vertices", "has_certificate"}),
        ("format-2/tube", {"has_tails", "has_certificate"}),
        ("format-3/learned-W", {"has_tails", "has_certificate", "has_learned_W", "is_logged"}),
    ],
)
def test_a_row_says_what_it_holds(name, held):
    row = RunDirectory.open(FIXTURES / name).rows()[-1]
    assert {key for key, value in vars(row).items() if value} == held
