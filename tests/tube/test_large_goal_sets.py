"""Goal sets with too many rows to solve an LP for each, as lightly damped structures have."""

import json

import numpy as np
import pytest
from scipy.optimize import linprog

import lmpc_dist as lmpc
from lmpc_dist import activity
from lmpc_dist.api.results import stored
from lmpc_dist.geometry import maximal_invariant
from lmpc_dist.geometry.maximal_invariant import Chains
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.plant.model import Model
from lmpc_dist.storage.files import json_bytes
from lmpc_dist.tube.model import goal_excess, with_disturbances
from scripts.tube_twin import TubeTwin


def chain(masses, period):
    """Unit masses and springs, fixed at one end and pushed at the other, with 1% damping."""
    stiffness = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    stiffness[-1, -1] = 1
    squares, shapes = np.linalg.eigh(stiffness)
    damping = shapes * 0.02 * np.sqrt(squares) @ shapes.T
    A, forces = (
        np.block([[0 * damping, np.eye(masses)], [-stiffness, -damping]]),
        np.eye(2 * masses),
    )
    system = {"A": A, "B": forces[-1], "E": forces[3 * masses // 2]}
    return lmpc.Problem(
        system={**system, "continuous": True, "sampling_time": period},
        constraints={"state": 4, "input": 0.5},
        disturbance={"set": 0.002},
        task={"start": np.append(np.linspace(0, 2, masses), np.zeros(masses))},
        learning={"method": "tube", "rollouts": 16, "validation": 16},
    )


@pytest.fixture(scope="module")
def method():
    """Of a small chain, whose goal set is left as a large one's is."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(maximal_invariant, "_MOST_REDUCTION_WORK", 0)
        return prepare(chain(4, 0.3)).method


def test_the_implicit_set_is_the_sifted_one(method):
    implicit, sifted = method.model.goal.set, prepare(chain(4, 0.3)).method.model.goal.set
    assert len(implicit.h) > len(sifted.h)
    for direction in np.random.default_rng(0).normal(size=(20, 8)):
        one, other = (
            linprog(direction, *each.rows, bounds=(None, None)) for each in (implicit, sifted)
        )
        assert one.fun == pytest.approx(other.fun, rel=1e-7)


def test_the_certificate_rejects_chains_that_are_cut_short(method):
    model, found = method.model, method.model.goal.set
    short = Chains.unrolled(model.A + model.B @ model.K, model.W, found.heads, found.steps // 2 + 1)
    assert goal_excess(model) < 1e-9
    assert goal_excess(with_disturbances(model, model.W, short)) > 1e-3


def test_the_implicit_set_is_restored_from_its_heads(method):
    manifest, found = json.loads(json_bytes(method.manifest())), method.model.goal.set
    assert len(manifest["goal"]["h"]) < len(found.h) / 4
    restored = method.restore(method.problem, manifest).model.goal.set
    assert all(map(np.array_equal, restored.rows, found.rows))


@pytest.mark.exhaustive
@pytest.mark.parametrize("period", [0.5, 0.2])
def test_48_states_with_one_input_run_certified_and_reopen_alike(monkeypatch, tmp_path, period):
    found = []
    monkeypatch.setattr(activity.Listener, "found", lambda _, model: found.append(model))
    result = lmpc.run(chain(24, period), tmp_path, workers=0)
    assert result.summary.certified.all()
    assert result.warnings == []
    assert (tmp_path / "run.json").stat().st_size < 3_000_000  # all rows would take over 10 MB
    reopened = stored(lmpc.open_run(tmp_path)).model().goal.set
    model = next(result for result in found if isinstance(result, Model))
    assert all(map(np.array_equal, reopened.rows, model.goal.set.rows))

    # From the set's edge, u = K x keeps every limit whatever the disturbance.
    twin, (H, h) = TubeTwin(result.problem.to_dict()), result.goal_halfspaces
    assert len(h) > 5000
    rays = np.random.default_rng(0).normal(size=(200, 48))
    states, rows, room = (
        rays / (rays @ H.T / h).max(axis=1)[:, None],
        twin.F + twin.G @ twin.K,
        twin.h,
    )
    for _ in range(1000):
        assert (states @ rows.T <= room + 1e-9).all()
        room = room - 0.002 * np.abs(rows @ twin.E).ravel()
        rows = rows @ (twin.A + twin.B @ twin.K)
