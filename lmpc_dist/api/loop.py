"""The control loop with its memory, in the user's coordinates."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lmpc_dist import tolerances
from lmpc_dist.api.controller import checked_rows
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.loop.estimation import Belief, is_missing
from lmpc_dist.loop.loop import NO_MEMORY, Loop, Memory, Status
from lmpc_dist.problem.system import NO_STATES
from lmpc_dist.text import exactly


class ControlLoop:
    """One iteration's controller for one plant, or for a batch with a row for each.

    Call `reset` once, and then `step` at every sample. Each thread needs a loop of its own.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop, self._model = loop, loop.controller.model
        self._scaling, self._memory = self._model.scaling, NO_MEMORY
        self._is_single = True
        self._statuses: Indices | None = None

    @property
    def status(self) -> Any:
        """How the last input came about, as C's number, or one for each plant. None at first."""
        if self._statuses is None:
            return None
        return int(self._statuses[0]) if self._is_single else self._statuses.copy()

    @property
    def unexplained(self) -> Any:
        """Whether the last readings were beyond what W and the noise can cause, for each plant.

        The guarantee's premises then do not hold, whatever the status. It needs sensors. Under
        sampled margins it says that the readings were further off than those allow for.
        """
        found = self._belief.is_unexplained
        return bool(found[0]) if self._is_single else found.copy()

    @property
    def estimate(self) -> Array:
        """The state (n,) that the last input was chosen for, or the states (m, n).

        For a transfer model it is the outputs that the controller believes in.
        """
        belief, outputs = self._belief, self._model.outputs
        if outputs is not None and self._scaling.layout.hides_states:
            return self._as_given(outputs.at(belief.states, belief.inputs))
        return self._as_given(self._scaling.user_states(belief.states))

    def reset(
        self, y: ArrayLike, applied: ArrayLike | None = None, state: ArrayLike | None = None
    ) -> None:
        """Begins anew from the measurement y: (p,), or (m, p) for m plants.

        `applied` is the input in force now, by default the target's. Behind sensors the plant is
        taken to be at rest under it, unless its `state` is known. Any stored plan is dropped, and
        any set-point becomes the target's.
        """
        scaling, loop = self._scaling, self._loop
        measured = self._measured(y, finite=state is None)
        readings = self._model.internal_readings(np.atleast_2d(measured))
        count, states = len(readings), np.full((len(readings), scaling.n), np.nan)
        if state is not None:
            if scaling.layout.hides_states:
                raise InputError(f"state: {NO_STATES}. Leave it out, and switch on at rest.")
            known = checked_rows("state", state, scaling.n, "state", count)
            states, readings = scaling.internal_states(known)[:, : scaling.n], readings * np.nan
        inputs = scaling.target.input if applied is None else applied
        inputs = checked_rows("applied", inputs, self._model.d, "input", count)
        memory = loop.switch_on(loop.begin(count), scaling.internal_inputs(inputs), states)
        self._memory = loop.estimate(memory, readings)[1]
        self._is_single, self._statuses = measured.ndim < 2, None

    def step(
        self, y: ArrayLike, reference: ArrayLike | None = None, applied: ArrayLike | None = None
    ) -> Array:
        """The input (d,) or (m, d) for this sample. The first call takes the same y as `reset`.

        `reference` has a set-point for each tracked signal, for all the plants or for each. An
        entry that is NaN keeps the last, and so does None.
        `applied` is the input that really acted since the last call, by default the one returned.
        No state or missed sample raises an error: the input keeps its limits, and `status` says
        whether it is safe.
        """
        loop, scaling, own = self._loop, self._scaling, self._belief.inputs
        readings = self._model.internal_readings(np.atleast_2d(self._measured(y, finite=False)))
        if len(readings) != len(own):
            raise InputError(
                f"y: the loop was reset for {len(own)} plant(s), but found {len(readings)}. Call "
                "reset to change their number."
            )
        memory = self._memory if reference is None else self._aimed_at(reference)
        inputs, is_invalid = None, is_missing(readings)
        if applied is not None:
            given = checked_rows("applied", applied, own.shape[1], "input", len(own), finite=False)
            unknown = is_missing(given)
            inputs = np.where(unknown[:, None], own, scaling.internal_inputs(given))
            is_invalid |= unknown
        decision = loop.step(*loop.estimate(memory, readings, inputs))
        self._memory = decision.memory
        self._statuses = np.where(is_invalid, Status.INVALID, decision.statuses)
        return self._as_given(scaling.user_inputs(decision.inputs))

    def _measured(self, y: ArrayLike, finite: bool) -> Array:
        model, noun = self._model, "state"
        if model.estimator is not None:
            noun = f"measurement of {', '.join(map(repr, model.estimator.sensors.names))},"
        return checked_rows("y", y, len(model.reading_scale[0]), noun, finite=finite)

    @property
    def _belief(self) -> Belief:
        if self._memory.belief is None:
            raise InputError("The loop has not begun. Call reset(y) with the first measurement.")
        return self._memory.belief

    def _as_given(self, rows: Array) -> Array:
        return np.ascontiguousarray(rows[0] if self._is_single else rows)

    def _aimed_at(self, reference: ArrayLike) -> Memory:
        set_points, count = self._model.set_points, len(self._belief.inputs)
        if set_points is None:
            self._require_target(reference)
            return self._memory
        names = set_points.signals.names
        with suppress(TypeError, ValueError):  # which `checked_rows` then explains
            if len(names) == 1 and np.shape(reference) == (count,):  # one for each plant
                reference = np.reshape(reference, (count, 1))
        try:
            given = checked_rows("reference", reference, len(names), "plant", count, finite=False)
        except InputError as error:
            raise InputError(
                f"{error} A plant takes a set-point for each of {', '.join(map(repr, names))}."
            ) from None
        return self._loop.aim(self._memory, np.arange(count), set_points.signals.internal(given))

    def _require_target(self, reference: ArrayLike) -> None:
        """Refuses any set-point but the target. NaN keeps the last, which is the target too."""
        scaling = self._scaling
        given = checked_rows("reference", reference, scaling.n, "set-point", finite=False)
        if (np.abs(scaling.internal_states(np.atleast_1d(given))) > tolerances.VIOLATION).any():
            raise InputError(
                f"reference: this controller has one set-point, its target "
                f"{exactly(scaling.target.state)}. Leave reference out, or learn a controller with "
                "a [reference]."
            )
