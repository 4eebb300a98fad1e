"""A state of the model for a plant that has one of its own, and shows only its outputs.

    shadow = prediction + M (true outputs - predicted outputs),      C M = I

So the shadow's outputs are the true ones, to rounding. Limits, costs, readings and windows are all
rows on the outputs and the inputs, and can be judged on it as on a true state. M is the Kalman gain
of exact sensors, since with just any right inverse of C the rest of the shadow could diverge.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, add_product
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.signals import signals
from lmpc_dist.problem.named_signals import named_signals
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.system import OperatingPoint
from lmpc_dist.text import point

_OWN = "the simulator has a state of its own"
_INDEPENDENT = 1e-7  # the least singular value of outputs that count as different
_NOISE = 1e-6  # a variance that keeps the Riccati equation regular


@dataclass(frozen=True, kw_only=True)
class Shadow:
    """The user's outputs are origin + unit * rows @ (z, the input that has just acted)."""

    model: AnyModel
    rows: Array
    origin: Array
    unit: Array
    gain: Array  # M, for the whole of z
    is_exact: bool  # unless the model ties some outputs to others
    first_state: Array  # this and the next: of the operating point
    first_input: Array

    @classmethod
    def of(cls, problem: Problem, model: AnyModel) -> "Shadow":
        system, scaling, n = problem.system, model.scaling, model.scaling.n
        output = signals(problem)["output"]
        rows = output.matrix.copy()
        if system.input_delay and (system.linearise or not system.hides_states):
            rows[:, n:] = 0  # the simulator gets its inputs already delayed
            rows[:, model.n :] = system.D or 0
        rows *= np.append(scaling.state, scaling.input)
        unit = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny)
        rows /= unit[:, None]
        left, sizes, right = np.linalg.svd(rows[:, :n], full_matrices=False)
        rank = np.count_nonzero(sizes > _INDEPENDENT)
        _require_only_outputs(problem, shows_states=rank == n)
        gain = _exact_gain(model.A[:n, :n], right[:rank]) @ (left[:, :rank] / sizes[:rank]).T
        given = system.operating_point or OperatingPoint()
        return cls(
            model=model,
            rows=rows,
            origin=output.at(scaling.target.state, scaling.target.input),
            unit=unit,
            gain=np.pad(gain, ((0, model.n - n), (0, 0))),
            is_exact=bool(rank == len(rows)),
            first_state=scaling.internal_states(np.array(given.state or np.zeros(n))),
            first_input=scaling.internal_inputs(np.array(given.input)),
        )

    def starts(self, outputs: Array) -> Array:
        """The states of plants that have long had these outputs, under the `first_input`."""
        plant, n, count = self.model.plant, self.model.scaling.n, len(outputs)
        inputs = np.tile(self.first_input, (count, 1))
        held = self.model.scaling.layout.held(self.first_state, self.first_input)
        states = self.matching(np.tile(held, (count, 1)), inputs, outputs)
        for _ in range(self.model.n - n):  # which fills the lines of late readings
            states[:, n:] = plant.advance(states, inputs, np.zeros(self.model.n))[:, n:]
        if not self.model.constraints.hard[0].contains(states, tolerances.VIOLATION).any():
            key, limit = self.model.constraints.broken_by(states[0])
            raise InputError(
                f"task.simulator_start: the simulator begins with the outputs {point(outputs[0])}, "
                f"which break the limit {limit} of {key}. Give its rest at the operating point, in "
                "the model's units."
            )
        return states

    def matching(self, states: Array, inputs: Array, outputs: Array) -> Array:
        """The states near these that give the user's `outputs`."""
        wanted = (outputs - self.origin) / self.unit
        states = add_product(states, self.gain, add_product(wanted, -self.rows, states, inputs))
        if self.is_exact:
            return states
        missed = np.abs(add_product(wanted, -self.rows, states, inputs)).max(axis=0)
        if missed.max() > tolerances.VIOLATION:
            raise InputError(
                f"task.simulator: the model ties output {missed.argmax() + 1} to its other outputs "
                "and inputs, and the simulator does not, so its limits cannot be judged. Give that "
                "output a lag of its own, identify a model of higher order, or leave it out."
            )
        return states


def _exact_gain(A: Array, C: Array) -> Array:
    """A right inverse M of C, whose rows are orthonormal, for which (I - M C) A is stable."""
    try:
        P = solve_discrete_are(A.T, C.T, np.eye(len(A)), _NOISE * np.eye(len(C)))
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            f"system.C: {_OWN}, and the model has a lasting mode that no output shows. Add an "
            "output that does."
        ) from None
    return np.asarray(np.linalg.solve(C @ P @ C.T, C @ P).T)


def _require_only_outputs(problem: Problem, shows_states: bool) -> None:
    """Refuses whatever needs a true state of the model, unless the outputs give all of that."""
    if keys := problem.task.start_keys:
        raise InputError(
            f"task.{keys[0]}: {_OWN}, so it can only begin at its rest. Use a [reference] in place "
            "of starts, or a simulator with the model's states."
        )
    if shows_states or problem.system.hides_states:
        return
    assert problem.constraints.state is not None, "the model has states"
    if not problem.constraints.state.is_everything:
        raise InputError(
            f"constraints.state: {_OWN}, so only its outputs can be judged. Make each limited "
            "state an output, and limit it in constraints.output."
        )
    for key, section in (("measurement", problem.measurement), ("reference", problem.reference)):
        chosen = named_signals(section.signals, problem.system) if section else None
        if chosen is None or any(signal.kind == "state" for signal in chosen):
            raise InputError(
                f"{key}.signals: {_OWN}, and shows only its outputs. Give [{key}] with outputs "
                "for its signals."
            )
