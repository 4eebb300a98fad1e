"""What a claim assumes of the plant, its sensors and its start, and what the loop does."""

from pathlib import PurePath

import numpy as np

from lmpc_dist.claim import words
from lmpc_dist.claim.signals import channels
from lmpc_dist.claim.words import Statement, listed, named_set, named_times, quoted
from lmpc_dist.loop.planner import SHORTEST_LIFE
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.evidence import simulator_label
from lmpc_dist.text import percent

_THINNED_ROWS = (
    "The QP has thinned rows, pulled in by up to 0.5% of each limit, so a first plan needs that "
    "much room. Linear programs prove that they imply all the others."
)
_FOLLOWING = (
    "The loop stores its plan, and follows it where a solve does not finish. That is the status "
    "FOLLOWING, which is as safe as OPTIMAL."
)
_DROPPED = (
    "The plan is dropped if the state strays from it by more than W explains, as it may under "
    "another input than the one returned."
)
_DROPPED_WITH_SENSORS = (
    "The plan is dropped if a reading is further from its prediction than W and the sensors' "
    "errors explain, or if another input was applied than the one returned."
)
_TAKES_EVERY_PLAN = (
    "The loop takes each new plan, and follows its stored one where the QP gives none. That is the "
    "status FOLLOWING, which is as safe as OPTIMAL while no margin is passed. The plan is dropped "
    "if a reading is too far from its prediction for the margins, as it may be under another input "
    "than the one returned."
)
_EXPIRES = (
    "It is also dropped once the QP has been infeasible for three time constants of u = K x, and "
    f"at least {SHORTEST_LIFE} steps, since an error in the model could keep it so for ever. The "
    "status is then INFEASIBLE, and the input a best effort, until the QP has a plan again."
)


def plant(problem: Problem, is_learned: bool) -> Statement:
    """`is_learned` says that a simulator or logs have given the W or the margins."""
    gist, delay = f"{_plant_and_disturbance(problem, is_learned)}.", problem.system.input_delay
    if problem.measurement is None and not (problem.has_delays or problem.samples_margins):
        return Statement(f"{gist} The state is measured exactly, without delay.")
    if problem.measurement is None:
        gist += " The state is measured exactly."
    late = "" if delay is None else f", and acts exactly {named_times(delay, problem)} later"
    return Statement(gist, f"Each input is applied as it is returned{late}.", _logs(problem))


def _plant_and_disturbance(problem: Problem, is_learned: bool) -> str:
    given, simulator = problem.setting("disturbance"), simulator_label(problem)
    model = (
        "The linear model" if problem.system.transfer is None else "The transfer functions as given"
    )
    if problem.system.linearise:
        model = f"The model linearised from {simulator}"
    if not problem.samples_margins:
        bounds = "residuals in the learned W" if is_learned else f"w in {named_set(given['set'])}"
        return f"{model}, with {bounds}"
    drawn, fitted = words.named_draws(given, problem), _fitted(problem)
    if simulator is not None:
        parameters = problem.setting("task.parameters")
        varied = f" for parameters in {named_set(parameters)}" if parameters else ""
        return f"That of {words.named_plant(simulator, problem)}{varied}, with {drawn}{fitted}"
    if is_learned or fitted:
        return f"The one that the logs came from, under disturbances like theirs{fitted}"
    return f"{model}, with {drawn}"


def _fitted(problem: Problem) -> str:
    if (identified := problem.system.identified) is None:
        return ""
    outputs = (it.name for it in channels(problem).values() if it.signal.name == "output")
    pairs = zip(identified.fit, outputs, strict=True)
    fits = ", ".join(f"{percent(fit / 100)} for '{name}'" for fit, name in pairs)
    return f". Its model is identified, with a held-back fit of {fits}"


def _logs(problem: Problem) -> str | None:
    if (identified := problem.system.identified) is None:
        return None
    return f"The model was fitted to {quoted(PurePath(log).name for log in identified.logs)}."


def sensors(problem: Problem) -> Statement | None:
    if (given := problem.measurement) is None:
        return None
    faults = [_noise(problem)]
    if given.resolution is not None:
        faults.append(f"rounded to steps of {listed(given.resolution)}")
    if given.delay is not None:
        faults.append(f"exactly {named_times(given.delay, problem)} late")
    beyond = (
        "under noise or disturbances that are distributed otherwise"
        if problem.samples_margins
        else "after more noise or disturbance than this"
    )
    signals = quoted(problem.setting("measurement.signals"))
    return Statement(
        f"A reading of {signals} at every sample, {', '.join(faults)}.",
        f"Nothing is claimed after a missed sample, or {beyond}. The estimate may then be further "
        "off than the margins allow, whatever the status says.",
    )


def _noise(problem: Problem) -> str:
    if not words.has_noise(problem):
        return "with no noise"
    if (std := problem.setting("measurement.std")) is not None:
        return f"with normal noise of std {listed(std)}"
    place = "in"
    if problem.samples_margins:
        is_at_corners = problem.disturbance.distribution == "vertices"
        place = "at the corners of" if is_at_corners else "drawn uniformly from"
    return f"with noise {place} {named_set(problem.setting('measurement.noise'))}"


def starts(problem: Problem) -> Statement:
    if not problem.needs_memory:
        return Statement("From every state at which the controller has a solution.")
    held = ", after the input in force has been held for as long as its delay"
    held *= problem.system.input_delay is not None
    if problem.measurement is None:
        return Statement(f"From every state at which the first step finds a plan{held}.")
    rest = f"The plant must be at rest, under the input in force and {_resting_load(problem)}"
    if not problem.system.hides_states:
        rest += f", or the loop must be told its exact state{held}"
    elif problem.system.outputs > 1:  # outputs that share an integrator could rest elsewhere
        rest += ", at outputs that inputs could have led to from the operating point"
    origin = "rest" if problem.system.hides_states else "rest or a known state"
    return Statement(f"From {origin}, if the first step finds a plan.", f"{rest}.")


def _resting_load(problem: Problem) -> str:
    if not problem.samples_margins:
        return "a steady w"
    given = problem.disturbance
    return "w at the centre of its set" if given.set is not None else f"w = {listed(given.mean)}"


def set_points(problem: Problem, model: AnyModel) -> str | None:
    if model.set_points is None:
        return None
    return (
        f"Any set-point of {words.named_signals(problem)}, changed at any time. It enters only the "
        "cost, so it never takes a safe plan away. One that is out of reach gives way to the "
        "nearest safe rest. Nothing is claimed of how soon or how closely it is held."
    )


def offset(problem: Problem, model: AnyModel, is_estimate: bool) -> str | None:
    if model.set_points is None:
        return None
    signals = model.set_points.signals
    if signals.from_readings is None:
        return "None is removed, so a steady load or a wrong gain leaves one."
    is_removed = signals.from_readings.any(axis=1)
    removed, left = (np.array(signals.names)[it].tolist() for it in (is_removed, ~is_removed))
    text = (
        f"The loop shifts the set-point of {quoted(removed)} by the offset that the readings show, "
        "which is as safe as any other set-point. That no offset is left is not proven. It needs "
        "a steady load, a set-point that the model can reach even after that shift, and a loop "
        "that the model's error leaves stable."
    )
    if is_estimate:
        text += " Before the shift, a set-point is clipped to its signal's safe range."
    if (given := problem.measurement) is not None:
        text += " A sensor's own steady error stays"
        text += (
            "." if given.resolution is None else ", which for a quantiser is up to half its step."
        )
    return f"{text} No sensor shows {quoted(left)}, so an offset there stays." if left else text


def plan(problem: Problem, is_estimate: bool) -> str | None:
    if not problem.needs_memory:
        return None
    text = f"{_FOLLOWING} {_DROPPED if problem.measurement is None else _DROPPED_WITH_SENSORS}"
    text = _TAKES_EVERY_PLAN if problem.samples_margins else text
    text += f" {_EXPIRES}" * is_estimate
    return f"{_THINNED_ROWS} {text}" if problem.is_compact else text
