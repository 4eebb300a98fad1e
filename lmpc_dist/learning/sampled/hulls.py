"""Each step's hull, lifted by its hyperplane."""

from dataclasses import dataclass

import numpy as np

from lmpc_dist import dimensions, tolerances
from lmpc_dist.geometry.arrays import unique_rows
from lmpc_dist.geometry.convex_function import Planes
from lmpc_dist.geometry.sets.polytope import hull
from lmpc_dist.learning.minmax.envelope import StepSets
from lmpc_dist.learning.sampled.fit import fit_hyperplanes
from lmpc_dist.learning.sampled.reduce import Sample


@dataclass(frozen=True)
class FittedSteps:
    hyperplanes: Planes
    hulls: StepSets
    support: int  # roll-outs that have a vertex in some hull
    solver_failures: int


def fit_steps(sample: Sample) -> FittedSteps:
    n = sample.n
    if not sample.steps:
        nothing = np.zeros((0, n)), np.zeros(0)
        return FittedSteps(Planes(*nothing), StepSets(np.zeros(0, dtype=np.intp), *nothing), 0, 0)
    planes, failures = fit_hyperplanes(list(sample.steps.values()))
    parts = []
    for time, step in sample.steps.items():
        points, rollouts = step.extremes()
        corners = (
            hull(points[:, :-1])[2]
            if n <= dimensions.STEP_HULLS
            else unique_rows(points, tolerances.ROUNDING)
        )
        states = points[corners, :-1]
        values = np.maximum(states @ planes.slopes[time] + planes.offsets[time], 0)
        parts.append((np.full(len(states), time), states, values, rollouts[corners]))
    times, states, values, owners = (np.concatenate(part) for part in zip(*parts, strict=True))
    return FittedSteps(planes, StepSets(times, states, values), len(np.unique(owners)), failures)
