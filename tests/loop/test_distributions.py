import numpy as np
import pytest
from scipy import stats

from lmpc_dist.loop.random import Purpose, stream_key, uniforms
from lmpc_dist.minmax.sampled import SampledLearning
from tests.support import paper

TRIANGLE = {"vertices": [[-0.1, -0.1], [0.1, -0.1], [0, 0.1]]}
HEXAGON = {"vertices": [[-0.1, 0], [-0.08, 0.1], [0, 0.1], [0.1, 0], [0.02, -0.1], [0, -0.1]]}
DIAGONAL = {"vertices": [[-0.05, -0.1], [0.05, 0.1]]}


def model_and_distribution(disturbance):
    """With an input on each state, so that the origin can be held against any centre of W."""
    two_inputs = {"system.B": np.eye(2), "constraints.input": 1}
    weights = {"cost.input_weight": 1, "goal.input_weight": 1}
    settings = {f"disturbance.{key}": value for key, value in disturbance.items()}
    problem = paper(two_inputs | weights | settings)
    method = SampledLearning.of(problem)
    return method.model, method.world(problem).distribution


def draws(count=20_000, step=3, **disturbance):
    model, distribution = model_and_distribution(disturbance)
    points = distribution.draw(7, np.arange(count), step)
    assert model.explains(points).all()
    return model, points * model.scaling.state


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


@pytest.mark.parametrize("shape", [0.1, TRIANGLE, HEXAGON])
@pytest.mark.parametrize("distribution", ["uniform", "truncated-normal"])
def test_draws_match_rejection_sampling(shape, distribution):
    normal = {"mean": [0.05, 0], "std": [0.04, 0.1]} if distribution != "uniform" else {}
    model, points = draws(set=shape, distribution=distribution, **normal)
    generator, size = np.random.default_rng(0), (60_000, 2)
    twin = (
        generator.normal(*normal.values(), size) if normal else generator.uniform(-0.1, 0.1, size)
    )
    assert_alike(points, twin[model.explains(twin / model.scaling.state)])


def test_a_flat_set_is_sampled_along_its_length():
    _, points = draws(set=DIAGONAL)
    assert_alike(points, np.random.default_rng(0).uniform(-1, 1, (20_000, 1)) * [0.05, 0.1])


def test_vertices_are_equally_likely():
    corners, counts = np.unique(
        draws(set=TRIANGLE, distribution="vertices")[1], axis=0, return_counts=True
    )
    assert corners.tolist() == sorted(TRIANGLE["vertices"])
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
    model, points = draws(50, step, **disturbance)
    _, distribution = model_and_distribution(disturbance)
    alone = distribution.draw(7, np.array([41, 3]), step) * model.scaling.state
    np.testing.assert_array_equal(alone, points[[41, 3]])
    assert not np.array_equal(points, draws(50, step + 1, **disturbance)[1])
