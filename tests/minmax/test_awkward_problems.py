"""The paper's problem with one change each, as people bring them."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import lmpc_dist as lmpc
from lmpc_dist.problem.file import examples
from scripts.audit import audit
from tests.support import SMALL, exhaustive, paper

FIGURES = ["start_x1", "cost_mean", "cost_max", "cost_bound", "epsilon", "gamma"]
BOX = [[1, 0], [-1, 0], [0, 1], [0, -1]]
CORNERS = [[-0.1, -0.1], [0.1, -0.1], [0.1, 0.1], [-0.1, 0.1]]


def small(changes):
    sizes = {"learning.horizon": 2, "learning.rollouts": 20, "learning.validation": 20}
    return paper(sizes | changes)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return lmpc.run(small({}), tmp_path_factory.mktemp("clean"), workers=0)


SAME = {
    "flat B": {"system.B": [0, 1]},
    "scalars": {
        "constraints": {"state": 10, "input": {"lower": -1, "upper": 1}},
        "disturbance.set": 0.1,
    },
    "numpy": {"system.A": np.array([[1, 1], [0, 1]]), "task.direction": np.array([[-3.0], [0]])},
    "redundant rows": {
        "constraints.state": {
            "H": [*BOX, [2, 0], [1, 1], [0, 0]],
            "h": [10, 10, 10, 10, 20, 99, 1],
        },
        "disturbance.set": {"H": BOX + BOX, "h": [0.1] * 4 + [0.1, 5, np.inf, 0.1]},
    },
    "inner points": {
        "disturbance.set": {"vertices": [[0, 0], *CORNERS, [0.1, 0], CORNERS[0]]},
        "constraints.input": {"vertices": [1, 0.3, -1]},
    },
    "state space": {
        "system": signal.StateSpace([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], [[0]], dt=1)
    },
    "continuous": {
        "system": {"A": [[0, 1], [0, 0]], "B": [-0.5, 1], "continuous": True, "sampling_time": 1}
    },
    "continuous state space": {
        "system": {
            "model": signal.StateSpace([[0, 2], [0, 0]], [[-1], [2]], [[1, 0]], [[0]]),
            "sampling_time": 0.5,
        }
    },
    "ready goal gain": {"goal.gain": [-0.4220824403854529, -1.2439288539037128]},
}


@pytest.mark.parametrize("change", SAME)
def test_another_way_to_write_it_gives_the_same(run, clean, change):
    found = run(small(SAME[change])).summary[FIGURES].to_numpy()
    assert found == pytest.approx(clean.summary[FIGURES].to_numpy(), abs=1e-6)


@pytest.mark.parametrize(
    "units", [(1e-3, 1e3, 1e-3), (1, 1, 1e3), exhaustive((1e3, 1, 1)), exhaustive((1, 1e-3, 1))]
)
def test_other_units_give_the_same_converted(run, clean, units):
    x, u = np.array(units[:2]), units[2]
    result = run(
        small(
            {
                "system": {"A": np.array([[1, 1], [0, 1]]) * x[:, None] / x, "B": [0, x[1] / u]},
                "constraints": {"state": {"lower": -10 * x, "upper": 10 * x}, "input": u},
                "disturbance.set": {"lower": -0.1 * x, "upper": 0.1 * x},
                "cost": {"state_weight": 1 / x, "input_weight": 1 / u},
                "goal.gain": clean.gain * u / x,
            }
        )
    )
    found = result.summary[FIGURES].to_numpy() / [x[0], 1, 1, 1, 1, 1]
    assert found == pytest.approx(clean.summary[FIGURES].to_numpy(), abs=1e-5)


RUNS = {
    "open bounds": {"constraints.state": {"lower": [-np.inf, -2], "upper": [np.inf, np.inf]}},
    "no state constraint": {"constraints": {"input": 1}},
    "one half-space": {"constraints.state": {"H": [[0, 1]], "h": [1.2]}},
    "flat W": {"disturbance.set": {"lower": [0, -0.1], "upper": [0, 0.1]}},
    "slanted flat W": {"disturbance.set": {"vertices": [[-0.05, -0.1], [0.05, 0.1]]}},
    "no W": {"disturbance.set": 0},
    "constant W": {
        "disturbance.set": {"vertices": [[0.02, 0.05]]},
        "task": {"start": [-3, 0], "target": [0, -0.02]},
    },
    "off-centre W": {
        "disturbance.set": {"lower": [-0.05, -0.1], "upper": [0.1, 0.03]},
        "task.target": [0, -0.025],
    },
    "W without the origin": {
        "disturbance.set": {"lower": [0.02, 0.01], "upper": [0.1, 0.05]},
        "task.target": [0, -0.06],
    },
    "triangle": {"disturbance.set": {"vertices": [[-0.1, -0.1], [0.1, -0.1], [0, 0.1]]}},
    "vertex draws": {"disturbance.distribution": "vertices"},
    "normal draws": {"disturbance.distribution": "truncated-normal"},
    "singular A": {"system.A": [[0.5, 1], [0, 0]]},
    "zero A": {"system.A": [[0, 0], [0, 0]]},
    "unstable A": {"system.A": [[1.2, 1], [0, 1.1]]},
    "two inputs": {"system.B": [[0.5, 0], [0, 1]], "constraints.input": 1},
    "twin inputs": {"system.B": [[0, 0], [1, 1]], "constraints.input": 0.5},
    "asymmetric inputs": {"constraints.input": {"lower": -0.4, "upper": 1.5}},
    "weights by state": {"cost.state_weight": [3, 0.01]},
    "quadratic": {"cost.kind": "quadratic", "learning.rollouts": 4, "learning.validation": 2},
    "ready goal set": {
        "goal": {
            "gain": [-1, -2],
            "set": {"H": [[1, 1], [-1, -1], [1, 2], [-1, -2]], "h": [0.2, 0.2, 0.5, 0.5]},
        }
    },
    "R = 1": {"learning.rollouts": 1},
    "R = 2": {"learning.rollouts": 2},
    "R = 3": {"learning.rollouts": 3},
    "tube": {"learning.robust_horizon": 0, "learning.horizon": 4, "learning.rollouts": 5},
}
FURTHER = {"R = 2", "R = 3", "twin inputs", "weights by state", "singular A", "off-centre W"}
FURTHER |= {"constant W", "normal draws", "asymmetric inputs", "two inputs"}


@pytest.mark.parametrize("change", [exhaustive(it) if it in FURTHER else it for it in RUNS])
def test_it_runs_and_passes_the_audit(run, change):
    result = run(small(RUNS[change]))
    trouble = ["violations", "unfinished", "solver_failures", "validation_violations"]
    assert not result.summary[trouble].any(axis=None)
    audit(result.path)


def test_a_horizon_of_one_stalls_and_says_so(cli):
    out = cli("run", "paper", "-N", 1, "-R", 50, "--iterations", 3, "--workers", 0).out
    assert "Exploration stalled" in out
    assert "a longer horizon" in out


def test_a_start_inside_the_goal_set_costs_nothing(run):
    summary = run(paper({"task.start": [0.05, 0]})).summary
    assert (summary[["cost_max", "cost_bound", "steps"]] == 0).all(axis=None)


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
    ],
    ids=["byte-order mark", "CRLF", "UTF-16"],
)
def test_a_file_as_editors_save_it(tmp_path, encode):
    path = tmp_path / "mes études" / "größe 1.toml"
    path.parent.mkdir()
    path.write_bytes(encode(examples()["paper"]))
    assert lmpc.load_problem(path, SMALL) == paper({"name": "größe 1"})


@pytest.mark.parametrize("quotes", ['"@"', "'@'", '"""\n@"""', "\u201c@\u201d"])
def test_a_file_pasted_from_a_page_keeps_its_own_text(tmp_path, quotes):
    name = "A\N{EN DASH}B\N{NO-BREAK SPACE}#2"
    text = examples()["paper"].replace("-1", "\N{MINUS SIGN}1").replace(" =", "\xa0=")
    path = tmp_path / "pasted.toml"
    path.write_text(f"```toml\nname = {quotes.replace('@', name)}\n{text}```\n", "utf-8")
    assert lmpc.load_problem(path, SMALL) == paper({"name": name})


def test_a_directory_with_accents_and_brackets(cli):
    out = "résultats [1]/essai *"
    assert cli("run", "paper", "-R", 5, "--iterations", 1, "--workers", 0, "--out", out).status == 0
    assert lmpc.open_run(out).trajectories().num_rows > 5


REFUSED = [
    ("system.B=[0, 1, 2]", ["system.B", "expected 2 row(s)", "found 3"]),
    ("system.A=[[1, 1], [0]]", ["system.A", "equal length", "2 in row 1 and 1 in row 2"]),
    ("system.A=[[1, nan], [0, 1]]", ["system.A", "found NaN"]),
    ("system.A=[[1, true], [0, 1]]", ["system.A", "found True"]),
    ("system.sampling_time=0.1", ["system.continuous", "true if"]),
    ("constraints.input={lower=1, upper=-1}", ["constraints.input", "lower <= upper", "lower 1"]),
    ("task.direction=[0, 0]", ["task.direction", "found all zeros"]),
    ("cost.state_weight=-1", ["cost.state_weight", "above 0"]),
    ("learning.horizen=3", ["learning.horizen", "'horizon'"]),
    ("lerning.horizon=3", ["lerning", "'learning'"]),
    ("cost.kind=quadradic", ["cost.kind", "'quadratic'"]),
    ("system={A=[[1.3, 0], [0, 1]], B=[0, 1]}", ["not stabilisable", "1.3"]),
    ("goal.gain=[-1.25, -3]", ["goal.gain", "eigenvalue -1.5"]),
    ("goal.gain=[0.4221, 1.2439]", ["goal.gain", "u = K x", "-K would work"]),
    ("goal.set=0.3", ["goal.set", "not robustly invariant"]),
    ("constraints.state=0.4", ["constraints.state", "x1 <= 0.4", "Shrink W by 10.", "scaled by"]),
    ("disturbance.set={lower=[0, 0], upper=[1, inf]}", ["disturbance.set", "unbounded"]),
    ("disturbance.set={H=[[1, 0]], h=[1]}", ["disturbance.set", "unbounded"]),
    ("constraints.state={H=[[1, 0], [-1, 0]], h=[1, -2]}", ["constraints.state", "empty"]),
    ("task.start=[0, -9.9]", ["task.start", "is infeasible"]),
    ("learning={method='certified', robust_horizon=0}", ["robust_horizon", "theorems do not"]),
    ("task.start=[11, 0]", ["task.start", "is infeasible"]),
    ("learning={solver='reference', horizon=12}", ["4^12", "16,777,216", 'solver = "explicit"']),
]


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        ({"disturbance.set": 0.5}, r"constraints.input: .* u1 <= 1 .* Shrink W by 22\."),
        ({"constraints.state": 0.4}, r"constraints.state: .* x1 <= 0.4 .* Shrink W by 25\."),
    ],
)
def test_under_the_users_own_weights_w_must_shrink(run, change, refusal):
    with pytest.raises(lmpc.InputError, match=refusal):
        run(paper({"goal.state_weight": 1, "goal.input_weight": 1, **change}))


@pytest.mark.parametrize(("change", "phrases"), REFUSED, ids=[change for change, _ in REFUSED])
def test_it_is_refused_with_the_cause(cli, change, phrases):
    result = cli("run", "paper", "--set", change, "--workers", 0)
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert [phrase for phrase in phrases if phrase not in result.err] == [], result.err
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (b"", "system: is missing"),
        (b"[system]\nA = [[1 1]]", "line 2"),
        (b"```toml\n[system]\nA = [[1 1]]\n```", "line 3"),
        ("name = 'größe'".encode("cp1252"), "Save it as UTF-8"),
    ],
)
def test_a_malformed_file_is_refused(tmp_path, content, phrase):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(lmpc.InputError, match=phrase):
        lmpc.load_problem(tmp_path / "a.toml")
