"""system.linearise: the model of the user's simulator at its operating point.

It is taken with w = 0, and with any parameters at the centre of their set.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from lmpc_dist import activity, log
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.loop.user.derivatives import value_and_slopes
from lmpc_dist.loop.user.fmu_plant import user_plant
from lmpc_dist.loop.user.plant import PythonPlant, UserPlant
from lmpc_dist.loop.user.responses import Responses
from lmpc_dist.loop.user.rest import Motion, Typed
from lmpc_dist.plant import sets
from lmpc_dist.plant.scaling import power_of_two
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.system import OperatingPoint
from lmpc_dist.text import point

_POINT, _START = "system.operating_point", "task.simulator_start"
_NUDGE, _SAME_STEP = 0.01, 0.01  # of the signals' sizes; and of what that nudge does
_INDEPENDENT = 1e-6  # the least singular value of outputs that count as different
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
    if problem.system.typed_point is not None:  # its simulator may have changed since
        problem = problem.replace(problem.system.as_typed)
    activity.working_on("linearising the simulator")
    plant, d = user_plant(problem), problem.system.sizes[1]
    can_be_set = plant.shows_state or isinstance(plant, PythonPlant)
    found = (_from_steps if can_be_set else _from_pulses)(problem, plant)
    if found.C is not None:
        _require_typed_outputs(problem, found.rest)
        found = _with_free_outputs(found, _typed(problem, "output", found.rest["output"]).sizes)
    matrices = {
        "A": found.A,
        "B": found.BE[:, :d],
        "E": found.BE[:, d:],
        "C": found.C,
        "D": found.D,
    }
    settings: dict[str, Any] = {
        f"system.{key}": it for key, it in matrices.items() if it is not None
    }
    settings |= {_POINT: found.rest, "system.typed_point": problem.setting(_POINT)}
    if problem.task.target == problem.setting(f"{_POINT}.state"):
        settings["task.target"] = None  # which then is the rest itself
    return problem.replace(settings)


def as_stored(problem: Problem, stored: Problem) -> Problem:
    """The problem with the model that a run began with, to the bit, for resuming that run.

    Its own operating point stays if it is another, so that the two do not pass as the same.
    """
    if not (problem.system.linearise and stored.system.typed_point):
        return problem
    if problem.system.typed_point is not None:
        problem = problem.replace(problem.system.as_typed)
    ours, theirs = problem.system, stored.system
    if (ours.sizes, ours.outputs) != (theirs.sizes, theirs.outputs):
        return problem
    settings = {key: stored.setting(key) for key in theirs.as_typed}
    if ours.operating_point != theirs.typed_point:
        settings[_POINT] = settings["system.typed_point"] = problem.setting(_POINT)
    if problem.task.target == problem.setting(f"{_POINT}.state"):
        settings["task.target"] = None
    return problem.replace(settings)


def _from_steps(problem: Problem, plant: UserPlant) -> _Found:
    """The derivatives of one step, for a plant that can begin at any state."""
    given, p, load_sizes = _given(problem), _parameters(problem), _load_sizes(problem)
    parts = _typed(problem, "state", given.state or problem.task.simulator_start), _inputs(problem)
    typed = Typed(*map(np.concatenate, zip(*(vars(it).values() for it in parts), strict=True)))
    n, d = (len(it.values) for it in parts)
    stepper = replace(plant, outputs=None) if isinstance(plant, PythonPlant) else plant

    def stepped(points: Array, steps: int = 1) -> Array:
        x, u, w = np.split(points, [n, n + d], axis=1)
        with stepper.begun(x, u, None if p is None else np.tile(p, (len(x), 1)), None) as batch:
            for time in range(steps):
                x = batch.step(None, time, x, u, w)
        return x

    @cache
    def expanded(*values: float) -> tuple[Array, Array]:
        """The next state, and its slopes in (x, u, w)."""
        at, sizes = np.append(values, 0 * load_sizes), np.append(typed.sizes, load_sizes)
        return value_and_slopes(stepped, at, sizes)

    def motion(values: Array) -> tuple[Array, Array]:
        following, slopes = expanded(*values)
        return following - values[:n], slopes[:, : n + d] - np.eye(n, n + d)

    rest = _rest(problem, typed, motion, n)
    A, BE = np.split(expanded(*rest)[1], [n], axis=1)
    if not plant.takes_state:
        _warn_of_further_states(stepped, np.append(rest, 0 * load_sizes), typed.sizes, n)
    if plant.shows_state:
        return _Found(A, BE, {"state": rest[:n], "input": rest[n:]})
    assert isinstance(plant, PythonPlant), "an FMU's own state cannot be set"
    outputs, slopes = value_and_slopes(
        lambda points: plant.seen(points[:, :n], points[:, n:], None, 0), rest, typed.sizes
    )
    D = slopes[:, n:] if slopes[:, n:].any() else None
    units = _reached(A, BE * np.append(typed.sizes[n:], load_sizes), typed.sizes[:n])
    A, BE, C = A * units / units[:, None], BE / units[:, None], slopes[:, :n] * units
    return _Found(A, BE, {"input": rest[n:], "output": outputs}, C, D)


def _reached(A: Array, pushes: Array, otherwise: Array) -> Array:
    """Units for hidden states: how far these pushes move each, but for any unstable growth."""
    damped, peaks = A / max(np.abs(np.linalg.eigvals(A)).max(), 1), np.zeros(len(A))
    for _ in range(_REACHING_STEPS):
        peaks, pushes = np.maximum(peaks, np.abs(pushes).max(axis=1)), damped @ pushes
    return power_of_two(np.where(peaks > 0, peaks, otherwise))


def _rest(problem: Problem, typed: Typed, motion: Motion, n: int) -> Array:
    """The rest (x, u) that the user typed. If that is none, the error offers the nearest."""

    def setting(values: Array) -> str:
        short = typed.shortened(values)
        if problem.system.hides_states:
            return f"{_START} = {short[:n]} and {_POINT} = {{ input = {short[n:]} }}"
        return f"{_POINT} = {{ state = {short[:n]}, input = {short[n:]} }}"

    if (rest := typed.meant_rest(motion, len(typed.values) - n)) is not None:
        if typed.shortened(rest) != typed.shortened(typed.values):
            log.note(f"Linearised at the rest that your figures round to: {setting(rest)}")
        return rest
    remedy = "No rest was found from there. Give a point nearer to one, and check the units."
    if (nearest := typed.nearest_rest(motion)) is not None:
        remedy = f"The nearest point that is at rest is {setting(nearest)}"
    raise InputError(
        f"{_START if problem.system.hides_states else _POINT}: the simulator is not at rest there. "
        f"With w = 0, one step moves its state by {point(motion(typed.values)[0])}. {remedy}"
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


def _from_pulses(problem: Problem, plant: UserPlant) -> _Found:
    """The model of an FMU that can only begin at its own start, which some input must hold."""
    inputs, p = _inputs(problem), _parameters(problem)
    sizes, u, d = np.append(inputs.sizes, _load_sizes(problem)), inputs.values, len(inputs.values)
    with plant.begun(None, u[None], None if p is None else p[None], None) as batch:
        outputs = _typed(problem, "output", batch.first[0])
    first = responses = Responses.of(plant, u, p, sizes, outputs.sizes)
    for _ in range(_MOST_TRIALS):
        drift = (responses.outputs[1:] - responses.outputs[0]) / outputs.slack
        if np.abs(drift).max() <= 1:
            break
        effects = responses.markov.cumsum(axis=0)[..., :d] * sizes[:d] / outputs.slack[:, None]
        change = np.linalg.lstsq(np.vstack(effects), drift.ravel())[0].clip(-1, 1)
        u = u - change * sizes[:d]
        responses = Responses.of(plant, u, p, sizes, outputs.sizes)
    else:
        raise InputError(
            f"{_START}: the FMU does not start at rest, and no input holds it there. In "
            f"{len(first.markov)} steps its outputs go from {point(first.outputs[0])} to "
            f"{point(first.outputs[-1])}. Give the start values of its rest by name, as in "
            f"{_START} = {{ level = 2.5 }}, or export it at rest."
        )
    setting = f"{_POINT} = {{ input = {inputs.shortened(u)} }}"
    if not inputs.stands_for(u):
        raise InputError(
            f"{_POINT}: under that input the FMU leaves its start, at the outputs "
            f"{point(outputs.values)}. Give it another in {_START}, or hold this one with {setting}"
        )
    if responses is not first:
        log.note(f"Linearised at the rest that your figures round to: {setting}")
    A, BE, C = responses.model(sizes)
    return _Found(A, BE, {"input": u, "output": responses.outputs[0]}, C)


def _require_typed_outputs(problem: Problem, rest: dict[str, Array]) -> None:
    if (given := _given(problem).output) is None:
        return
    outputs = _typed(problem, "output", given)
    if not outputs.stands_for(rest["output"]):
        raise InputError(
            f"{_POINT}.output: the simulator has other outputs at its rest. Move that rest, or "
            f"give {_POINT}.output = {outputs.shortened(rest['output'])}"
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


def _given(problem: Problem) -> OperatingPoint:
    assert problem.system.operating_point is not None, "`System.resolved` fills it in"
    return problem.system.operating_point


def _typed(problem: Problem, kind: str, values: Any) -> Typed:
    values, limits = np.array(values, float), getattr(problem.constraints, kind)
    if limits is None:
        return Typed(values, values - np.inf, values + np.inf)
    return Typed(values, *sets.bounds(f"constraints.{kind}", limits))


def _inputs(problem: Problem) -> Typed:
    return _typed(problem, "input", _given(problem).input)


def _load_sizes(problem: Problem) -> Array:
    return sets.own_units("disturbance.set", problem.disturbance.extent)


def _parameters(problem: Problem) -> Array | None:
    key, given = "task.parameters", problem.task.parameters
    if given is None:
        return None
    units = sets.own_units(key, given)
    return np.asarray(sets.drawable(key, given, units).centre * units)
