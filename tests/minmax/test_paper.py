"""The paper's study, audited from its stored files."""

import numpy as np
import pandas as pd
import pytest

from scripts.audit import AuditError, audit
from tests.support import ONE_STATE, contents, paper


def test_exploration_reaches_the_expected_starts(paper_run):
    summary = paper_run.summary
    assert -summary.start_x1.to_numpy() == pytest.approx([2.004, 4.35, 6.85, 9.35, 9.9], abs=0.04)
    assert not summary[["start_x2", "violations", "unfinished", "fallbacks"]].any(axis=None)
    assert paper_run.warnings == []


def test_the_gain_and_the_goal_set(paper_run):
    assert paper_run.gain[0] == pytest.approx([-0.4221, -1.2439], abs=1e-4)
    assert len(paper_run.goal_vertices) == 28
    assert paper_run.goal_vertices.max(axis=0) == pytest.approx([0.5354, 0.3017], abs=1e-4)


def test_stored_results_pass_the_independent_audit(paper_run):
    audit(paper_run.path)


@pytest.mark.parametrize(
    ("file", "column", "change", "finding"),
    [
        ("trajectories/part-00000", "x2", 1e-4, "breaks the dynamics"),
        ("trajectories/part-00000", "stage_cost", 1e-2, "stage cost is wrong"),
        ("hyperplanes", "b", -1e-3, "below its data"),
        ("value_function", "value", 1.0, "Q (rose|lies above)"),
    ],
)
def test_the_audit_notices_a_falsified_result(paper_run, tmp_path, file, column, change, finding):
    for name, content in contents(paper_run.path).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    path = tmp_path / "iterations" / "0002" / f"{file}.parquet"
    table = pd.read_parquet(path)
    table.assign(**{column: table[column] + change}).to_parquet(path)
    with pytest.raises(AuditError, match=finding):
        audit(tmp_path)


def test_safe_sets_are_nested_and_q_never_rises(paper_run):
    for iteration in paper_run.iterations:
        before, after = (paper_run.value_function(j) for j in (iteration - 1, iteration))
        assert (after(before.vertices) <= before.values + 1e-7).all()
    assert paper_run.value_function(1)([-4, 0]) == np.inf


@pytest.mark.parametrize("solver", ["explicit", "lp", "reference"])
@pytest.mark.parametrize(("horizon", "start", "bound"), [(1, 1.0618, 1.8), (3, 2.8618, 8.1)])
def test_one_state_by_hand(run, solver, horizon, start, bound):
    # Each worst-case step gains 1 - 0.1, at the input cost 1 - 0.1, from 0.9 N outside O.
    small = {"iterations": 1, "rollouts": 5, "validation": 0}
    result = run(paper(ONE_STATE, horizon=horizon, solver=solver, **small))
    assert result.goal_vertices.ravel() == pytest.approx([-0.1618, 0.1618], abs=2e-3)
    assert result.goal_vertices.max() * -result.gain[0, 0] == pytest.approx(0.1, abs=1e-3)
    assert result.summary.start_x1[0] == pytest.approx(start, abs=2e-3)
    assert result.summary.cost_bound[0] == pytest.approx(bound, abs=5e-3)
    audit(result.path)
