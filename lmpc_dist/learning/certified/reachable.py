"""The sets that the closed loop can reach from a start, with their worst-case costs-to-go."""

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.control.controller import without_rounding
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.convex_function import ConvexFunction
from lmpc_dist.geometry.sets.polytope import hull
from lmpc_dist.learning.minmax.envelope import StepSets
from lmpc_dist.learning.setup import IterationSetup
from lmpc_dist.model.polytopic import PolytopicModel


def reachable_sets(
    model: PolytopicModel,
    setup: IterationSetup,
    start: int,
    previous: ConvexFunction,
    other_method: str,
) -> StepSets:
    """Sets that hold every successor of the last one's vertices, valued from the last backwards.

    `start` numbers one of the setup's. `other_method` is the remedy for sets that grow too large.
    """
    stages: list[tuple[Array, Array, Array]] = []
    simulator, states = setup.simulator, setup.starts[[start]]
    # The worst case may only ever approach O, so the sets stop within a rounding error of it.
    while not model.goal.set.contains(states, max(tolerances.INSIDE, model.goal.tolerance)).all():
        if len(stages) == simulator.max_steps or not model.X.contains(states).all():
            raise SolverError(
                f"Certified learning failed: the reachable set of step {len(stages)} leaves the "
                "constraints or exceeds learning.max_steps. Raise that, use a longer horizon, "
                'or use method = "sampled".'
            )
        _require_few_successors(model, states, len(stages), other_method)
        arrived = model.goal.reached(states)
        decision = simulator.decide(states, arrived, np.full(len(states), start), len(stages))
        inputs, overdriven = without_rounding(model.constraints, states, decision.inputs)
        if overdriven.any():
            raise SolverError(
                f"Certified learning failed: an input of step {len(stages)} breaks "
                "constraints.input. Use another solver."
            )
        successors = (states @ model.A.T + inputs @ model.B.T)[:, None] + model.W.vertices
        costs = np.where(arrived, 0, model.cost.state(states) + model.cost.input(inputs))
        stages.append((states, costs, successors.reshape(-1, model.n)))
        states = stages[-1][2][hull(stages[-1][2])[2]]
    parts = [(states, np.zeros(len(states)))]
    envelope = previous
    for states, costs, successors in reversed(stages):
        envelope = ConvexFunction.envelope(
            np.vstack([envelope.vertices, parts[-1][0]]), np.append(envelope.values, parts[-1][1])
        )
        worst = envelope(successors).reshape(len(states), -1).max(axis=1)
        parts.append((states, costs + np.maximum(worst, 0)))
    vertices, values = zip(*reversed(parts), strict=True)
    steps = np.repeat(np.arange(len(values)), [len(part) for part in values])
    return StepSets(steps, np.vstack(vertices), np.concatenate(values))


def _require_few_successors(
    model: PolytopicModel, states: Array, step: int, other_method: str
) -> None:
    found, limit = len(states) * len(model.W.vertices), limits.SUCCESSORS.get(model.n)
    if limit is not None and found > limit:
        what = f"Certified learning failed: successors of the reachable set of step {step}"
        raise SolverError(
            f"{limits.above(what, found, limit)} for {model.n} states. Use {other_method}."
        )
