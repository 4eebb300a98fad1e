"""Exported C against the loop in Python: test vectors, and roll-outs with the C in control.

A right controller's errors may pass sampled margins. There a broken limit or a lost plan counts
against the C unless the windows of that very roll-out had passed the margins by then.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.driver import COLD, FIRST, LATER, USE_NATIVE, Driver, main_program, questions
from lmpc_dist.codegen.plant import Answers, Plant, Samples, joined, taken
from lmpc_dist.codegen.probes import at_rest, beside, edges, spread, switched_on
from lmpc_dist.codegen.reference import Reference
from lmpc_dist.codegen.solver import ExportedSolver, Tables
from lmpc_dist.codegen.source import Findings, Source, file_names
from lmpc_dist.codegen.vectors import vector_tables
from lmpc_dist.errors import SolverError
from lmpc_dist.geometry.arrays import Array, Mask
from lmpc_dist.loop.loop import Status
from lmpc_dist.loop.windows import Gauge, Paths, Windows, hard_widths
from lmpc_dist.plant.model import AnyModel

# Roll-outs from the run's starts, and rays to the edges of sets. A large QP gets the fewest.
FEWEST_PROBES, _PROBES, _LARGE_QP = 6, 30, 500_000  # operations in one iteration
_VISITED_VECTORS, _LOOP_VECTORS = 100, 12
_RESTS = 5  # one in so many of the visited states is moved to a rest
_PUSH = 0.2  # beyond the feasible set's edge, as a share of its distance
_UPSET_STEPS = 10
_COMPARED = 60  # steps of each kind of roll-out for each probe, at the most
_DEADLINE = 4  # times fewer iterations than are needed


@dataclass(kw_only=True)
class Compiled(Driver):
    """A new export's program, under any iteration limit and with its memory in view."""

    solver: ExportedSolver

    def error(self, fault: str, remedy: str, said: str = "") -> SolverError:
        return SolverError(
            f"The C cannot be checked, so no file was written: {fault}. {USE_NATIVE}{said}"
        )

    def __call__(self, states: Array) -> Answers:
        """Calls the controller with no plan, once it is switched on at each internal state."""
        solver, model = self.solver, self.solver.model
        states, applied, is_told = switched_on(model, states)
        slots, told = np.zeros(len(states), np.intp), np.where(is_told[:, None], states, np.nan)
        references = np.full((len(states), solver.references), np.nan)
        rows = questions(model, slots, states @ model.sensing.T, references, applied, told)
        return self._answers(self.ask(COLD, rows, solver.max_iterations))

    def step(self, now: Samples, max_iterations: int) -> Answers:
        """Steps each roll-out's own memory, which is initialised at the time 0."""
        model, is_first = self.solver.model, not now.times.any()
        applied = np.where(is_first | now.is_overridden[:, None], now.applied, np.nan)
        told = np.where(now.is_told[:, None], now.states, np.nan)
        rows = questions(model, now.rollouts, now.readings, now.references, applied, told)
        return self._answers(self.ask(FIRST if is_first else LATER, rows, max_iterations))

    def _answers(self, rows: Array) -> Answers:
        model, plan = self.solver.model, self.solver.memory_arrays.get("plan", 0)
        inputs, counts, *kept = np.split(rows, np.cumsum([model.d, 4, model.n, plan]), axis=1)
        return Answers(inputs, *counts.T, *kept)


@contextmanager
def built(source: Source, compiler: Sequence[str]) -> Iterator[Compiled]:
    """The source's files as a program, which ends with the block."""
    has_level = any(word.startswith("-O") for word in compiler)
    (_, code, test), adjustable = file_names(source.prefix), "test/adjustable.c"
    texts = source.texts() | {adjustable: source.render("adjustable.c", {})}
    compiled = Compiled(
        path=Path(code),
        files={name: text.encode() for name, text in texts.items()},
        command=[*compiler, "-std=c99", *([] if has_level else ["-O2"])],
        arguments=[f"-D{source.prefix.upper()}_NO_MAIN", adjustable, test],
        main=main_program(source.prefix, source.model, source.solver),
        solver=source.solver,
    )
    with closing(compiled):
        _ = compiled.facts  # which compiles it now, not at its first call
        yield compiled


class Trace(NamedTuple):
    """Roll-outs with the C in control."""

    samples: Samples
    answers: Answers
    excess: Array  # of each over any limit


@dataclass(frozen=True, kw_only=True)
class Checks:
    """The test vectors and the roll-outs that one controller's C must pass."""

    reference: Reference
    vectors: Tables
    plant: Plant
    starts: Array  # the run's own, and states on either side of the feasible set's edge
    kicks: Array  # states that a plant is thrown to: visited ones, and some beyond that edge

    @classmethod
    def of(cls, solver: ExportedSolver, plant: Plant, starts: Array, visited: Array) -> "Checks":
        """Checks at the `visited` states, and where random rays leave the goal or feasible set."""
        reference, model, count = Reference(solver), plant.model, _probes(solver)
        centre, margin = model.rest, solver.precision.probe_margin

        def started(states: Array) -> Array:
            return switched_on(model, states).states

        sizes = np.abs(visited - centre).max(axis=0)
        directions = np.random.default_rng(plant.key).normal(size=(count, model.n))
        towards = started(centre + sizes * directions)
        of_feasible = edges(reference.has_optimum, centre, towards)
        of_both = np.vstack([edges(model.goal.reached, centre, towards), of_feasible])
        pushed = beside(of_feasible, centre, _PUSH)
        inside = started(spread(visited, _VISITED_VECTORS))
        if model.needs_memory:  # it is not told of a rest, and must find that for itself
            inside[::_RESTS] = at_rest(model, inside[::_RESTS]).states
        inside = beside(inside, centre, -margin)  # some ride an edge
        states = [inside, beside(of_both, centre, -margin), beside(of_both, centre, margin), pushed]
        starts = np.vstack([spread(starts, count), beside(of_feasible, centre, -margin), pushed])
        starts = started(starts)
        kicks, loops = np.vstack([spread(inside, count), pushed]), spread(inside, _LOOP_VECTORS)
        edge = spread(starts[: count + len(of_feasible)], count)
        vectors = vector_tables(reference, plant, np.vstack(states), loops, kicks, edge)
        return cls(reference=reference, vectors=vectors, plant=plant, starts=starts, kicks=kicks)

    def run(self, compiled: Compiled) -> Findings:
        """Runs the test program, rolls out with the C in control, and asks Python of its steps.

        Roll-outs from feasible starts are run again under a deadline, which must cost no safety.
        """
        reference, plant, solver = self.reference, self.plant, self.reference.solver
        failed_vectors, limit = compiled.facts.failed_vectors, solver.max_iterations
        is_feasible = reference.has_optimum(self.starts)
        feasible = self.starts[is_feasible]
        calm = [traced(compiled, plant, feasible, limit)]
        needed = int(calm[0].answers.iterations.max())
        if solver.program is not None:
            as_long = replace(plant, max_steps=int(calm[0].samples.times.max()) + 1)
            calm.append(traced(compiled, as_long, feasible, needed // _DEADLINE))
        briefly = replace(plant, max_steps=_UPSET_STEPS)
        upset = traced(
            compiled,
            briefly,
            np.vstack([self.starts[~is_feasible], spread(self.kicks, _probes(solver))]),
            limit,
            self.kicks,
        )

        states = spread(calm[0].samples.states, _COMPARED * _probes(solver) // 10)
        states = np.vstack([self.starts, switched_on(plant.model, states).states])
        cold = compiled(states)
        compared = [reference.compare(states, cold), *map(self.compare, (calm[0], upset))]
        traces = [*calm, upset]
        if plant.model.sampled is not None:
            compared.append(self.compare(calm[1], needed // _DEADLINE))
            # With no iterations, most statuses show whether the stored plan was kept.
            for deadline in (limit, 0):
                traces.append(traced(compiled, plant.strained(), feasible, deadline))
                compared.append(self.compare(traces[-1], deadline))
        differences, disagrees = (np.concatenate(part) for part in zip(*compared, strict=True))

        answers = joined([cold, *(trace.answers for trace in traces)])
        counted = [self._counted(trace) for trace in calm]
        excess = np.concatenate([trace.excess for trace in counted])
        return Findings(
            failed_vectors=failed_vectors,
            rollouts=sum(len(trace.excess) for trace in traces),
            steps=len(answers.statuses),
            largest_difference=float(differences[~np.isinf(differences)].max(initial=0)),
            disagreements=int(disagrees.sum()),
            fallbacks=sum(int((~trace.answers.is_safe).sum()) for trace in counted),
            unsafe_steps=self._unsafe_steps(states, cold, counted, upset),
            violations=int((excess > tolerances.VIOLATION).sum()),
            largest_excess=float(excess.max(initial=0)),
            beyond_margins=sum(len(trace.excess) for trace in calm) - len(excess),
            needed_iterations=needed,
            worst_iterations=int(answers.iterations.max()),
            following=int((answers.statuses == Status.FOLLOWING).sum()),
            worst_seconds=float(answers.seconds.max()),
        )

    def _counted(self, trace: Trace) -> Trace:
        """The trace without the roll-outs that passed sampled margins, and then went wrong.

        A roll-out's last state has no reading, and so no window. It is then not judged.
        """
        if self.plant.model.sampled is None:
            return trace
        if self.plant.model.has_estimated_margins:
            trace = _until_expiry(trace)
        samples, answers, _ = trace
        at_steps, excess = self._excess(trace), np.zeros(len(trace.excess))
        np.maximum.at(excess, samples.rollouts, at_steps)
        is_faulty = ~answers.is_safe | (at_steps > tolerances.VIOLATION)
        is_out = _excused(self.plant.model, samples, is_faulty, len(excess))
        kept = ~is_out[samples.rollouts]
        return Trace(taken(samples, kept), taken(answers, kept), excess[~is_out])

    def _excess(self, trace: Trace) -> Array:
        """By how much each step's own state or input passes a hard limit."""
        plant, states = self.plant, trace.samples.states
        inputs = plant.model.scaling.internal_inputs(trace.answers.inputs)
        return plant.excess(states, inputs, states)

    def _unsafe_steps(self, states: Array, cold: Answers, calm: list[Trace], upset: Trace) -> int:
        """The safe steps that break a limit: under any w in W, or within sampled margins."""
        model = self.plant.model
        if model.sampled is not None:
            after_safe = (self._excess(it)[it.answers.is_safe[it.samples.before]] for it in calm)
            return sum(int((excess > tolerances.VIOLATION).sum()) for excess in after_safe)
        # Sensors take time to show what an upset has done.
        traces = calm if model.estimator is not None else [*calm, upset]
        states = np.vstack([states, *(trace.samples.states for trace in traces)])
        answers = joined([cold, *(trace.answers for trace in traces)])
        worst = self.plant.worst_excess(states, model.scaling.internal_inputs(answers.inputs))
        return int((answers.is_safe & (worst > tolerances.VIOLATION)).sum())

    def compare(self, trace: Trace, deadline: float = np.inf) -> tuple[Array, Mask]:
        """As `Reference.compare`, for all steps of a short trace or some of a long one."""
        reference, (samples, answers, _) = self.reference, trace
        count = min(len(samples.times), _COMPARED * _probes(reference.solver))
        order = np.random.default_rng(self.plant.key).permutation(len(samples.times))
        if self.plant.model.sampled is not None:  # where a plan was lost, Python must lose it too
            is_lost = answers.is_safe[samples.before] & ~answers.is_safe
            order = order[np.argsort(~is_lost[order], kind="stable")]
        chosen = np.sort(order[:count])
        now, found = taken(samples, chosen), taken(answers, chosen)
        if reference.solver.needs_memory:
            differences, disagrees = reference.compare_plans(samples, answers, chosen, deadline)
        else:
            # The status of a missed sample does not say whether its input is a best effort.
            statuses, has_optimum = found.statuses.copy(), reference.has_optimum
            missed = now.estimates[now.is_missed]
            statuses[now.is_missed] = np.where(
                has_optimum(missed), Status.OPTIMAL, Status.INFEASIBLE
            )
            differences, disagrees = reference.compare(
                now.estimates, found._replace(statuses=statuses)
            )
        return differences, disagrees | ((found.statuses == Status.INVALID) != now.is_missed)


def traced(
    compiled: Compiled, plant: Plant, starts: Array, limit: int, kicks: Array | None = None
) -> Trace:
    """Roll-outs under this limit on the iterations."""
    steps = []

    def control(now: Samples) -> Array:
        steps.append(compiled.step(now, limit))
        return plant.model.scaling.internal_inputs(steps[-1].inputs)

    samples, excess = plant.roll_out(control, starts, kicks)
    return Trace(samples, joined(steps), excess)


def _until_expiry(trace: Trace) -> Trace:
    """Each roll-out's steps before a plan expires, which may happen within the margins."""
    samples, answers, excess = trace
    expires = (answers.lives[samples.before] == 1) & (answers.statuses == Status.INFEASIBLE)
    ends = np.full(len(excess), np.inf)
    np.minimum.at(ends, samples.rollouts[expires], samples.times[expires])
    kept = samples.times < ends[samples.rollouts]
    return Trace(taken(samples, kept), taken(answers, kept), excess)


def _probes(solver: ExportedSolver) -> int:
    return FEWEST_PROBES if solver.operations.iteration > _LARGE_QP else _PROBES


def _excused(model: AnyModel, samples: Samples, is_faulty: Mask, count: int) -> Mask:
    """Which of `count` roll-outs had passed the margins by their first faulty step."""
    found, faulty = np.zeros(count, dtype=bool), np.unique(samples.rollouts[is_faulty])
    if model.sampled is None or not len(faulty):
        return found
    # The checks look only at the samples, so a row between them excuses nothing.
    at_samples = np.arange(len(model.constraints.rows)) < len(model.constraints.limits)
    margins = replace(model.sampled, untuned=np.where(at_samples, model.sampled.untuned, np.inf))
    windows = Windows.of(model)
    gauge = Gauge(model, windows, hard_widths(model, windows, margins))
    for rollout in faulty:
        own = np.flatnonzero(samples.rollouts == rollout)
        found[rollout] = _has_passed(gauge, taken(samples, own[: is_faulty[own].argmax() + 1]))
    return found


def _has_passed(gauge: Gauge, steps: Samples) -> bool:
    """Whether a window or an innovation of one roll-out is beyond its margin."""
    model, windows, estimates = gauge.model, gauge.windows, steps.estimates
    assert model.plausible is not None, "its margins are sampled"
    # An estimate that is not plausible is a surprise too, but a wrong input can lead there.
    is_plausible = model.plausible.contains(estimates, 0)
    if (is_plausible & (steps.surprises > tolerances.VIOLATION)).any():
        return True
    strays = np.zeros_like(estimates)
    added = estimates[1:] - estimates[:-1] @ model.A.T - steps.applied[1:] @ model.B.T
    for time, step in enumerate(added):
        strays[time + 1] = windows.closed_loop @ strays[time] + step
    unused = 0 * strays.T, np.zeros((windows.readings, len(strays)))
    values = windows.outputs((steps.states - estimates).T, strays.T, *unused)
    paths = Paths(np.ascontiguousarray(values[None]), np.array([len(strays)]))
    return bool(gauge.of_paths(paths)[0] > 1 + tolerances.ROOM)
