"""Exported C against the loop in Python: test vectors, and roll-outs with the C in control."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.compiled import Answers, Compiled
from lmpc_dist.codegen.probes import Plant, beside, edges, spread
from lmpc_dist.codegen.solver import ExportedSolver, Tables
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.loop.controller import Solution
from lmpc_dist.loop.loop import Status

# Roll-outs from the run's starts, and rays to the edges of sets. A large QP gets the fewest.
FEWEST_PROBES, _PROBES, _LARGE_QP = 6, 30, 250_000
_VISITED_VECTORS = 100
_PUSH = 0.2  # beyond the feasible set's edge, as a share of its distance
_PUSHED_STEPS = 10  # of a roll-out that begins there
_BATCH = 10  # states. Probes share few active sets, so a solver is slower on more at once


class Findings(NamedTuple):
    """What the checks found. Fallbacks, violations and excesses count only feasible starts."""

    failed_vectors: int
    rollouts: int
    steps: int
    largest_difference: float  # from Python's input, in the user's units
    disagreements: int  # steps at which only one has an optimum, or the two are too far apart
    fallbacks: int  # steps with any status but 0
    unsafe_steps: int  # with the status 0, though some disturbance in W would break a limit
    violations: int  # roll-outs that broke a constraint
    largest_excess: float  # over any limit, in internal units
    worst_iterations: int
    worst_seconds: float


class Reference:
    """The loop in Python, asked about the very numbers that the C gets. States are internal."""

    def __init__(self, solver: ExportedSolver) -> None:
        self.solver, self._loop, self._precision = solver, solver.loop, solver.precision
        self._model = solver.loop.controller.model
        self._scaling = self._model.scaling

    def arguments(self, states: Array) -> tuple[Array, Array]:
        """x and the previous input, as the C is called with them."""
        scaling = self._scaling
        last = states[:, scaling.n :] if scaling.has_rates else np.zeros((len(states), 1))
        x, previous = scaling.user_states(states), scaling.user_inputs(last)
        return self._precision.rounded(x), self._precision.rounded(previous)

    def has_optimum(self, states: Array) -> Mask:
        return np.isfinite(self._optima(states)[:, 0])

    def vectors(self, states: Array) -> Tables:
        """The tables of templates/test.c.jinja: these states, and then NaN and infinity."""
        x, previous = self.arguments(states)
        states = self._scaling.internal_states(x, previous)
        optima = self._optima(states)
        has_optimum = np.isfinite(optima[:, 0])
        for law in reversed(self.solver.tightened_laws):  # the C takes the first that is feasible
            tightened = _in_batches(law, states)
            optima = np.where(np.isfinite(tightened) & has_optimum[:, None], tightened, optima)
        # Without a state the C gives the target's input.
        faults = np.array([[np.nan], [np.inf]]).repeat(x.shape[1], axis=1)
        at_target, no_input = np.zeros((2, self._model.n)), np.zeros((2, self._model.d))
        return {
            "has_optimum": np.append(has_optimum, [False, False]),
            "x": np.vstack([x, faults]),
            "previous": np.vstack([previous, self._scaling.user_inputs(no_input)]),
            "expected": self._inputs(np.vstack([states, at_target]), np.vstack([optima, no_input])),
        }

    def compare(self, states: Array, answers: Answers) -> tuple[Array, Mask]:
        """How far the C's inputs (m, d) lie from Python's in the user's units, and where too far.

        A difference is infinite where only one has an optimum. At the edge of a set, the C's
        rounding may put a state on either side, so there the answer of either side counts.
        """
        goal, scaling, precision = self._model.goal, self._scaling, self._precision
        states = scaling.internal_states(*self.arguments(states))
        optima, is_optimal = self._optima(states), answers.statuses == Status.OPTIMAL
        has_optimum = np.isfinite(optima[:, 0])
        optima[~is_optimal] = np.nan  # a best effort is compared with a best effort
        differences = np.abs(answers.inputs - self._inputs(states, optima))
        differences[is_optimal & ~has_optimum] = 0

        def distance(chosen: Mask, inputs: Array) -> Array:
            return np.abs(answers.inputs[chosen] - scaling.user_inputs(inputs))

        gap = np.abs(goal.set.excess(states) - goal.tolerance)
        at_goal = is_optimal & has_optimum & (gap <= precision.slack)
        for in_goal in (True, False):
            side = self._loop.solve(states[at_goal], in_goal=np.full(at_goal.sum(), in_goal))
            differences[at_goal] = np.fmin(differences[at_goal], distance(at_goal, side.inputs))

        for status, share in ((True, -precision.agreement), (False, precision.agreement)):
            unmatched = np.flatnonzero((is_optimal == status) & (has_optimum != status))
            across = self.has_optimum(beside(states[unmatched], self._model.rest, share))
            differences[unmatched[across != status]] = np.inf

        tolerance = precision.agreement * scaling.input
        agrees = np.asarray((differences <= tolerance).all(axis=1))
        for law in self.solver.tightened_laws:
            doubted = is_optimal & ~agrees
            tightened = _in_batches(law, states[doubted])
            agrees[doubted] = (distance(doubted, tightened) <= tolerance).all(axis=1)
        return differences, ~agrees

    def _optima(self, states: Array) -> Array:
        """The optimal inputs (m, d), with NaN where the C is to have none."""
        inputs = np.full((len(states), self._model.d), np.nan)
        in_range = np.abs(states).max(axis=1) <= self.solver.largest_state
        inputs[in_range] = _in_batches(lambda z: self._loop.solve(z).inputs, states[in_range])
        largest = np.abs(inputs).max(axis=1)
        inputs[np.isinf(largest) | (largest > self.solver.largest_input)] = np.nan
        return inputs

    def _inputs(self, states: Array, optima: Array) -> Array:
        """What the loop makes of these optima, best efforts included, in the user's units."""
        decision = self._loop.decide(states, Solution(inputs=optima))
        return self._scaling.user_inputs(decision.inputs)


@dataclass(frozen=True, kw_only=True)
class Checks:
    """The test vectors and the roll-outs that one controller's C must pass."""

    reference: Reference
    vectors: Tables
    plant: Plant
    starts: Array  # the run's own, and states on either side of the feasible set's edge

    @classmethod
    def of(cls, solver: ExportedSolver, plant: Plant, starts: Array, visited: Array) -> "Checks":
        """Checks at the `visited` states, and where random rays leave the goal or feasible set."""
        reference, model = Reference(solver), plant.model
        count = FEWEST_PROBES if solver.multiplications > _LARGE_QP else _PROBES
        centre, margin = model.rest, solver.precision.probe_margin
        sizes = np.abs(visited - centre).max(axis=0)
        towards = centre + sizes * np.random.default_rng(plant.key).normal(size=(count, model.n))
        of_feasible = edges(reference.has_optimum, centre, towards)
        of_both = np.vstack([edges(model.goal.reached, centre, towards), of_feasible])
        pushed = beside(of_feasible, centre, _PUSH)
        states = [
            beside(spread(visited, _VISITED_VECTORS), centre, -margin),  # some ride an edge
            beside(of_both, centre, -margin),
            beside(of_both, centre, margin),
            pushed,
        ]
        starts = np.vstack([spread(starts, count), beside(of_feasible, centre, -margin), pushed])
        vectors = reference.vectors(np.vstack(states))
        return cls(reference=reference, vectors=vectors, plant=plant, starts=starts)

    def run(self, compiled: Compiled) -> Findings:
        """Runs the test program, rolls out with the C in control, and asks Python of each step."""
        reference, plant, scaling = self.reference, self.plant, self.plant.model.scaling
        failed_vectors, steps = compiled.failed_vectors(), []

        def control(states: Array) -> Array:
            steps.append(compiled(*reference.arguments(states)))
            return scaling.internal_inputs(steps[-1].inputs)

        is_feasible = reference.has_optimum(self.starts)
        visited, excess = plant.roll_out(control, self.starts[is_feasible])
        briefly = replace(plant, max_steps=_PUSHED_STEPS)
        states = np.vstack([visited, briefly.roll_out(control, self.starts[~is_feasible])[0]])
        answers = Answers(*map(np.concatenate, zip(*steps, strict=True)))
        differences, disagrees = reference.compare(states, answers)
        is_optimal = answers.statuses == Status.OPTIMAL
        worst = plant.worst_excess(states, scaling.internal_inputs(answers.inputs))
        return Findings(
            failed_vectors=failed_vectors,
            rollouts=len(self.starts),
            steps=len(states),
            largest_difference=float(differences[~np.isinf(differences)].max(initial=0)),
            disagreements=int(disagrees.sum()),
            fallbacks=int((~is_optimal[: len(visited)]).sum()),
            unsafe_steps=int((is_optimal & (worst > tolerances.VIOLATION)).sum()),
            violations=int((excess > tolerances.VIOLATION).sum()),
            largest_excess=float(excess.max(initial=0)),
            worst_iterations=int(answers.iterations.max()),
            worst_seconds=float(answers.seconds.max()),
        )


def _in_batches(law: Callable[[Array], Array], states: Array) -> Array:
    return np.vstack([law(batch) for batch in np.array_split(states, len(states) // _BATCH + 1)])
