"""The control loop of roll-outs, with exported C deciding every input."""

from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.stepper import UNDO, Stepper
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.loop.estimation import Belief, updated
from lmpc_dist.loop.loop import NO_MEMORY, Decision, Loop, Memory, Status
from lmpc_dist.loop.simulator import Simulator
from lmpc_dist.text import exactly

_BATCH_BYTES = 50_000_000  # of the C's memories in one batch


@dataclass(frozen=True, kw_only=True)
class _Slots(Memory):
    """The set-points, and where the program keeps each plant's own memory."""

    slots: Indices

    def take(self, plants: Indices | slice) -> "_Slots":
        return _Slots(**vars(super().take(plants)), slots=self.slots[plants])


@dataclass(frozen=True)
class ExportedLoop(Loop):
    """`lmpc_init` and `lmpc_step` in place of the loop's steps, for one batch at a time.

    The C gets only what it would on a machine. Its input is applied as it is, never clipped.
    """

    stepper: Stepper

    def estimate(
        self, memory: Memory, readings: Array, applied: Array | None = None
    ) -> tuple[Array, Memory]:
        """Python's estimate, by which the C's inputs are judged. The C makes its own."""
        assert memory.belief is not None, "`switch_on` comes first"
        belief = updated(self.controller.model, memory.belief, readings, applied)
        return belief.states, replace(memory, belief=belief)

    def step(
        self, states: Array, memory: Memory = NO_MEMORY, in_goal: Mask | None = None
    ) -> Decision:
        model = self.controller.model
        are_new = not isinstance(memory, _Slots)
        if not isinstance(memory, _Slots):
            memory = _Slots(**vars(memory), slots=np.arange(len(states)))
        belief = memory.belief
        y = model.user_readings(states[:, : model.scaling.n] if belief is None else belief.readings)
        answers = np.zeros((0, model.d + 2))
        if len(states):
            parts = [memory.slots, *y.T]
            if model.set_points is not None and memory.set_points is not None:
                parts += [*model.set_points.signals.user(memory.set_points).T]
            if are_new:
                parts += [*self._beginnings(states, belief).T]
            answers = self.stepper.step(np.array(parts, float).T, are_new, model.d)
        given, statuses, iterations = answers[:, :-2], answers[:, -2], answers[:, -1]
        self._require_usable(given, statuses, y)
        inputs = model.scaling.internal_inputs(given)
        return Decision(
            inputs=inputs,
            unclipped=inputs,
            breaks_limit=self._clip(states, inputs)[1],
            infeasible=statuses == Status.INFEASIBLE,
            unsolved=(statuses == Status.UNSOLVED) | (statuses == Status.INVALID),
            following=statuses == Status.FOLLOWING,
            correction_costs=None,
            worst_iterations=int(iterations.max(initial=0)),
            memory=replace(memory, belief=belief and belief.after(inputs)),
        )

    def _beginnings(self, states: Array, belief: Belief | None) -> Array:
        """Each new plant's input in force, and its state if that is told. Else the state is NaN."""
        scaling = self.controller.model.scaling
        inputs = scaling.last_inputs(states) if belief is None else belief.inputs
        if belief is not None:
            states = np.where(belief.is_told[:, None], states, np.nan)
        return np.hstack([scaling.user_inputs(inputs), scaling.user_states(states)])

    def _require_usable(self, inputs: Array, statuses: Array, y: Array) -> None:
        is_known = (statuses >= 0) & (statuses < len(Status))
        is_usable = is_known & (np.abs(inputs) < tolerances.LARGEST_ARGUMENT).all(axis=1)
        if is_usable.all():
            return
        row, code = is_usable.argmin(), self.stepper.code
        fault = f"the unknown status {statuses[row]:.0f}"
        if is_known[row]:
            fault = f"the input {exactly(inputs[row])}"
        raise InputError(
            f"code: {code.prefix}_step of {code.header.with_suffix('.c')} returned {fault} at y = "
            f"{exactly(y[row])}, so nothing was stored. {UNDO}"
        )


def through(stepper: Stepper, simulator: Simulator) -> Simulator:
    """The simulator with the C as its loop, in batches whose memories stay small."""
    fitting = max(_BATCH_BYTES // stepper.facts.memory_bytes, 1)
    return replace(
        simulator,
        stand_in=ExportedLoop(simulator.controller, stepper),
        plans=None,
        largest_batch=min(simulator.largest_batch, fitting),
    )
