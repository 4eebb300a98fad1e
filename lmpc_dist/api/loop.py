"""The control loop with its memory, in the user's coordinates."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lmpc_dist import tolerances
from lmpc_dist.api.controller import as_rows, finite_rows, for_each
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.loop.loop import NO_MEMORY, Loop, Memory, Status, is_missing
from lmpc_dist.text import exactly


class ControlLoop:
    """One iteration's controller for one plant, or for a batch with a row for each.

    Call `reset` once, and then `step` at every sample. Each thread needs a loop of its own.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop, self._scaling = loop, loop.controller.model.scaling
        self._memory = NO_MEMORY
        self._is_single = True
        # In internal units, with a row for each plant. There are none before `reset`.
        self._states, self._inputs = np.zeros((0, 0)), np.zeros((0, 0))
        self._statuses: Indices | None = None

    @property
    def status(self) -> Any:
        """How the last input came about, as C's number, or one for each plant. None at first."""
        if self._statuses is None:
            return None
        return int(self._statuses[0]) if self._is_single else self._statuses.copy()

    @property
    def estimate(self) -> Array:
        """The state (n,) that the last input was chosen for, or the states (m, n)."""
        self._require_reset()
        return self._as_given(self._scaling.user_states(self._states))

    def reset(
        self, y: ArrayLike, applied: ArrayLike | None = None, state: ArrayLike | None = None
    ) -> None:
        """Begins anew from the measurement y, which is the whole state: (n,) or (m, n).

        `applied` is the input in force now, by default the target's. A known `state` takes y's
        place until a sample is measured. Any stored plan is dropped, and any set-point becomes
        the target's.
        """
        scaling = self._scaling
        measured = (finite_rows if state is None else as_rows)("y", y, scaling.n, "state")
        states = measured.reshape(-1, scaling.n)
        if state is not None:
            states = for_each("state", finite_rows("state", state, scaling.n, "state"), len(states))
        inputs = scaling.target.input if applied is None else applied
        inputs = for_each(
            "applied", finite_rows("applied", inputs, len(scaling.input), "input"), len(states)
        )
        self._states = scaling.internal_states(states, inputs)
        self._inputs = scaling.internal_inputs(inputs)
        self._is_single, self._statuses = measured.ndim < 2, None
        self._memory = self._loop.begin(len(states))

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
        self._require_reset()
        loop, scaling, count = self._loop, self._scaling, len(self._states)
        measured = as_rows("y", y, scaling.n, "state").reshape(-1, scaling.n)
        if len(measured) != count:
            raise InputError(
                f"y: the loop was reset for {count} plant(s), but found {len(measured)}. Call "
                "reset to change their number."
            )
        memory = self._memory if reference is None else self._aimed_at(reference)
        inputs, unknown = self._inputs, np.zeros(count, dtype=bool)
        if applied is not None:
            given = for_each(
                "applied", as_rows("applied", applied, inputs.shape[1], "input"), count
            )
            unknown = is_missing(given)
            inputs = np.where(unknown[:, None], inputs, scaling.internal_inputs(given))
        is_first = self._statuses is None
        predicted = self._states if is_first else loop.predict(self._states, inputs)
        measured = scaling.internal_states(measured)[:, : scaling.n]
        states, missed = loop.estimate(measured, inputs, predicted)
        decision = loop.step(states, memory)
        self._states, self._inputs, self._memory = states, decision.inputs, decision.memory
        self._statuses = np.where(missed | unknown, Status.INVALID, decision.statuses)
        return self._as_given(scaling.user_inputs(decision.inputs))

    def _as_given(self, rows: Array) -> Array:
        return np.ascontiguousarray(rows[0] if self._is_single else rows)

    def _require_reset(self) -> None:
        if not self._states.shape[1]:
            raise InputError("The loop has not begun. Call reset(y) with the first measurement.")

    def _aimed_at(self, reference: ArrayLike) -> Memory:
        set_points, count = self._loop.controller.model.set_points, len(self._states)
        if set_points is None:
            self._require_target(reference)
            return self._memory
        names = set_points.signals.names
        try:
            given = as_rows("reference", _as_column(reference, names, count), len(names), "plant")
            given = for_each("reference", given, count)
        except InputError as error:
            raise InputError(
                f"{error} A plant takes a set-point for each of {', '.join(map(repr, names))}."
            ) from None
        return self._loop.aim(self._memory, np.arange(count), set_points.signals.internal(given))

    def _require_target(self, reference: ArrayLike) -> None:
        """Refuses any set-point but the target. NaN keeps the last, which is the target too."""
        scaling = self._scaling
        given = as_rows("reference", reference, scaling.n, "set-point")
        if (np.abs(scaling.internal_states(np.atleast_1d(given))) > tolerances.VIOLATION).any():
            raise InputError(
                f"reference: this controller has one set-point, its target "
                f"{exactly(scaling.target.state)}. Leave reference out, or learn a controller with "
                "a [reference]."
            )


def _as_column(reference: Any, names: list[str], count: int) -> Any:
    """The set-points, where a flat list holds one for each plant of a single signal."""
    with suppress(TypeError, ValueError):  # which `as_rows` then explains
        if len(names) == 1 and np.shape(reference) == (count,):
            return np.asarray(reference, dtype=float)[:, None]
    return reference
