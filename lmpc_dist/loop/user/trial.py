"""How a simulator is tried while it is linearised, and what its user is told of the outcome.

It runs with w near 0, and with any parameters at the centre of their set.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmpc_dist import log
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.geometry.tables import names
from lmpc_dist.loop.user.derivatives import Verdict
from lmpc_dist.loop.user.fmu_plant import user_plant
from lmpc_dist.loop.user.plant import Batch, UserPlant
from lmpc_dist.loop.user.rest import Typed
from lmpc_dist.plant import sets
from lmpc_dist.problem.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Trial:
    """Its signals are any states that can be set, then the inputs, and then w."""

    problem: Problem
    plant: UserPlant
    p: Array | None
    typed: Typed  # the states and the inputs
    n: int
    names: list[str]
    sizes: Array
    moves: Array  # of working size
    is_free: Mask  # whether the limits let a controller make that move

    @classmethod
    def of(cls, problem: Problem) -> "Trial":
        system, task, plant = problem.system, problem.task, user_plant(problem)
        state = problem.setting("system.operating_point.state")
        x = typed(problem, "state", state or (task.simulator_start if plant.takes_state else []))
        u = typed(problem, "input", problem.setting("system.operating_point.input"))
        w = "disturbance.set", problem.disturbance.extent
        lower, upper = sets.bounds(*w)
        p, both = None, x.beside(u)
        if task.parameters is not None:
            units = sets.own_units("task.parameters", task.parameters)
            p = sets.drawable("task.parameters", task.parameters, units).centre * units
        is_free = [
            x.has_range,
            u.has_range & (problem.constraints.input_rate is None),
            upper > lower,
        ]
        return cls(
            problem=problem,
            plant=plant,
            p=p,
            typed=both,
            n=len(x.values),
            names=[
                *(system.state_names or names("x", len(x.values))),
                *(system.input_names or names("u", len(u.values))),
                *(system.disturbance_names or names("w", len(lower))),
            ],
            sizes=np.append(both.sizes, sets.own_units(*w)),
            moves=np.append(both.moves, (upper - lower) / 2),
            is_free=np.concatenate(is_free),
        )

    def begun(self, x: Array | None, u: Array) -> AbstractContextManager[Batch]:
        p = None if self.p is None else np.tile(self.p, (len(u), 1))
        return self.plant.begun(x, u, p, None)

    def report(self, verdict: Verdict, is_felt: Mask) -> None:
        """Says where the slopes are in doubt. `is_felt` marks the signals that move anything."""
        if not is_felt[self.n : len(self.typed.values)].any():
            seen = "state" if self.plant.shows_state else "outputs"
            raise InputError(
                f"system.linearise: no input moves the simulator's {seen}, even by a move of "
                "working size. Check that it uses u, and that constraints.input reaches past any "
                "dead band."
            )
        is_idle = ~is_felt & (self.moves > 0) & (np.arange(len(is_felt)) >= self.n)
        for marked, finding in (
            (is_idle, "Nothing in the simulator answers to {}, so the model has no such effect."),
            (
                verdict.replaced.any(axis=0),
                "Tiny moves misjudge the simulator, as under rounding, noise, a dead band or "
                "friction. Its slopes are those of moves of working size: {}.",
            ),
            (
                verdict.fading.any(axis=0) & self.is_free,
                "The simulator saturates: {} does far less than the model says. Narrow the limits, "
                "or give an actuator's speed in constraints.input_rate.",
            ),
        ):
            if marked.any():
                moves = (
                    f"{self.names[it]} ± {self.moves[it]:.3g}" for it in np.flatnonzero(marked)
                )
                log.warn(finding.format(", ".join(moves)))


def typed(problem: Problem, kind: str, values: Any) -> Typed:
    """States, inputs or outputs, with the problem's limits on them."""
    values, limits = np.array(values, float), getattr(problem.constraints, kind)
    if limits is None:
        return Typed(values, values - np.inf, values + np.inf)
    return Typed(values, *sets.bounds(f"constraints.{kind}", limits))
