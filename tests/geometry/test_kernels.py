"""Each compiled kernel against a plain numpy twin."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from lmpc_dist.geometry.arrays import add_product, argmax_affine, kernel, max_affine, moments
from lmpc_dist.geometry.convex_function import ConvexFunction, LowerHull
from lmpc_dist.geometry.interpolant import Interpolant
from lmpc_dist.geometry.point_location import uniform_grid
from lmpc_dist.geometry.sets import Box
from lmpc_dist.geometry.sieve import Sieve

seeds = st.integers(0, 2**32).map(np.random.default_rng)


@given(seeds, st.integers(1, 6), st.sampled_from([0, 1, 7, 1100]))
def test_affine_arithmetic(generator, n, count):
    slopes, offsets, points = (generator.normal(size=size) for size in ((5, n), 5, (count, n)))
    heights = points @ slopes.T + offsets
    np.testing.assert_allclose(add_product(offsets, slopes, points), heights, atol=1e-13)
    np.testing.assert_allclose(max_affine(slopes, offsets, points), heights.max(axis=1), atol=1e-13)
    np.testing.assert_array_equal(argmax_affine(slopes, offsets, points)[1], heights.argmax(axis=1))


@given(seeds, st.integers(1, 3), st.sampled_from([0, 1, 1100]))
def test_a_product_of_two_batches_side_by_side(generator, d, count):
    total, points, more = (generator.normal(size=(count, size)) for size in (3, 2, d))
    matrix = generator.normal(size=(3, 2 + d))
    expected = total + np.hstack([points, more]) @ matrix.T
    np.testing.assert_allclose(add_product(total, matrix, points, more), expected, atol=1e-13)


@pytest.mark.parametrize("n", [1, 2, 4])
@pytest.mark.parametrize("spread", [0, 0.05, 5])
@pytest.mark.parametrize("stray", [1, np.nan, np.inf])
def test_ruling_out_planes_for_a_large_batch_changes_no_bit(n, spread, stray):
    generator = np.random.default_rng(n)
    slopes, offsets = generator.normal(size=(41, n)), generator.normal(size=41)
    points = 1 + spread * generator.normal(size=(9000, n))
    points[7, 0] = stray
    in_parts = [max_affine(slopes, offsets, part, least=3.0) for part in np.split(points, 9)]
    found = max_affine(slopes, offsets, points, least=3.0)
    np.testing.assert_array_equal(found, np.concatenate(in_parts))
    np.testing.assert_allclose(found[8:], (points[8:] @ slopes.T + offsets).max(1).clip(min=3))
    assert np.isnan(found[7]) == (stray != 1)


@given(seeds, st.integers(1, 6), st.sampled_from([0, 0.5]))
def test_a_box_with_an_open_side_holds_only_finite_points(generator, n, tolerance):
    lower, points = generator.normal(size=n) - 2, generator.normal(size=(50, n))
    upper = np.append(np.inf, lower[1:] + 4)
    points[3] = lower
    box, excess = Box(lower, upper), np.maximum(points - upper, lower - points).max(axis=1)
    np.testing.assert_allclose(box.excess(points), excess, atol=1e-13)
    expected = excess <= tolerance
    points[:3, 0], expected[:3] = [np.nan, np.inf, -np.inf], False
    np.testing.assert_array_equal(box.contains(points, tolerance), expected)
    assert not (box.excess(points[:3]) <= tolerance).any()


@given(seeds, st.integers(1, 6), st.sampled_from([1, 2, 256, 1100]))
def test_moments_far_from_the_origin(generator, n, count):
    rows = 1e6 + generator.normal(size=(count, n + 1))
    _, mean, comoments = vars(moments(rows[:, :-1], rows[:, -1].copy())).values()
    np.testing.assert_allclose(mean, rows.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(comoments, count * np.cov(rows.T, bias=True), atol=1e-8)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("indexed", [True, False])
def test_interpolation(n, indexed):
    generator = np.random.default_rng(n)
    points, probes = generator.normal(size=(300, n)), generator.normal(size=(5000, n)) * 1.5
    data, mesh = np.sin(points).clip(-0.5, 0.5), Delaunay(points)
    table = Interpolant.of(points, mesh.simplices.astype(np.intp), data, indexed)
    np.testing.assert_allclose(
        table(probes), LinearNDInterpolator(mesh, data, np.inf)(probes), atol=1e-9
    )
    np.testing.assert_allclose(table(points), data, atol=1e-9)


@pytest.mark.parametrize("n", [2, 3])
def test_a_uniform_grid_lists_each_points_simplex_and_few_others(n):
    generator = np.random.default_rng(n)
    points, probes = generator.normal(size=(200, n)), generator.normal(size=(500, n))
    table = Interpolant.of(points, Delaunay(points).simplices.astype(np.intp), points, False)
    side, counts, members = uniform_grid(table.barycentric, table.corner_points, margin=0)
    lists = np.split(members, counts.cumsum()[:-1])
    local = table.frame.local(probes[table.domain.contains(probes)])
    weights = table.barycentric @ np.column_stack([local, np.ones(len(local))]).T
    cells = np.ravel_multi_index(((local.T + 1) * side / 2).astype(int), (side,) * n)
    holders = weights.min(axis=1).argmax(axis=0)
    assert all(holder in lists[cell] for holder, cell in zip(holders, cells, strict=True))
    assert counts.mean() < len(table.barycentric) / 50


@pytest.mark.parametrize("width", [1e-9, 1e-7, 1e-5])
def test_interpolation_is_exact_in_a_thin_simplex(width):
    generator = np.random.default_rng(0)
    points = np.array([[0, 0], [1, 0.7], [1 - width, 0.7 + width], [1.1, -0.3], [-0.2, 0.9]])
    simplices, slopes = np.array([[0, 1, 2], [0, 1, 3], [0, 2, 4]]), np.array([[0.3], [-1.7]])
    table = Interpolant.of(points, simplices, points @ slopes + 0.9)
    probes = generator.dirichlet([1, 1, 1], 200) @ points[:3]
    np.testing.assert_allclose(table(probes), probes @ slopes + 0.9, rtol=0, atol=1e-13)


@pytest.mark.parametrize("points", [[[-1], [1]], [[-2, -1], [2, -1], [-2, 1], [2, 1]]])
def test_interpolation_ends_where_a_box_shaped_domain_does(points):
    points = np.array(points, float)
    simplices = LowerHull.of(points, np.zeros(len(points)), triangulate=True).simplices
    table, edge = Interpolant.of(points, simplices, points), np.diag(points[-1])
    np.testing.assert_allclose(table(edge), edge, atol=1e-12)
    assert np.isinf(table(np.vstack([edge, -edge]) * 1.00001)).all()


@given(seeds, st.integers(1, 3))
def test_a_sieve_keeps_just_the_points_that_are_outside_or_below(generator, n):
    points, probes = generator.normal(size=(40, n)), generator.normal(size=(2000, n))
    function = ConvexFunction.envelope(points, (points**2).sum(axis=1))
    values = (probes**2).sum(axis=1) + generator.normal(size=len(probes))
    survivors = Sieve.of(function.vertices, function.planes).survivors(probes, values)
    np.testing.assert_array_equal(survivors, np.flatnonzero(values < function(probes)))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_cache_file_is_compiled_again_and_replaced(tmp_path, monkeypatch, suffix, share):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def double(x):
        return 2 * x

    assert kernel(double)(1) == 2
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    for hits in (0, 1):
        again = kernel(double)
        assert again(2) == 4
        assert len(again.stats.cache_hits) == hits
