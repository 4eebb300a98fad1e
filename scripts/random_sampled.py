"""Run the random plants of `random_sensors` with sampled margins, under several kinds of noise.

    python -m scripts.random_sampled 60          # seeds 0 to 59
    python -m scripts.random_sampled 20 1000     # seeds 1000 to 1019

In the closed loop of `sampled_loop` nothing may fail before a window passes its margin. A refusal
is confirmed by simulation, and its remedy must work. Margins may not exceed the worst case's, and
where the worst case is refused with an offer of sampled margins, those must run.
"""

import re
import sys
import tempfile
from functools import partial

import numpy as np

import lmpc_dist as lmpc
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.tube.model import quadratic_model
from scripts import random_sensors
from scripts.audit import require
from scripts.lqg_twin import LqgTwin
from scripts.own_draws import draws
from scripts.random_sensors import UNSEEN, room_needed, scaled, scaled_errors
from scripts.random_tubes import run_with_remedies
from scripts.sampled_loop import SampledLoop
from scripts.seeds import main, pick
from scripts.sensor_plant import Plant
from scripts.window_twin import WindowTwin

ROLLOUTS = 150
SAMPLED = {"learning.margins": "sampled"}
# Margins hold the worst of all signals and lags at once, so one signal alone comes less far.
LEAST_CONFIRMED = 0.5


def student(mean, std, generator, size):
    return mean + std * np.sqrt(3 / 5) * generator.standard_t(5, (size, len(std)))


def bounded_problem(seed, generator):
    """A problem whose worst case takes from a third of the room to three times as much."""
    sections, steps = random_sensors.random_sections(seed), pick(generator, None, 1, 30, 60, 120)
    sections["learning"] = {"method": "tube", "iterations": 2, "validation": 8}
    sections["learning"] |= pick(generator, {}, {"rollouts": 40}, {"risk": 0.1})
    problem = lmpc.Problem(**sections)
    if steps:
        problem = problem.replace({"task.duration": steps * problem.system.sampling_time})
    if LqgTwin(Plant(problem.to_dict())).unseen_poles():
        return problem
    wanted = np.exp(generator.uniform(-1.1, 1.1))
    return problem.replace(scaled_errors(problem, wanted / room_needed(problem)))


def other_noise(problem, generator):
    """The settings of a random kind of noise, whose mean and std are those of the uniform one."""
    plant = Plant(problem.to_dict())
    mean, std = plant.W.mean(axis=0), np.ptp(plant.W, axis=0) / np.sqrt(12)
    normal = {"disturbance": {"distribution": "normal", "mean": mean, "std": std}}
    heavy = {"disturbance": {"sampler": partial(student, mean, std), "mean": mean, "std": std}}
    settings = pick(
        generator, {}, {}, {"disturbance.distribution": "vertices"}, normal, normal, heavy
    )
    if generator.random() < 0.4:
        settings["disturbance.correlation_time"] = plant.period * pick(generator, 0.5, 3, 10, 50)
    if problem.measurement is not None and generator.random() < 0.4:
        std = np.ptp(plant.noise, axis=0) / np.sqrt(12)
        settings |= {"measurement.noise": None, "measurement.std": std}
    return settings


def shrunk(problem, share):
    """The settings that scale w and the sensors' errors about their means."""
    sections, settings = problem.to_dict(), {}
    for name, box in (("disturbance", "set"), ("measurement", "noise")):
        given = sections.get(name, {})
        settings |= {f"{name}.{box}": scaled(given[box], share)} if box in given else {}
        for key in given.keys() & {"std", "resolution"}:
            settings[f"{name}.{key}"] = share * np.array(given[key])
    if problem.disturbance.sampler is not None:
        mean, std = np.array(problem.disturbance.mean), settings["disturbance.std"]
        settings["disturbance.sampler"] = partial(student, mean, std)
    return settings


def room_seen(problem):
    """The largest share of a limit that roll-outs use under the gain, and quantisers at worst."""
    twin = WindowTwin(problem, quadratic_model(problem))
    drawn = draws(problem, np.random.default_rng(0), 400, 400)
    record = twin.roll_out(twin.at_target(400), *drawn)
    seen = twin.limits.used(record.signals - twin.limits.centre).max()
    if not twin.plant.resolution.any():
        return seen
    alone = shrunk(problem, 1e-3) | {"measurement.resolution": twin.plant.resolution}
    return seen + room_needed(problem.replace(alone))


def remedy(problem, message):
    if found := re.search(r"margins from roll-outs need.*errors to (\S+) of their size", message):
        seen = room_seen(problem)
        require(seen > LEAST_CONFIRMED, f"roll-outs use only {seen:.0%}: {message}")
        return "there is no room", shrunk(problem, float(found[1]))
    return random_sensors.remedy(problem, message)


def worst_case(problem):
    """The worst case's model or None, and whether its refusal offers sampled margins."""
    try:
        return prepare(problem).setup.simulator.controller.model, False
    except lmpc.InputError as error:
        return None, 'learning.margins = "sampled"' in str(error)


def check_loop(run, sampler, seed):
    loop = SampledLoop(run, seed, sampler)
    for is_told in [False, True][: 1 + loop.twin.can_be_told]:
        found = loop.at_the_margins(ROLLOUTS, is_told)
        require(not found.unexplained, f"told its state: {is_told}. {found}")
        require((found.scores <= 1).any(), f"nothing was put to the test: {found}")
    return loop.model


def require_within(model, worst):
    rows, steps = model.constraints.at_samples[0], len(model.sampled.by_step)
    excess = model.sampled.by_step[:, : len(rows)] - worst.errors.margins(rows, steps - 1)
    require(excess.max() < 1e-9, f"a margin is {excess.max():.3g} above the worst case's")


def outcome(seed):
    """What happened, in a few words. Raises if a result, a remedy or an offer is wrong."""
    generator, tried = np.random.default_rng([seed, 7]), []
    bounded = bounded_problem(seed, generator)
    noise, (worst, is_offered) = other_noise(bounded, generator), worst_case(bounded)

    def noting(problem, message):
        cause, settings = remedy(problem, message)
        tried.append(problem.replace(settings))
        return cause, settings

    with tempfile.TemporaryDirectory() as folder:
        if is_offered:
            check_loop(lmpc.run(bounded.replace(SAMPLED), f"{folder}/offer", workers=0), None, seed)
        tried.append(bounded.replace(noise | SAMPLED))
        run, causes = run_with_remedies(tried[0], f"{folder}/run", noting, [UNSEEN])
        require(not run.summary.certified.any(), "sampled margins certify nothing")
        model = check_loop(run, tried[-1].disturbance.sampler, seed)
    if worst is not None and not causes and not noise.keys() & {"disturbance", "measurement.std"}:
        require_within(model, worst)
    text = "passed, and so did the offer" if is_offered else "passed"
    return f"{text}, after the remedy for: {'; '.join(dict.fromkeys(causes))}" if causes else text


if __name__ == "__main__":
    sys.exit(main(outcome, *map(int, sys.argv[1:] or [60])))
