"""The control loop of roll-outs, with exported C deciding every input."""

from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.stepper import UNDO, Stepper
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.loop.loop import NO_MEMORY, Decision, Loop, Memory, Status
from lmpc_dist.loop.simulator import Simulator
from lmpc_dist.text import exactly

_BATCH_BYTES = 50_000_000  # of the C's memories in one batch


@dataclass(frozen=True, kw_only=True)
class _Slots(Memory):
    """The set-points, and where the program keeps each plant's own memory."""

    slots: Indices

    def take(self, plants: Indices | slice) -> "_Slots":
        kept = super().take(plants)
        return _Slots(set_points=kept.set_points, held=kept.held, slots=self.slots[plants])


@dataclass(frozen=True)
class ExportedLoop(Loop):
    """`lmpc_init` and `lmpc_step` in place of the loop's steps, for one batch at a time.

    The C gets only what it would on a machine. Its input is applied as it is, never clipped.
    """

    stepper: Stepper

    def step(
        self, states: Array, memory: Memory = NO_MEMORY, in_goal: Mask | None = None
    ) -> Decision:
        model = self.controller.model
        are_new = not isinstance(memory, _Slots)
        if not isinstance(memory, _Slots):
            slots = np.arange(len(states))
            memory = _Slots(set_points=memory.set_points, held=memory.held, slots=slots)
        answers = np.zeros((0, model.d + 2))
        if len(states):
            answers = self.stepper.step(self._questions(states, memory), are_new, model.d)
        given, statuses, iterations = answers[:, :-2], answers[:, -2], answers[:, -1]
        self._require_usable(given, statuses, states)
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
            memory=memory,
        )

    def _questions(self, states: Array, memory: _Slots) -> Array:
        """A row for each plant, in the user's coordinates."""
        model, scaling = self.controller.model, self.controller.model.scaling
        # Where rates matter, the state ends in the input in force.
        parts = [memory.slots, *(scaling.origin + scaling.state * np.asfortranarray(states)).T]
        if model.set_points is not None and memory.set_points is not None:
            parts += [*model.set_points.signals.user(memory.set_points).T]
        return np.array(parts, float).T

    def _require_usable(self, inputs: Array, statuses: Array, states: Array) -> None:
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
            f"{exactly(self.controller.model.scaling.user_states(states[row]))}, so nothing was "
            f"stored. {UNDO}"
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
