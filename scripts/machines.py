"""Measure the three bundled machines with sensors, in the closed loop of `sensor_twin`.

    python -m scripts.machines                      # 10,000 roll-outs of each, in Python and in C
    python -m scripts.machines --rollouts 500 --runs runs/machines column

Runs that are stored in --runs are reused. The exit status is 1 if a figure misses its bound.
"""

import argparse
import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np

import lmpc_dist as lmpc
from scripts.compiled_loop import CompiledLoop
from scripts.lqg_twin import LqgTwin
from scripts.sensor_plant import Limits, Plant
from scripts.sensor_twin import at_corners, closed_loop

MACHINES = ["cart-pole-encoders", "column", "khz-servo"]
COLUMN_OFFSET, SERVO_OFFSET, SERVO_STEPS, SERVO_VARIABLES = 0.01, 1e-4, 246, 6
PULL_IN = 0.005
# The target, a point on the way, the two of the bundled schedule, and the range's corners.
COLUMN_SET_POINTS = np.array(
    [[0, 0], [0.5, 0.5], [1, 0], [0.5, -0.5], [1, 1], [-1, -1], [1, -1], [-1, 1]]
)


def verdict(text, is_met):
    print(f"  {'ok  ' if is_met else 'MISS'} {text}", flush=True)
    return bool(is_met)


def response(sections, loop, set_points, load, steps, load_from=0, start=0):
    """The signals (steps, plants, signals) under a step of w and uniform noise.

    There is a plant for each set-point. Its first state begins at `start`, and the others at 0.
    """
    plant, generator, count = Plant(sections), np.random.default_rng(0), len(set_points)
    rests = np.zeros((count, len(plant.A) + plant.d + plant.q))
    rests[:, 0] = start
    surroundings = (
        (
            np.broadcast_to(load * (step >= load_from), (count, plant.q)),
            generator.uniform(*plant.noise, (count, len(plant.sensors))),
            set_points,
        )
        for step in range(steps)
    )
    return np.array([signals[0] for signals, _, _ in closed_loop(plant, loop, rests, surroundings)])


def limits_hold(run, loop, rollouts):
    findings = at_corners(run, loop, rollouts)
    return verdict(findings, findings.passed and not findings.declined)


def column_offsets(sections, loop, set_points, copies=10):
    """For each set-point, the larger mean offset from 450 to 850 minutes after a feed step."""
    wanted, feed = np.repeat(set_points, copies, axis=0), sections["disturbance"]["set"]["upper"]
    late = response(sections, loop, wanted, np.array(feed), 1000, load_from=150)[600:] - wanted
    return np.abs(late.mean(axis=0).reshape(-1, copies, 2).mean(axis=1)).max(axis=1)


def steady_gains(sections, key="transfer"):
    return np.array([[entry["gain"] for entry in row] for row in sections["system"][key]])


def obstacles(model, true, set_points, room):
    """For each set-point, what keeps the true column from it, or None. It is worked out here.

    `room` is what worst-case margins leave of the limits on the outputs and the inputs.
    """
    believed, gains = steady_gains(model), steady_gains(true)
    if np.linalg.det(believed) * np.linalg.det(gains) < 0:
        # Then integral action that is stable on the model is unstable on the plant.
        return ["the gains' determinant has changed its sign"] * len(set_points)
    feed = steady_gains(true, "disturbance_transfer") @ true["disturbance"]["set"]["upper"]
    found = []
    for u in np.linalg.solve(gains, (set_points - feed).T).T:
        causes = {
            "the input that holds it is beyond its limit": (
                np.abs(u) > model["constraints"]["input"]["upper"]
            ),
            "the input that holds it is within the margin of its limit": np.abs(u) > room[2:],
            "the model has that input unsafe for an output": np.abs(believed @ u) > room[:2],
        }
        found.append(next((cause for cause, holds in causes.items() if holds.any()), None))
    return found


def column_with_wrong_gains(run, loop, patterns=None):
    """Each gain is 20% off. Only an offset with no known obstacle is a miss, but all are shown."""
    model, plant = run.problem.to_dict(), Plant(run.problem.to_dict())
    limits = Limits(plant, run.target_input).room[1]
    room = ((1 - PULL_IN) * limits - LqgTwin(plant).worst_case())[:4]
    free, left = [], {}
    for signs in patterns or itertools.product((-1, 1), repeat=4):
        true = run.problem.to_dict()
        for entry, sign in zip(itertools.chain(*true["system"]["transfer"]), signs, strict=True):
            entry["gain"] *= 1 + 0.2 * sign
        offsets = column_offsets(true, loop, COLUMN_SET_POINTS)
        causes = obstacles(model, true, COLUMN_SET_POINTS, room)
        for set_point, offset, cause in zip(COLUMN_SET_POINTS, offsets, causes, strict=True):
            case = f"gains {''.join('-+'[sign > 0] for sign in signs)} at {set_point.tolist()}"
            if cause is None or offset < COLUMN_OFFSET:
                free.append((offset, case))
            else:
                left.setdefault(cause, []).append((offset, case))
    text = "offset with gains 20% off, in {} cases: at most {:.4f}, with {}"
    is_met = verdict(text.format(len(free), *max(free)), max(free)[0] < COLUMN_OFFSET)
    for cause, cases in left.items():
        print(f"  LEFT {text.format(len(cases), *max(cases))}, as {cause}")
    return is_met


def column(run, loop):
    offset = column_offsets(run.problem.to_dict(), loop, np.zeros((1, 2)), copies=100)[0]
    return verdict(f"offset after a feed step: {offset:.4f}", offset < COLUMN_OFFSET)


def servo(run, loop):
    sections, starts = run.problem.to_dict(), np.array([-9, 9])
    angles = response(sections, loop, -starts[:, None], 0, 600, start=starts)[..., 0]
    misses = np.abs(angles + starts).max(axis=1)
    steps = {band: np.flatnonzero(misses > 18 * band).max() + 1 for band in (0.02, 0.005, 0.001)}
    text = ", ".join(f"{count} steps to within {band:.1%}" for band, count in steps.items())
    is_fast = verdict(f"an 18 rad move takes {text}", steps[0.02] <= SERVO_STEPS)
    # Where a set-point lies between two counts of the encoder decides its offset.
    generator = np.random.default_rng(1)
    wanted, load = generator.uniform(-9, 9, (200, 1)), generator.choice([-0.2, 0.2], (200, 1))
    offsets = (response(sections, loop, wanted, load, 1500)[500:, :, :1] - wanted).mean(axis=0)
    mean, count = abs(np.mean(offsets * np.sign(load))), sections["measurement"]["resolution"][0]
    text = (
        f"offset under a steady load, over 200 set-points: {mean:.1e} along the load, "
        f"{np.abs(offsets).mean():.1e} in size, at most {np.abs(offsets).max():.1e}, "
        f"where half a count is {count / 2:.1e}"
    )
    return verdict(text, mean <= SERVO_OFFSET and np.abs(offsets).max() <= count / 2) & is_fast


def measure(name, folder, rollouts, languages):
    run = lmpc.run(lmpc.load_problem(name), folder / name, workers=0)
    last, most = run.summary.iloc[-1], SERVO_VARIABLES if name == "khz-servo" else np.inf
    print(name)
    text = f"certified: {last.certified}, with {last.variables} variables and {last.rows} rows"
    results = [verdict(text, last.certified and last.variables <= most)]
    if name == "column":
        problem = lmpc.load_problem(name, {"reference.offset_free": False})
        loop = lmpc.run(problem, folder / "column-with-offset", workers=0).loop()
        offset = column_offsets(problem.to_dict(), loop, np.zeros((1, 2)), copies=100)[0]
        print(f"       offset after a feed step, with offset_free = false: {offset:.4f}")
    for language in languages:
        print(f"{name} in {'Python' if language == 'python' else 'float32 C'}", flush=True)
        loop = run.loop() if language == "python" else CompiledLoop(run, float32=True)
        results.append(limits_hold(run, loop, rollouts))
        if name == "column":
            results += [column(run, loop), column_with_wrong_gains(run, loop)]
        if name == "khz-servo":
            results.append(servo(run, loop))
    return all(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=MACHINES)
    parser.add_argument("--rollouts", type=int, default=10_000)
    parser.add_argument("--runs", type=Path, help="a folder in which runs are kept, and reused")
    parser.add_argument("--only", choices=["python", "c"])
    given = parser.parse_args()
    languages = [given.only] if given.only else ["python", "c"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.runs or Path(scratch)
        results = [measure(name, folder, given.rollouts, languages) for name in given.names]
    return not all(results)


if __name__ == "__main__":
    sys.exit(main())
