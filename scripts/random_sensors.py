"""Run tube learning on seeded random plants with sensors, delays and transfer functions.

    python -m scripts.random_sensors 60          # seeds 0 to 59
    python -m scripts.random_sensors 20 1000     # seeds 1000 to 1019

Each must pass the closed loop of `sensor_twin` in Python and in C. A refusal's cause is confirmed
by `lqg_twin` or by a rank, and the remedy that it offers must work.
"""

import ast
import re
import sys
import tempfile

import numpy as np
from scipy.linalg import expm, null_space

import lmpc_dist as lmpc
from scripts.audit import AuditError, require
from scripts.compiled_loop import CompiledLoop
from scripts.lqg_twin import LqgTwin
from scripts.random_tubes import run_with_remedies
from scripts.seeds import main, pick
from scripts.sensor_plant import Limits, Plant, ends
from scripts.sensor_twin import at_corners

ROLLOUTS, STEPS = 150, 250
# A plan's margins also cover its start, so they are somewhat wider than the twin's steady ones.
LEAST_CONFIRMED = 0.8
UNSEEN = "a mode is not seen"  # each of several such modes may need a sensor of its own


def delays(generator, count, period, is_continuous, chance):
    steps = generator.integers(0, 4, count) * pick(generator, 0, 1, 1)
    steps = steps + generator.uniform(0, 1, count).round(2) * pick(generator, 0, is_continuous, 1)
    steps = steps if is_continuous else np.ceil(steps)
    return steps * period * (generator.random() < chance)


def random_matrices(generator, d, period, is_continuous):
    """The keys of [system], for modes that take a few steps to a few dozen."""
    n, p = int(generator.integers(d, 5)), int(generator.integers(1, 4))
    A = generator.normal(size=(n, n)) * generator.uniform(0.05, 0.3)
    B, C = 0.2 * generator.normal(size=(n, d)), generator.normal(size=(p, n))
    kind = pick(generator, "stable", "stable", "integrating", "unstable")
    edge = generator.uniform(0.005, 0.05) if kind == "unstable" else -generator.uniform(0.03, 0.2)
    if kind == "integrating":
        A[:, 0] = 0
    moving = A[1:, 1:] if kind == "integrating" else A
    moving += (edge - np.linalg.eigvals(moving).real.max(initial=-9)) * np.eye(len(moving))
    if kind == "integrating" and generator.random() < 0.3:
        C[:, 0] = 0  # so no output shows the integrator
    pace = period if is_continuous else 1
    system = {"A": A / pace if is_continuous else expm(A), "B": B / pace, "C": C}
    if generator.random() < 0.3:
        system["D"] = 0.3 * generator.normal(size=(p, d))
    if generator.random() < 0.7:
        E = 0.2 * generator.normal(size=(n, int(generator.integers(1, 3))))
        system["E"] = pick(generator, B, E) / pace
    return system


def random_entry(generator, period, is_continuous, kinds):
    gain = generator.uniform(0.5, 3) * pick(generator, -1, 1)
    slow, fast = generator.uniform(4, 15) * period, generator.uniform(0.5, 4) * period
    entry = {
        "none": {"gain": 0},
        "lag": {"gain": gain, "lags": [slow]},
        "two lags": {"gain": gain, "lags": [slow, pick(generator, fast, slow)]},
        "inverse": {"gain": gain, "lags": [slow, fast], "leads": [-fast * generator.random()]},
        "direct": {"gain": gain, "lags": [slow], "leads": [fast * pick(generator, -0.5, 1)]},
        "ringing": {"gain": gain, "den": [slow**2 / 4, slow * generator.uniform(0.2, 0.6), 1]},
        "integrating": {"gain": gain / slow, "den": [1, 0], "lags": pick(generator, [], [fast])},
        "unstable": {"gain": gain, "den": [5 * slow, -1]},
    }[kind := pick(generator, *kinds)]
    if not is_continuous and kind != "none":
        pole = {"integrating": 1, "unstable": 1.02}.get(kind, np.exp(-period / slow))
        num = {"direct": [1, 0.5], "inverse": [-1, 2]}.get(kind, [1])
        den = np.poly([pole, 0.5] if kind in ("inverse", "two lags") else [pole])
        entry = {"gain": gain * period / slow, "num": num, "den": den}
    return entry | {"delay": delays(generator, 1, period, is_continuous, 0.6)[0]}


def random_transfer(generator, d, period, is_continuous):
    p = pick(generator, d, d, d, 1, 2)
    stable = ["lag", "lag", "two lags", "inverse", "direct", "ringing"]
    special = pick(generator, [], [], ["integrating"] * 6, ["unstable"] * 12)

    def entry(row, column):
        # Only one entry is unstable, as two that cancel would drown a simulation in rounding.
        is_plain = "unstable" in special and (row or column)
        kinds = stable + ([] if is_plain else special) + ["none"] * (row != column and p == d)
        return random_entry(generator, period, is_continuous, kinds)

    system = {"transfer": [[entry(row, column) for column in range(d)] for row in range(p)]}
    if generator.random() < 0.5:
        q = pick(generator, 1, 2)
        system["disturbance_transfer"] = [
            [random_entry(generator, period, is_continuous, stable) for _ in range(q)]
            for _ in range(p)
        ]
    return system


def around(generator, centre, low, high):
    lower, upper = (generator.uniform(low, high, len(centre)) for _ in range(2))
    return {"lower": centre - lower, "upper": centre + upper}


def random_sections(seed):
    generator = np.random.default_rng([seed, 4])
    is_transfer, is_continuous = seed % 2, generator.random() < 0.75
    period, d = pick(generator, 0.001, 0.05, 1, 30), pick(generator, 1, 1, 2)
    model = random_transfer if is_transfer else random_matrices
    system = model(generator, d, period, is_continuous)
    system |= {"continuous": is_continuous, "sampling_time": period}
    system["input_delay"] = delays(generator, d, period, is_continuous, 0.6)
    n, p = len(system.get("A", [])), len(system["transfer" if is_transfer else "C"])
    shift = pick(generator, 0, 0, 3, 30)
    x, u, y = (shift * generator.normal(size=size) for size in (n, d, p))
    if shift:
        system["operating_point"] = {"input": u, "output": y} | ({"state": x} if n else {})
    limits = {"input": around(generator, u, 0.7, 2)}
    if n:
        limits["state"] = around(generator, x, 2, 6)
    if not n or generator.random() < 0.5:
        limits["output"] = around(generator, y, 1, 4)
    if generator.random() < 0.35:
        limits["input_rate"] = around(generator, np.zeros(d), 0.15, 0.6)
    q = lmpc.Problem(system=system, reference={"range": 1}).system.disturbance_size
    widths = 10 ** generator.uniform(-2.3, -0.7) * generator.uniform(0.3, 1, q)
    widths *= 0.2 if n and "E" not in system else 1
    # Off centre, W moves the input that holds the target. Not every W has such an input.
    adds_to_u = np.array_equal(system.get("E"), system["B"]) if n else len(system["transfer"]) <= d
    centre = widths * generator.uniform(-1, 1, q) * pick(generator, 0, adds_to_u)
    weights = {"input_weight": 10 ** generator.uniform(-0.5, 1, d)}
    weights["state_weight" if n else "output_weight"] = 10 ** generator.uniform(-0.5, 0.5, n or p)
    sections = {
        "system": system,
        "constraints": limits,
        "disturbance": {"set": {"lower": centre - widths, "upper": centre + widths}},
        "cost": weights,
        "learning": {"method": "tube", "iterations": 3, "rollouts": 8, "validation": 8},
    }
    names = [f"y{i + 1}" for i in range(p)] + [f"x{i + 1}" for i in range(n)]
    if is_transfer or generator.random() < 0.8 or not system["input_delay"].any():
        count = (
            int(generator.integers(1, min(len(names), 3) + 1)) if n else pick(generator, p, p, 1)
        )
        sizes = 10 ** generator.uniform(-3, -1.3, count)
        middle = sizes * generator.uniform(-1, 1, count) * pick(generator, 0, 0, 1)
        noise = pick(generator, 0, 1, 1, 1) * np.array([middle - sizes, middle + sizes])
        sections["measurement"] = {
            "signals": generator.permutation(names)[:count].tolist(),
            "noise": {"lower": noise[0], "upper": noise[1]},
            "resolution": sizes * generator.uniform(0, 3, count) * pick(generator, 0, 1),
            "delay": delays(generator, count, period, is_continuous, 0.6),
        }
    if is_transfer or generator.random() < 0.7:
        count = pick(generator, *[min(d, p)] * 4, 1, p)
        tracked = around(generator, y[:count], 0.5, 2.5)
        sections["reference"] = {"signals": names[:count], "range": tracked}
    else:
        sections["task"] = {"direction": generator.normal(size=n)}
    return sections


def random_problem(seed):
    """A plant whose W and noise are mostly scaled to take much of the room, or more than all.

    Margins that are too thin would go unnoticed where they take little.
    """
    problem = lmpc.Problem(**random_sections(seed))
    generator = np.random.default_rng([seed, 5])
    wanted = pick(generator, None, *generator.uniform(0.2, 0.7, 3), generator.uniform(0.8, 2))
    if wanted is None or LqgTwin(Plant(problem.to_dict())).unseen_poles():
        return problem
    return problem.replace(scaled_errors(problem, wanted / room_needed(problem)))


def room_needed(problem):
    """The largest share of a limit that the twin's LQG needs at worst."""
    plant = Plant(problem.to_dict())
    limits, needed = Limits(plant), LqgTwin(plant).worst_case()
    return float(limits.used(np.array([-needed, needed])).max())


def steady_rank(problem, names):
    """How many of these signals steady states can move apart."""
    plant = Plant(problem.to_dict())
    change, signals = (matrix[:, : -plant.q] for matrix in plant.steady())
    effects = signals[[plant.numbers[name] for name in names]] @ null_space(change, 1e-10)
    return np.linalg.matrix_rank(effects, 1e-7)


def scaled(box, share):
    box = ends(box)
    lower, upper = box.mean(axis=0) + share * (box - box.mean(axis=0))
    return {"lower": lower, "upper": upper}


def scaled_errors(problem, share):
    """The settings that scale W and the sensors' errors about their centres."""
    sections = problem.to_dict()
    settings = {"disturbance.set": scaled(sections["disturbance"]["set"], share)}
    if sensors := sections.get("measurement"):
        settings["measurement.noise"] = scaled(sensors["noise"], share)
        settings["measurement.resolution"] = share * np.array(sensors.get("resolution", 0))
    return settings


def with_sensor(sensors, name):
    """The section with one more sensor, which is like its first."""
    more = {key: [*sensors[key], sensors[key][0]] for key in sensors.keys() - {"signals", "noise"}}
    noise = {end: [*values, values[0]] for end, values in sensors["noise"].items()}
    return more | {"signals": [*sensors["signals"], name], "noise": noise}


def remedy(problem, message):
    """The confirmed cause of a refusal, and the settings that its message offers."""
    sections = problem.to_dict()
    if found := re.search(r"not detectable.*It shows most in '(\w+)'", message):
        require(LqgTwin(Plant(sections)).unseen_poles(), f"the twin sees every mode: {message}")
        return UNSEEN, {"measurement": with_sensor(sections["measurement"], found[1])}
    if found := re.search(r"The inputs can hold signals = (\[.*\])", message):
        names, held = sections["reference"]["signals"], ast.literal_eval(found[1])
        require(steady_rank(problem, names) == len(held), f"the rank is another: {message}")
        lower, upper = ends(sections["reference"]["range"])[:, [*map(names.index, held)]]
        fewer = {"signals": held, "range": {"lower": lower, "upper": upper}}
        return "too many signals are tracked", {"reference": fewer}
    if "Name a signal that a constant input moves" in message:
        names = sections["reference"]["signals"]
        require(not steady_rank(problem, names), f"steady states move them: {message}")
        name = next(it for it in Plant(sections).numbers if steady_rank(problem, [it]))
        plant = Plant(sections)
        middle = plant.origin[plant.numbers[name]]
        other = {"signals": [name], "range": {"lower": middle - 1, "upper": middle + 1}}
        return "no steady state moves the signal", {"reference": other}
    if found := re.search(r"to under (\S+) of (their|its) size", message):
        needed, share = room_needed(problem), 0.999 * float(found[1])
        require(needed > LEAST_CONFIRMED, f"the twin needs only {needed:.0%}: {message}")
        cause = "there is no room" if needed > 1 else "there is no room, or by the twin very little"
        return cause, scaled_errors(problem, share)
    if "Give whole steps, and add the rest" in message:
        period = sections["system"]["sampling_time"]
        whole = np.ceil(np.divide(sections["measurement"]["delay"], period) - 1e-6) * period
        return "a fractional delay is not supported there", {"measurement.delay": whole}
    raise AuditError(f"an unexpected refusal: {message}")


def check_loop(run, loop, name, seed):
    findings = at_corners(run, loop, ROLLOUTS, STEPS, share=0.5, seed=seed)
    require(findings.passed, f"in {name}, {findings}")
    # With set-points any rest can be held, and these leave half of every limit.
    if findings.declined and run.problem.reference is not None:
        require(room_needed(run.problem) > 0.25, f"in {name}, rests are declined: {findings}")
    return findings


def check_c(run, seed):
    """Whether the export grants single precision."""
    check_loop(run, CompiledLoop(run, float32=False), "C", seed)
    try:
        single = CompiledLoop(run, float32=True)
    except lmpc.LmpcError as error:
        require("without --float32" in str(error), f"an unexpected refusal: {error}")
        return False
    check_loop(run, single, "float32 C", seed)
    return True


def outcome(seed, in_c=True):
    """What happened, in a few words. Raises if a result or a remedy is wrong."""
    with tempfile.TemporaryDirectory() as folder:
        run, causes = run_with_remedies(random_problem(seed), folder, remedy, [UNSEEN])
        require(run.summary.certified.all(), "it is not certified")
        check_loop(run, run.loop(), "Python", seed)
        text = "passed" if not in_c or check_c(run, seed) else "passed, but not granted float32"
    return f"{text}, after the remedy for: {'; '.join(dict.fromkeys(causes))}" if causes else text


if __name__ == "__main__":
    sys.exit(main(outcome, *map(int, sys.argv[1:] or [60])))
