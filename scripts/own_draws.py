"""A problem's w and noise from numpy's generator, with the axes (samples, roll-outs, any)."""

from itertools import pairwise

import numpy as np

from scripts.sensor_plant import Plant


def draws(problem, generator, samples, count):
    """w and the noise. A sampler is called once for all roll-outs, so it must have no memory."""
    plant, given, sensors = Plant(problem.to_dict()), problem.disturbance, problem.measurement
    shape, kind = (samples, count), given.distribution
    if given.sampler is None:
        w = _of_box(generator, plant.W, kind, shape)
    else:
        w = given.sampler(generator, samples * count).reshape(*shape, plant.q)
    if given.correlation_time:
        _correlate(w, generator, np.exp(-plant.period / given.correlation_time), given)
    kind = "normal" if sensors and sensors.std else kind if kind == "vertices" else "uniform"
    return w, _of_box(generator, plant.noise, kind, shape)


def _of_box(generator, box, kind, shape):
    """A normal draw has the std of a uniform one."""
    unit = {
        "uniform": lambda size: generator.uniform(-1, 1, size),
        "vertices": lambda size: generator.choice([-1, 1], size),
        "normal": lambda size: generator.normal(0, 3**-0.5, size),
    }[kind]((*shape, box.shape[1]))
    return box.mean(axis=0) + unit * np.ptp(box, axis=0) / 2


def _correlate(w, generator, correlation, given):
    for last, fresh in pairwise(w):
        if given.distribution == "normal":
            new = np.sqrt(1 - correlation**2) * (fresh - given.mean)
            fresh[:] = given.mean + correlation * (last - given.mean) + new
        else:
            is_kept = generator.random(len(last)) < correlation
            fresh[is_kept] = last[is_kept]
