"""The least-squares hyperplane of each step that lies above every realised cost-to-go:

    minimise the sum of (a . x_i + b - J_i)^2, subject to a . x_i + b >= J_i for every roll-out i

ECOS solves this QP, and its answer is polished on the constraints that it found binding.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_diag

from lmpc_dist import dimensions, tolerances
from lmpc_dist.geometry.arrays import Array, unique_rows
from lmpc_dist.geometry.convex_function import Planes
from lmpc_dist.geometry.distance import least_distance
from lmpc_dist.geometry.ecos_solver import CVXPY_LOCK, solve_with_ecos
from lmpc_dist.geometry.hulls import hull
from lmpc_dist.geometry.qhull import Frame
from lmpc_dist.minmax.samples import StepSample
from lmpc_dist.minmax.value_function import StepSets

_STEPS_PER_SOLVE = 32  # fewer repeat cvxpy's overhead, and more share one tolerance too thinly
_BINDING_RATIOS = (1, 1e-3, 1e3)  # of slack to multiplier, below which a row is taken to bind
# ECOS aims for the first accuracy, and calls an answer inaccurate if it reaches only the second.
_ECOS_OPTIONS = {
    **dict.fromkeys(["abstol", "reltol", "feastol"], tolerances.ZERO),
    **dict.fromkeys(["abstol_inacc", "reltol_inacc", "feastol_inacc"], 100 * tolerances.SOLVER),
}


@dataclass(frozen=True)
class _Fit:
    """One step's QP as min |z|^2 over H z <= h, where z = 0 is the unconstrained fit."""

    points: Array
    frame: Frame
    unconstrained: Array  # (slope, offset) in the frame
    basis: Array  # from z to a change of those
    H: Array
    h: Array

    @classmethod
    def of(cls, step: StepSample) -> "_Fit":
        points, moments = step.extremes()[0], step.moments
        frame = Frame.of(points[:, :-1])
        to_local = frame.axes / frame.extents[:, None]
        spread = to_local @ moments.comoments[:-1] / moments.count
        variances, axes = np.linalg.eigh(spread[:, :-1] @ to_local.T)
        whiten = axes / np.sqrt(np.maximum(variances, tolerances.NEGLIGIBLE))
        slope, centre = whiten @ whiten.T @ spread[:, -1], frame.local(moments.mean[:-1])
        unconstrained = np.append(slope, moments.mean[-1] - slope @ centre)
        basis = np.block([[whiten, np.zeros((frame.rank, 1))], [-centre @ whiten, 1]])
        design = np.column_stack([frame.local(points[:, :-1]), np.ones(len(points))])
        clearance = design @ unconstrained - points[:, -1]
        size = max(-clearance.min(), tolerances.FLAT)
        H, h = -design @ basis, clearance / size
        lengths = np.linalg.norm(H, axis=1)
        H, h = H / lengths[:, None], h / lengths
        # Raising the plane by `size` is feasible and has |z| = 1, so no row further away can bind.
        near = h <= max(h.min(), 1)
        return cls(points, frame, unconstrained, basis * size, H[near], np.minimum(h[near], 1))

    def polished(self, z: Array, multipliers: Array) -> Array:
        """ECOS's z, with the constraints that it found binding met exactly.

        An interior-point answer stops just short of them. It stands as it is unless the polished
        one is feasible and no worse.
        """
        slack = self.h - self.H @ z
        # A row whose slack and multiplier are both near 0 may belong on either side.
        for ratio in _BINDING_RATIOS:
            binding = slack < ratio * multipliers
            exact = np.linalg.lstsq(self.H[binding], self.h[binding])[0].astype(float)
            feasible = (self.H @ exact <= self.h + tolerances.SOLVER).all()
            if feasible and exact @ exact <= z @ z + tolerances.SOLVER:
                return exact
        return z

    def plane(self, z: Array) -> Array:
        """The plane a . x + b that z stands for, as (a, b)."""
        local = self.unconstrained + self.basis @ z
        slope = self.frame.world_planes(local[None, :-1], local[-1:])[0][0]
        # Resting the plane on its data removes the last rounding error.
        return np.append(slope, (self.points[:, -1] - self.points[:, :-1] @ slope).max())


def fit_hyperplanes(steps: Sequence[StepSample]) -> tuple[Planes, int]:
    """A plane per step, and how often ECOS failed. Non-negative least squares then takes over."""
    planes: list[Array] = []
    failures = 0
    for first in range(0, len(steps), _STEPS_PER_SOLVE):
        fits = [_Fit.of(step) for step in steps[first : first + _STEPS_PER_SOLVE]]
        answers = _solve_together(fits)
        if answers is None:
            failures += 1
            answers = [least_distance(fit.H, fit.h) for fit in fits]
        planes += [fit.plane(z) for fit, z in zip(fits, answers, strict=True)]
    stacked = np.array(planes)
    return Planes(stacked[:, :-1], stacked[:, -1]), failures


def _solve_together(fits: Sequence[_Fit]) -> list[Array] | None:
    """Each fit's polished z, from one problem that holds them all. None if ECOS fails."""
    H = block_diag([fit.H for fit in fits], format="csr")
    with CVXPY_LOCK:
        import cvxpy as cp  # slow to import, and not needed to open or simulate a run

        z = cp.Variable(H.shape[1])
        above = H @ z <= np.concatenate([fit.h for fit in fits])
        problem = cp.Problem(cp.Minimize(cp.sum_squares(z)), [above])
        status = solve_with_ecos(problem, **_ECOS_OPTIONS)
    if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    answers = np.split(np.asarray(z.value), np.cumsum([fit.H.shape[1] for fit in fits])[:-1])
    multipliers = np.split(above.dual_value, np.cumsum([len(fit.h) for fit in fits])[:-1])
    return [fit.polished(*found) for fit, *found in zip(fits, answers, multipliers, strict=True)]


@dataclass(frozen=True)
class FittedSteps:
    hyperplanes: Planes
    hulls: StepSets
    support: int  # roll-outs that have a vertex in some hull
    solver_failures: int


def fit_steps(n: int, steps: Sequence[StepSample]) -> FittedSteps:
    """The hyperplane and the hull of each step, for the roll-outs from one start of n states."""
    if not steps:
        nothing = np.zeros((0, n)), np.zeros(0)
        return FittedSteps(Planes(*nothing), StepSets(np.zeros(0, dtype=np.intp), *nothing), 0, 0)
    planes, failures = fit_hyperplanes(steps)
    parts, supporting = [], set()
    for step, slope, offset in zip(steps, planes.slopes, planes.offsets, strict=True):
        points, rollouts = step.extremes()
        if n <= dimensions.STEP_HULLS:
            corners = hull(points[:, :-1])[2]
        else:
            corners = unique_rows(points, tolerances.ROUNDING)
        states = points[corners, :-1]
        parts.append((states, np.maximum(states @ slope + offset, 0)))
        supporting.update(rollouts[corners].tolist())
    return FittedSteps(planes, StepSets.joined(parts), len(supporting), failures)
