"""The control loop of roll-outs, with exported C deciding every input."""

import os
import shlex
from dataclasses import dataclass, replace

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.driver import (
    FIRST,
    LATER,
    UNDO,
    Driver,
    find_compiler,
    main_program,
    questions,
)
from lmpc_dist.codegen.exported_code import ExportedCode
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices, Mask
from lmpc_dist.loop.estimation import updated
from lmpc_dist.loop.loop import NO_MEMORY, Decision, Loop, Memory, Status
from lmpc_dist.loop.simulator import Simulator
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.storage import files
from lmpc_dist.text import exactly

# Without contraction, every machine of a cluster rounds alike. CFLAGS come later, and so win.
_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off")
_DIGEST_LENGTH = 8
_BATCH_BYTES = 50_000_000  # of the C's memories in one batch


@dataclass(kw_only=True)
class Stepper(Driver):
    """The program of the user's C, which may have been edited."""

    code: ExportedCode

    @classmethod
    def started(cls, code: ExportedCode, model: AnyModel, max_iterations: int | None) -> "Stepper":
        """The program, built with CC and CFLAGS. `max_iterations` overrides the header's limit."""
        macro, path = f"{code.prefix.upper()}_MAX_ITERATIONS", code.header.with_suffix(".c")
        flags = [] if max_iterations is None else [f"-U{macro}", f"-D{macro}={max_iterations}L"]
        stepper = cls(
            path=path,
            files=code.files,
            command=_command(),
            arguments=[*flags, path.name],
            main=main_program(code.prefix, model),
            code=code,
        )
        fixed = stepper.facts.max_iterations
        if max_iterations not in (None, fixed):
            stepper.close()
            raise InputError(
                f"max_iterations: {code.header} fixes {macro} at {fixed:,}, with no #ifndef around "
                "it. Leave --max-iterations out, and change the number there if need be."
            )
        return stepper

    def error(self, fault: str, remedy: str, said: str = "") -> InputError:
        return InputError(f"code: {fault}, so nothing was stored. {remedy}{said}")

    @property
    def digest(self) -> str:
        """A short name for this C as it is compiled, which any edit or flag changes."""
        built = repr([self.command, self.facts.max_iterations]).encode()
        return files.digest(self.code.statements + built)[:_DIGEST_LENGTH]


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
        belief, known = memory.belief, list[Array]()
        if not isinstance(memory, _Slots):  # a new plant is told its input, and any known state
            memory = _Slots(**vars(memory), slots=np.arange(len(states)))
            known = [model.scaling.last_inputs(states), states]
            if belief is not None:
                known = [belief.inputs, np.where(belief.is_told[:, None], states, np.nan)]
        readings = states[:, : model.scaling.n] if belief is None else belief.readings
        rows = questions(model, memory.slots, readings, memory.set_points, *known)
        answers = self.stepper.ask(FIRST if known else LATER, rows)
        given, statuses, iterations = answers[:, :-2], answers[:, -2], answers[:, -1]
        self._require_usable(given, statuses, readings)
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

    def _require_usable(self, inputs: Array, statuses: Array, readings: Array) -> None:
        is_known = (statuses >= 0) & (statuses < len(Status))
        is_usable = is_known & (np.abs(inputs) < tolerances.LARGEST_ARGUMENT).all(axis=1)
        if is_usable.all():
            return
        row, stepper = is_usable.argmin(), self.stepper
        fault = f"the unknown status {statuses[row]:.0f}"
        if is_known[row]:
            fault = f"the input {exactly(inputs[row])}"
        y = exactly(self.controller.model.user_readings(readings[row]))
        function = f"{stepper.code.prefix}_step of {stepper.path}"
        raise stepper.error(f"{function} returned {fault} at y = {y}", UNDO)


def through(stepper: Stepper, simulator: Simulator) -> Simulator:
    """The simulator with the C as its loop, in batches whose memories stay small."""
    fitting = max(_BATCH_BYTES // stepper.facts.memory_bytes, 1)
    return replace(
        simulator,
        stand_in=ExportedLoop(simulator.controller, stepper),
        plans=None,
        largest_batch=min(simulator.largest_batch, fitting),
    )


def _command() -> list[str]:
    compiler = find_compiler()
    if compiler is None:
        raise InputError(
            "code: no C compiler was found. Install gcc or clang, or name one in CC; or leave "
            "--code out, to validate the controller in Python."
        )
    try:
        flags = shlex.split(os.environ.get("CFLAGS", ""))
    except ValueError as error:
        raise InputError(f"CFLAGS: {str(error).lower()}. Correct it, or unset it.") from None
    return [*compiler, *_FLAGS, *flags]
