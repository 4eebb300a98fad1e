"""The optimal input of a controller that stores its plan.

A plan is a vector a, whose input is u = K z + C a and which is T a one step later. The plan that
holds a set-point is G s, and any other costs |a - G s|^2.

The stored plan keeps every limit for as long as each step's disturbance lies in W. So it is
followed whenever the QP gives no cheaper one, and a failed solve costs nothing but performance.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices, Mask, max_affine
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.qp.active_set import solve_each
from lmpc_dist.qp.least_norm import LeastNormProgram


@dataclass(frozen=True, kw_only=True)
class StoredPlans:
    """What each of m plants keeps from the last step."""

    plans: Array  # (m, variables), already shifted. NaN where there is none
    foretold: Array  # (m, n): the state that the plan leads to with no disturbance
    active: Indices  # the solver's warm start

    def take(self, plants: Indices | slice) -> "StoredPlans":
        return StoredPlans(
            plans=self.plans[plants], foretold=self.foretold[plants], active=self.active[plants]
        )


@dataclass(frozen=True, kw_only=True)
class Replanned:
    inputs: Array  # (m, d). With no plan: infinite if the QP is infeasible, NaN if it failed
    costs: Array  # (m,): |a - G s|^2 of the plan in use
    following: Mask  # where the solver failed, and the stored plan gave the input
    stored: StoredPlans


@dataclass(frozen=True, kw_only=True)
class Planner:
    model: AnyModel
    program: LeastNormProgram  # for a - G s, with the parameter (z, s)
    C: Array
    T: Array
    G: Array  # (variables, entries of s)
    price: float  # the cost of a plan is this times its squared distance from G s

    @classmethod
    def of(
        cls, model: AnyModel, program: LeastNormProgram, C: Array, T: Array, G: Array, price: float
    ) -> "Planner":
        """The planner whose `program` is for a, with the parameter z."""
        moved = replace(program, S=np.hstack([program.S, program.M @ G]))
        return cls(model=model, program=moved, C=C, T=T, G=G, price=price)

    def replan(self, states: Array, held: Array, stored: StoredPlans | None) -> Replanned:
        """The cheaper of the QP's plan and the stored one, for states z and set-points' s."""
        model, at_rest = self.model, _times(self.G, held)
        kept = np.full_like(at_rest, np.nan) if stored is None else self._valid(stored, states)
        ceilings = np.fmin(np.square(kept - at_rest).sum(axis=1), np.inf)  # which replaces NaN
        found = solve_each(
            self.program,
            np.hstack([states, held]),
            None if stored is None else stored.active,
            ceilings,
        )
        is_new, has_plan = found.squares < ceilings, np.isfinite(ceilings)
        plans = np.where(is_new[:, None], at_rest + np.asfortranarray(found.v), kept)
        inputs = _times(model.K, states) + _times(self.C, plans)
        foretold = _times(model.A, states) + _times(model.B, inputs)
        costs = np.where(is_new | ~has_plan, found.squares, ceilings)
        shifted = _times(self.T, plans)
        if (has_none := ~np.isfinite(costs)).any():  # BLAS may take 0 times NaN for 0
            inputs[has_none], shifted[has_none] = costs[has_none, None], np.nan
        return Replanned(
            inputs=inputs,
            costs=self.price * costs,
            following=has_plan & np.isnan(found.squares),
            stored=StoredPlans(plans=shifted, foretold=foretold, active=found.active),
        )

    @cached_property
    def innovation_bounds(self) -> tuple[Array, Array]:
        """H and h. A stored plan stays safe while H (z - foretold) <= h."""
        return self.model.W.outer_rows

    def _valid(self, stored: StoredPlans, states: Array) -> Array:
        """The stored plans, with NaN for those whose plant has strayed by more than W allows.

        That includes a plant to which another input was applied than the plan's.
        """
        H, h = self.innovation_bounds
        is_valid = max_affine(H, -h, states - stored.foretold) <= tolerances.VIOLATION
        return stored.plans if is_valid.all() else np.where(is_valid[:, None], stored.plans, np.nan)


def _times(matrix: Array, points: Array) -> Array:
    """`points @ matrix.T`, stored column by column, along which numpy's sweeps are long."""
    return np.asarray(np.dot(matrix, points.T)).T
