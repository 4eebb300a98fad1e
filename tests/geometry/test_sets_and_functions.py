import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lmpc_dist.errors import SolverError
from lmpc_dist.geometry import invariant, qhull
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.geometry.distance import PlanarDistance, SquaredDistance
from lmpc_dist.geometry.maximal_invariant import final_margins
from lmpc_dist.geometry.sets import EmptySetError, Halfspaces, Polytope
from scripts.audit import envelope, hull_gap, l1_distance, squared_distance


@st.composite
def point_sets(draw):
    """A generator, and points with repeats that may span less than their space."""
    generator, n = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(1, 4))
    rank, count = draw(st.integers(0, n)), draw(st.integers(1, 14))
    points = generator.integers(-3, 4, (count, rank)) @ generator.normal(size=(rank, n))
    return generator, points + generator.normal(size=n)


def around(generator, points):
    mixed = generator.dirichlet(np.ones(len(points)), 4) @ points
    return np.vstack([mixed, points[:2], mixed + generator.normal(size=mixed.shape)])


@given(point_sets())
def test_both_descriptions_of_a_polytope_agree(point_set):
    generator, points = point_set
    polytope, probes = Polytope.from_points(points), around(generator, points)
    assert polytope.contains(probes).tolist() == [hull_gap(points, x, 1) < 1e-9 for x in probes]
    again = Polytope.from_halfspaces(polytope.H, polytope.h)
    directions = generator.normal(size=(10, points.shape[1]))
    assert len(again.vertices) == len(polytope.vertices)
    assert again.support(directions) == pytest.approx((directions @ points.T).max(axis=1), abs=1e-7)


@given(point_sets())
def test_an_envelope_equals_its_linear_program(point_set):
    generator, points = point_set
    values, probes = generator.uniform(0, 3, len(points)), around(generator, points)
    expected = [envelope(points, values, x, 1) for x in probes]
    assert ConvexFunction.envelope(points, values)(probes) == pytest.approx(expected, abs=1e-4)


@given(point_sets())
def test_distances_equal_their_definitions(point_set):
    generator, points = point_set
    target, probes = Polytope.from_points(points), around(generator, points)
    weights = generator.uniform(0.1, 2, points.shape[1])
    for distance, twin in (
        (PlanarDistance.l1(target, weights), l1_distance),
        (SquaredDistance(target.H, target.h, weights), squared_distance),
    ):
        assert distance(probes) == pytest.approx(
            [twin(points, x, weights) for x in probes], abs=1e-6
        )


def test_empty_and_open_sets_are_recognised():
    with pytest.raises(EmptySetError):
        Polytope.from_halfspaces(np.array([[1.0], [-1]]), np.array([1.0, -2]))
    lower, upper = Halfspaces(np.array([[1.0, 0]]), np.array([3.0])).bounds
    assert (lower.tolist(), upper.tolist()) == ([-np.inf, -np.inf], [3, np.inf])


def test_the_minimal_invariant_set_of_a_scalar_system_is_a_geometric_series():
    A, W = np.array([[0.5]]), Polytope.from_points(np.array([[-1.0], [3.0]]))
    assert final_margins(A, W, np.array([[1.0], [-1]])) == pytest.approx([6, 2])
    assert invariant.invariance_defect(A, W, Polytope.from_points(np.array([[-2.0], [5]]))) == 0.5


@pytest.mark.parametrize("n", [2, 3, 5])
def test_qhull_is_never_left_to_merge_at_the_end(n, monkeypatch):
    """It loses points with Qx, which is its default from five dimensions unless C- is given."""
    options = []

    def failing(*data, qhull_options):
        options.append(qhull_options)
        raise qhull.QhullError("too flat")

    points = np.random.default_rng(n).normal(size=(30, n))
    H, h = qhull.facets(points)[:2]
    assert (points @ H.T <= h + 1e-12).all()
    for name in ("ConvexHull", "HalfspaceIntersection"):
        monkeypatch.setattr(qhull, name, failing)
    with pytest.raises(SolverError, match="too flat"):
        qhull.facets(points)
    assert len(options) > 1
    assert all(tried.startswith("C-") and "Qx" not in tried for tried in options)
