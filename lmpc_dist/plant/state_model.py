"""The model on the controller's whole state z, in the user's units. z is, in this order:

1. the plant's own state x, which for a transfer model includes its delays,
2. the inputs that are still on their way,
3. the readings that are still on their way,
4. the last w, if the model knows it to be correlated, and
5. the last input, if a rate is limited or weighed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.plant import sets
from lmpc_dist.plant.delays import Piece, Sampled, Tap, sampled
from lmpc_dist.plant.dynamics import Dynamics
from lmpc_dist.plant.scaling import Layout
from lmpc_dist.plant.transfer import realised
from lmpc_dist.problem.named_signals import NamedSignal, named_signals
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.system import System


@dataclass(frozen=True, kw_only=True)
class StateModel:
    dynamics: Dynamics
    layout: Layout
    outputs: Array  # (outputs, z and u)
    pieces: list[Piece]  # of a step, if the model is continuous
    readings: Array  # (sensors, z): what they would read with no noise
    lags: Indices  # of each sensor: the samples that pass before it reads any of the present state

    @classmethod
    def of(cls, problem: Problem) -> "StateModel":
        system, d = problem.system, problem.system.sizes[1]
        model = _with_input_delays(system) if system.transfer is None else realised(system)
        n, lines = len(system.A or []) or model.size, model.size
        model, readings, lags = _with_sensors(model, problem)
        first_load = model.size
        if problem.load_correlation:
            model = _with_last_load(model, problem)
        first_rate = model.size
        for entry in range(d if problem.has_rates else 0):
            model = model.with_line(np.eye(model.step.shape[1])[model.size + entry], 1)
        dynamics = Dynamics.split(model.step, d)
        A, B, E = dynamics.A, dynamics.B, dynamics.disturbance_matrix
        # While the input is held, every delay line of it fills with that input.
        past_inputs = np.asarray(np.linalg.solve(np.eye(len(A) - n) - A[n:, n:], B[n:]), float)
        past_inputs[lines - n : first_rate - n] = 0
        if system.transfer is None and not problem.has_delays:  # x's own model, to the last bit
            own = Dynamics.of(system)
            A[:n, :n], B[:n], E[:n] = own.A, own.B, own.disturbance_matrix
            dynamics = dynamics if len(A) > n else own
        return cls(
            dynamics=dynamics,
            layout=Layout(
                n,
                past_inputs,
                problem.has_rates,
                system.hides_states,
                range(first_load, first_rate),
            ),
            outputs=model.outputs[:, : model.size + d],
            pieces=model.pieces,
            readings=np.pad(readings, ((0, 0), (0, model.size - first_load))),
            lags=lags,
        )

    def units(self, state: Array, inputs: Array) -> Array:
        """The units of z, from those of x and u. A past value has the unit of what it remembers."""
        sizes = np.abs(np.hstack([self.dynamics.A, self.dynamics.B]))
        units = np.concatenate([state, np.zeros(len(sizes) - len(state)), inputs])
        for entry in range(len(state), len(sizes)):
            units[entry] = (sizes[entry] * units).max() or 1
        return units[: len(sizes)]


def _with_input_delays(system: System) -> Sampled:
    (n, d), q, p = np.array(system.B).shape, system.disturbance_size, system.outputs
    pace = (system.sampling_time or 1) if system.continuous else 1
    A, B = pace * np.array(system.A), pace * np.array(system.B)
    C, D = np.reshape(system.C or [], (p, n)), np.array(system.D or np.zeros((p, d)))
    delays = map(system.exact_steps, system.input_delay or np.zeros(d))
    taps = [Tap(entry, delay, B[:, entry], D[:, entry]) for entry, delay in enumerate(delays)]
    for entry, column in enumerate(np.transpose(system.E or [])):
        taps.append(Tap(d + entry, 0, pace * column, np.zeros(p)))
    model = sampled(A, C, np.eye(d + q), taps, bool(system.continuous))
    if system.E is None:  # then w is added at the sample
        model.step[:n, -n:] = np.eye(n)
    return model


def _with_sensors(model: Sampled, problem: Problem) -> tuple[Sampled, Array, Indices]:
    """The model with a line for each late sensor, the readings as rows on its state, and lags."""
    system, given = problem.system, problem.sensors
    sensors = [] if given is None else named_signals(given.signals, system)
    delays = [*map(system.exact_steps, (given and given.delay) or np.zeros(len(sensors)))]
    readings = []
    for sensor, delay in zip(sensors, delays, strict=True):
        signal, size = _signal_at(model, sensor, -delay % 1), model.size
        if problem.disturbance.learn:  # nothing is known of how a learned W acts within a step
            signal[size + system.sizes[1] :] = 0
        if delay:
            model = model.with_line(signal, math.ceil(delay))
            readings.append(np.eye(model.size)[-1])
        elif signal[size:].any():  # it is read before the input changes, so it shows the last one
            model = model.with_line(np.append(np.zeros(size), signal[size:]), 1)
            readings.append(np.append(signal[:size], 1))
        else:
            readings.append(signal[:size])
    rows = np.reshape(
        [np.pad(row, (0, model.size - len(row))) for row in readings], (-1, model.size)
    )
    return model, rows, np.ceil(delays).astype(np.intp)


def _with_last_load(model: Sampled, problem: Problem) -> Sampled:
    """The model with the last w, in units of its own size. The model's w is then what is new in it.

    The plant meets w = correlation * (the last w) + (the model's w).
    """
    first, count = model.size, problem.system.disturbance_size
    sizes = sets.own_units("disturbance.set", problem.disturbance.extent)
    for entry, size in enumerate(sizes):
        model = model.with_line(np.eye(model.step.shape[1])[entry - count] / size, 1)
    true_loads = np.eye(model.step.shape[1])
    true_loads[-count:, first : first + count] = problem.load_correlation * np.diag(sizes)
    pieces = [piece._replace(rates=piece.rates @ true_loads) for piece in model.pieces]
    return replace(model, step=model.step @ true_loads, pieces=pieces)


def _signal_at(model: Sampled, signal: NamedSignal, time: float) -> Array:
    """A state or an output at a share of the step, as a row on (z, u, w) at its start."""
    if time and not model.pieces:
        raise InputError(
            "measurement.delay: outputs that share an integrator or an unstable pole, but not its "
            "dead time, are modelled only at the samples. Give whole steps, and add the rest to "
            "the delays in system.transfer."
        )
    outputs, states = model.outputs, np.eye(*model.step.shape)
    if time:
        outputs, states = model.outputs_and_states_at(time)
    return np.array((outputs if signal.kind == "output" else states)[signal.entry])
