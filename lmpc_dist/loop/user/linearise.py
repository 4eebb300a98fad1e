"""system.linearise: the model of the user's simulator at its operating point."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from lmpc_dist import activity, limits, log
from lmpc_dist.errors import InputError, SimulatorError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names
from lmpc_dist.loop.user.derivatives import Expansion, Verdict, expanded
from lmpc_dist.loop.user.plant import LostError, PythonPlant
from lmpc_dist.loop.user.responses import Responses
from lmpc_dist.loop.user.rest import Motion, Typed
from lmpc_dist.loop.user.trial import Trial, typed
from lmpc_dist.plant.modes import reachable, slowest_eigenvalue
from lmpc_dist.plant.scaling import power_of_two
from lmpc_dist.problem.problem import Problem
from lmpc_dist.text import point

_POINT, _START = "system.operating_point", "task.simulator_start"
_REFINED = "Linearised at the rest that your figures round to: "
_NUDGE, _SAME_STEP = 0.01, 0.01  # of the signals' sizes; and of what that nudge does
_INDEPENDENT = 1e-6  # the least singular value of outputs that count as different
_REPEATED = 1e-6  # of a state's size, by which two like steps may differ
_JUMP = 10  # times what an output moves in its second step
_REACHING_STEPS = 200
_MOST_TRIALS = 8  # of an input that would hold an FMU's own start


class _Found(NamedTuple):
    A: Array
    BE: Array  # B and E, side by side
    rest: dict[str, Array]  # the operating point
    C: Array | None = None
    D: Array | None = None


def linearised(problem: Problem) -> Problem:
    """The problem with the matrices of its loaded simulator, if it asks for them."""
    if not problem.system.linearise or problem.task.simulator is None:
        return problem
    problem = _as_typed(problem)  # its simulator may have changed since
    activity.working_on("linearising the simulator")
    trial, d = Trial.of(problem), problem.system.sizes[1]
    found = (_from_steps if trial.n else _from_pulses)(problem, trial)
    if found.C is not None:
        outputs = typed(problem, "output", found.rest["output"])
        _require_typed_outputs(problem, outputs.values)
        found = _with_free_outputs(found, outputs.sizes)
    matrices = found.A, found.BE[:, :d], found.BE[:, d:], found.C, found.D
    settings: dict[str, Any] = {_POINT: found.rest, "system.typed_point": problem.setting(_POINT)}
    for key, matrix in zip("ABECD", matrices, strict=True):
        if matrix is not None:
            settings[f"system.{key}"] = matrix
    return _with_model(problem, settings)


def as_stored(problem: Problem, stored: Problem) -> Problem:
    """The problem with the model that a run began with, to the bit, for resuming that run.

    Its own operating point stays if it is another, so that the two do not pass as the same.
    """
    if not (problem.system.linearise and stored.system.typed_point):
        return problem
    problem = _as_typed(problem)
    ours, theirs = problem.system, stored.system
    if (ours.sizes, ours.outputs) != (theirs.sizes, theirs.outputs):
        return problem
    settings = {key: stored.setting(key) for key in theirs.as_typed}
    if ours.operating_point != theirs.typed_point:
        settings[_POINT] = settings["system.typed_point"] = problem.setting(_POINT)
    return _with_model(problem, settings)


def _as_typed(problem: Problem) -> Problem:
    return problem.replace(problem.system.as_typed) if problem.system.typed_point else problem


def _with_model(problem: Problem, settings: dict[str, Any]) -> Problem:
    """A target at the typed point follows that to the rest."""
    follows = problem.task.target == problem.setting(f"{_POINT}.state")
    return problem.replace(settings | {"task.target": None} if follows else settings)


def _from_steps(problem: Problem, trial: Trial) -> _Found:
    """The slopes of one step, for a plant that can begin at any state."""
    plant, n, end, sizes = trial.plant, trial.n, len(trial.typed.values), trial.sizes
    calm = np.zeros(len(sizes) - end)
    stepper = trial
    if isinstance(plant, PythonPlant):
        stepper = replace(trial, plant=replace(plant, outputs=None))

    def stepped(points: Array, steps: int = 1) -> Array:
        x, u, w = np.split(points, [n, end], axis=1)
        with stepper.begun(x, u) as batch:
            for time in range(steps):
                x = batch.step(None, time, x, u, w)
        return x

    @cache
    def near(*values: float) -> Expansion:
        return expanded(stepped, np.append(values, calm), sizes, trial.moves)

    def motion(values: Array) -> tuple[Array, Array]:
        following, slopes, _ = near(*values)
        return following - values[:n], slopes[:, :end] - np.eye(n, end)

    _require_repeatable(trial, stepped, np.append(trial.typed.values, calm))
    rest = _rest(problem, trial.typed, motion, n)
    _, slopes, verdict = near(*rest)
    A, BE = np.split(slopes, [n], axis=1)
    if not plant.takes_state:
        _warn_of_further_states(stepped, np.append(rest, calm), sizes[:end], n)
    if plant.shows_state:
        trial.report(verdict, np.asarray(slopes.any(axis=0)))
        return _Found(A, BE, {"state": rest[:n], "input": rest[n:]})
    assert isinstance(plant, PythonPlant), "an FMU's own state cannot be set"
    outputs, seen, of_outputs = expanded(
        lambda points: plant.seen(points[:, :n], points[:, n:end], None, 0),
        np.append(rest, calm),
        sizes,
        trial.moves,
    )
    units, D = _reached(A, BE * sizes[n:], sizes[:n]), seen[:, n:end]
    A, BE, C = _minimal(A * units / units[:, None], BE / units[:, None], seen[:, :n] * units)
    both = Verdict(*map(np.vstack, zip(verdict, of_outputs, strict=True)))
    trial.report(both, np.append(np.ones(n, bool), BE.any(axis=0)))
    return _Found(A, BE, {"input": rest[n:], "output": outputs}, C, D if D.any() else None)


def _require_repeatable(trial: Trial, stepped: Callable[..., Array], at: Array) -> None:
    """The first steps, from the typed point: two side by side, and of a function two more."""
    is_function = trial.plant.takes_state
    try:
        ends = np.vstack([stepped(np.array([at, at])) for _ in range(1 + is_function)])
    except SimulatorError as error:
        given = len(at) - len(trial.typed.values)
        for count in range(given + 1, limits.DISTURBANCES + 1) if is_function else ():
            with suppress(SimulatorError):
                stepped(np.pad(at, (0, count - given))[None])
                raise InputError(
                    f"system.disturbance_names: the simulator needs {count} entries of w, and "
                    f"fails with {given}. List {count} names, or as many bounds in disturbance.set."
                ) from error
        raise
    if ((spread := np.ptp(ends, axis=0)) > _REPEATED * trial.sizes[: trial.n]).any():
        raise InputError(
            f"task.simulator: it is random, or keeps something between calls. Like steps end "
            f"{point(spread)} apart. Take all its randomness from w, which disturbance.set bounds."
        )


def _minimal(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The model without the states that nothing moves, or that no output sees."""
    moved = reachable(A, B)
    basis = moved @ reachable((moved.T @ A @ moved).T, (C @ moved).T)
    return basis.T @ A @ basis, basis.T @ B, C @ basis


def _reached(A: Array, pushes: Array, otherwise: Array) -> Array:
    """Units for hidden states: how far these pushes move each, but for any unstable growth."""
    damped, peaks = A / max(abs(slowest_eigenvalue(A)), 1), np.zeros(len(A))
    for _ in range(_REACHING_STEPS):
        peaks, pushes = np.maximum(peaks, np.abs(pushes).max(axis=1)), damped @ pushes
    return power_of_two(np.where(peaks > 0, peaks, otherwise))


def _rest(problem: Problem, given: Typed, motion: Motion, n: int) -> Array:
    """The rest (x, u) that the user typed. If that is none, the error offers the nearest."""

    def setting(values: Array) -> str:
        short = given.shortened(values)
        if problem.system.hides_states:
            return f"{_START} = {short[:n]} and {_POINT} = {{ input = {short[n:]} }}"
        return f"{_POINT} = {{ state = {short[:n]}, input = {short[n:]} }}"

    if (rest := given.meant_rest(motion, len(given.values) - n)) is not None:
        if given.shortened(rest) != given.shortened(given.values):
            log.note(f"{_REFINED}{setting(rest)}")
        return rest
    remedy = "No rest was found from there. Give a point nearer to one, and check the units."
    if (nearest := given.nearest_rest(motion)) is not None:
        remedy = f"The nearest point that is at rest is {setting(nearest)}"
    raise InputError(
        f"{_START if problem.system.hides_states else _POINT}: the simulator is not at rest there. "
        f"With w = 0, one step moves its state by {point(motion(given.values)[0])}. {remedy}"
    )


def _warn_of_further_states(
    stepped: Callable[..., Array], rest: Array, sizes: Array, n: int
) -> None:
    """Warns if two steps of an FMU are not one step, and another from where that ended."""
    points = rest + _NUDGE * np.eye(len(sizes), len(rest)) * sizes[:, None]
    both = stepped(points, 2)
    gaps = np.abs(stepped(np.hstack([stepped(points), points[:, n:]])) - both) / sizes[:n]
    if (gaps.max(axis=1) > _SAME_STEP * (np.abs(both - rest[:n]) / sizes[:n]).max(axis=1)).any():
        log.warn(
            "The FMU has more states than system.state_names, or changes with time, and the linear "
            "model misses that. Name them all, or give system.output_names in place of any states."
        )


def _from_pulses(problem: Problem, trial: Trial) -> _Found:
    """The model of an FMU that can only begin at its own start, which some input must hold."""
    inputs, first = trial.typed, Responses.of(trial, trial.typed.values)
    path = first[0].outputs
    outputs = typed(problem, "output", path[0])
    output_names = problem.system.output_names or names("y", len(path[0]))
    held = _holding(trial, outputs, *first)
    if held is None or not inputs.stands_for(held[0]):
        remedy = f"Give the start values of its rest by name, as in {_START} = {{ level = 2.5 }}"
        jumps = np.abs(path[1] - path[0]) > _JUMP * (np.abs(path[2] - path[1]) + outputs.slack)
        if jumps.any():
            pairs = (f'"{output_names[it]}" = {path[1, it]:.6g}' for it in np.flatnonzero(jumps))
            remedy = (
                f"They jump to {point(path[1])} in the first. If the FMU sets them only as it "
                f"steps, set them as it is initialised too, or give {_START} = "
                f"{{ {', '.join(pairs)} }}"
            )
        if held is not None:
            remedy += (
                f". Or hold that start with {_POINT} = {{ input = {inputs.shortened(held[0])} }}"
            )
        raise InputError(
            f"{_START}: the FMU leaves its start under {'that' if held else 'any'} input. In "
            f"{len(path) - 1} steps its outputs go from {point(path[0])} to {point(path[-1])}. "
            f"{remedy}"
        )
    u, responses, verdict = held
    if responses is not first[0]:
        log.note(f"{_REFINED}{_POINT} = {{ input = {inputs.shortened(u)} }}")
    trial.report(verdict, np.asarray(responses.markov.any(axis=(0, 1))))
    A, BE, C = responses.model(trial.sizes, output_names)
    return _Found(A, BE, {"input": u, "output": responses.outputs[0]}, C)


def _holding(
    trial: Trial, outputs: Typed, responses: Responses, verdict: Verdict
) -> tuple[Array, Responses, Verdict] | None:
    """An input within the limits that holds an FMU's start, by Newton's method, if there is one."""
    inputs, u = trial.typed, trial.typed.values
    slack = outputs.slack + responses.noise
    for _ in range(_MOST_TRIALS):
        drift = (responses.outputs[1:] - responses.outputs[0]) / slack
        if np.abs(drift).max() <= 1:
            return u, responses, verdict
        effects = responses.markov.cumsum(axis=0)[..., : len(u)] * inputs.sizes / slack[:, None]
        change = np.linalg.lstsq(np.vstack(effects), drift.ravel())[0].clip(-1, 1)
        last, u = u, (u - change * inputs.sizes).clip(inputs.lower, inputs.upper)
        if np.array_equal(u, last):
            break
        try:
            responses, verdict = Responses.of(trial, u)
        except LostError:
            raise
        except SimulatorError:  # that input takes it out of its domain
            break
    return None


def _require_typed_outputs(problem: Problem, found: Array) -> None:
    if (given := problem.setting(f"{_POINT}.output")) is None:
        return
    outputs = typed(problem, "output", given)
    if not outputs.stands_for(found):
        raise InputError(
            f"{_POINT}.output: the simulator has other outputs at its rest. Move that rest, or "
            f"give {_POINT}.output = {outputs.shortened(found)}"
        )


def _with_free_outputs(found: _Found, sizes: Array) -> _Found:
    """The model with a further state for each output that only curvature tells from the others.

    Nothing drives it. It gives the true output a place in the state, where its limits are judged.
    """
    assert found.C is not None, "only then are there outputs"
    C = found.C / sizes[:, None]
    missing = null_space((C / np.abs(C).max(axis=0, initial=np.finfo(float).tiny)).T, _INDEPENDENT)
    count = missing.shape[1]
    return found._replace(
        A=np.pad(found.A, (0, count)),
        BE=np.pad(found.BE, ((0, count), (0, 0))),
        C=np.hstack([found.C, missing * sizes[:, None]]),
    )
