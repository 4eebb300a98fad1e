"""Random streams, and what is drawn from them."""

import numpy as np
import pytest
from scipy import stats

from lmpc_dist.geometry.sets import Box
from lmpc_dist.loop.distributions import DrawnStarts, ListedStarts, uniform_on
from lmpc_dist.loop.disturbances import make_distribution
from lmpc_dist.loop.random import Purpose, stream_key, uniforms
from lmpc_dist.plant import sets
from tests.support import paper, tube

TRIANGLE = {"vertices": [[-0.1, -0.1], [0.1, -0.1], [0, 0.1]]}
HEXAGON = {"vertices": [[-0.1, 0], [-0.08, 0.1], [0, 0.1], [0.1, 0], [0.02, -0.1], [0, -0.1]]}
DIAGONAL = {"vertices": [[-0.05, -0.1], [0.05, 0.1]]}
UNITS = np.array([0.25, 2])


def set_and_distribution(disturbance, list_corners=False):
    problem = paper({f"disturbance.{key}": value for key, value in disturbance.items()})
    W = sets.drawable("disturbance.set", problem.disturbance.extent, UNITS, list_corners)
    return W, make_distribution(problem, W, UNITS)


def draws(count=20_000, step=3, list_corners=False, **disturbance):
    """The scaled W, and draws from it in the user's units."""
    W, distribution = set_and_distribution(disturbance, list_corners)
    points = distribution.draw(7, np.arange(count), step)
    assert W.contains(points).all()
    return W, points * UNITS


def assert_alike(first, second):
    for direction in ([1, 0], [0, 1], [1, 1], [1, -2.5]):
        assert stats.ks_2samp(first @ direction, second @ direction).pvalue > 1e-3


def test_the_generator_is_splitmix64_twice_over():
    def mix(z):
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    golden, key = 0x9E3779B97F4A7C15, stream_key(3, Purpose.VALIDATION, 2)
    stream = mix((key + 10**9 * golden) % 2**64)
    expected = [((mix((stream + k * golden) % 2**64) >> 12) + 0.5) / 2**52 for k in (6, 7)]
    assert uniforms(key, np.array([10**9]), 5, 2)[0].tolist() == expected


def test_streams_are_uniform_and_unrelated():
    keys = [stream_key(*parts) for parts in ((0, 0, 1), (1, 0, 1), (0, 1, 1), (0, 0, 2))]
    numbers = np.hstack([uniforms(key, np.arange(50_001), 0, 3) for key in keys])
    numbers = np.hstack([numbers[1:], numbers[:-1]])
    assert np.abs(np.corrcoef(numbers.T) - np.eye(24)).max() < 4.5 / np.sqrt(len(numbers))
    assert stats.kstest(numbers[:, :12].ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("shape", "list_corners"), [(0.1, False), (0.1, True), (TRIANGLE, True), (HEXAGON, True)]
)
@pytest.mark.parametrize("distribution", ["uniform", "truncated-normal"])
def test_draws_match_rejection_sampling(shape, list_corners, distribution):
    normal = {"mean": [0.05, 0], "std": [0.04, 0.1]} if distribution != "uniform" else {}
    W, points = draws(list_corners=list_corners, set=shape, distribution=distribution, **normal)
    generator, size = np.random.default_rng(0), (60_000, 2)
    twin = (
        generator.normal(*normal.values(), size) if normal else generator.uniform(-0.1, 0.1, size)
    )
    assert_alike(points, twin[W.contains(twin / UNITS)])


def test_a_flat_set_is_sampled_along_its_length():
    _, points = draws(set=DIAGONAL)
    assert_alike(points, np.random.default_rng(0).uniform(-1, 1, (20_000, 1)) * [0.05, 0.1])


@pytest.mark.parametrize(
    ("shape", "vertices"),
    [(TRIANGLE, TRIANGLE["vertices"]), (0.1, [[-0.1, -0.1], [-0.1, 0.1], [0.1, -0.1], [0.1, 0.1]])],
)
def test_vertices_are_equally_likely(shape, vertices):
    _, points = draws(set=shape, distribution="vertices")
    corners, counts = np.unique(points, axis=0, return_counts=True)
    assert corners.tolist() == sorted(vertices)
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(
    "disturbance",
    [
        {"set": TRIANGLE},
        {"distribution": "vertices"},
        {"set": TRIANGLE, "distribution": "truncated-normal"},
        {"sampler": lambda rng, size: rng.uniform(-0.1, 0.1, (size, 2))},
    ],
)
@pytest.mark.parametrize("step", [0, 40])
def test_a_draw_does_not_depend_on_its_batch(disturbance, step):
    _, points = draws(50, step, **disturbance)
    _, distribution = set_and_distribution(disturbance)
    alone = distribution.draw(7, np.array([41, 3]), step) * UNITS
    np.testing.assert_array_equal(alone, points[[41, 3]])
    assert not np.array_equal(points, draws(50, step + 1, **disturbance)[1])


def test_starts_have_a_stream_of_their_own_which_stored_runs_rely_on():
    numbers, points = np.arange(5, 45), np.arange(6.0).reshape(3, 2)
    stream = uniforms(7 ^ 0x243F6A8885A308D3, numbers, 0, 2)
    for at_random, expected in ((False, numbers % 3), (True, (3 * stream[:, 0]).astype(int))):
        states, groups = ListedStarts(points, at_random).draw(7, numbers)
        assert (states.tolist(), groups.tolist()) == (points[expected].tolist(), expected.tolist())
    square = uniform_on(Box(np.zeros(2), np.ones(2)), "task.region", "")
    states, groups = DrawnStarts(square, size=3).draw(7, numbers)
    assert states.tolist() == np.pad(stream, ((0, 0), (0, 1))).tolist()
    assert not groups.any()


def process(**disturbance):
    settings = {"system.E": np.eye(2), "disturbance": disturbance, "task.duration": 39}
    problem = tube("paper", settings)
    W = sets.drawable("disturbance.set", problem.disturbance.extent, np.ones(2))
    return make_distribution(problem, W, np.ones(2))


def random_walk(rng, size):
    return rng.normal(size=(size, 2)).cumsum(axis=0)


@pytest.mark.parametrize(
    ("disturbance", "law"),
    [
        ({"distribution": "normal", "mean": 1, "std": 2}, stats.norm(1, 2)),
        ({"set": 0.5}, stats.uniform(-0.5, 1)),
    ],
)
@pytest.mark.parametrize("time", [None, 4])
def test_a_process_keeps_its_distribution_and_has_its_correlation(disturbance, law, time):
    paths = process(**disturbance, correlation_time=time).paths(7, np.arange(10_000), 9)
    assert min(stats.kstest(paths[step, 1], law.cdf).pvalue for step in (0, 8)) > 1e-3
    expected = np.exp(-np.arange(9) / time) if time else np.eye(9)[0]
    assert np.corrcoef(paths[:, 0])[0] == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(
    "disturbance", [{"distribution": "normal", "std": 1}, {"set": 1}, {"sampler": random_walk}]
)
def test_a_correlated_draw_depends_on_no_earlier_call(disturbance):
    drawing = process(**disturbance, correlation_time=3)
    paths, members = drawing.paths(7, np.arange(9), 6), np.arange(9)
    for step in (0, 1, 2, 3, 5, 1):
        members = members[1:]
        assert drawing.draw(7, members, step).tolist() == paths[step].T[members].tolist()


def test_one_call_of_a_sampler_serves_a_whole_rollout():
    paths = process(sampler=random_walk).paths(7, np.arange(500), 40)
    assert paths[-1].var() == pytest.approx(40, rel=0.15)
