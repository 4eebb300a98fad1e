"""The search for the smallest basis that does the task.

1. The order of a Laguerre basis is doubled, each time with its best pole, until reach and cost stop
   improving. The pole 0 gives free steps, so this *widest* basis is as good as a long horizon.
2. The lowest order is found that comes within 1% of its cost, and nearer still to its reach.
3. With several inputs, the tails of that order's plans take its place if they are fewer.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import InputError, LmpcError, SolverError, TooManyStepsError
from lmpc_dist.geometry.arrays import Array, unique_rows
from lmpc_dist.learning import starts
from lmpc_dist.learning.starts import Aim
from lmpc_dist.plant.model import time_constant
from lmpc_dist.problem.problem import Problem
from lmpc_dist.tube.baseline import refusal, seeding_controller
from lmpc_dist.tube.basis import free_steps, no_tails, with_plan
from lmpc_dist.tube.controller import (
    Choice,
    Standing,
    TubeController,
    controller_on,
    tube_controller,
)
from lmpc_dist.tube.exploration import furthest_start
from lmpc_dist.tube.model import QuadraticModel
from lmpc_dist.tube.selection import unproven_excess
from lmpc_dist.tube.trials import FEW_VARIABLES, FURTHEST, MANY_VARIABLES, Shape, Trial, Trials

REACH_TOLERANCE, COST_TOLERANCE = 0.0075, 0.01  # of a basis that does the task
_EDGE_TOLERANCE = 0.015  # on the cost from a start that is further out than the task needs
_REACH_GAIN, _COST_GAIN = 0.002, 0.005  # of twice the order, below which the search ends
_HASTE = 5  # times those gains are asked of a large basis, as its next doubling may take minutes
_STUCK_GAIN, _FAR_SHORT = 0.01, 0.5  # of a start's reach, and of its distance
_LOW_ORDERS = 8  # which are all tried, as one may do better than the next
_FURTHER_ORDERS = 2  # that are tried to show what they would buy
_SAMPLE = 2  # of the furthest aims, and as many hard ones, on which poles are compared
_NUDGE = 0.02  # of a start's size, in each state
_ON_THE_WAY = (0.8, 0.5)  # shares of a start
_DIRECTION_SPAN = 10  # time constants, unless that is less than the longest seeding horizon
_MOST_LOGGED = 32  # starts. Each costs a search for the furthest start


def smallest_controller(problem: Problem, model: QuadraticModel, logged: Array) -> TubeController:
    """The controller for the task, which also aims at the `logged` starts (k, n)."""
    trials = Trials(model, problem.is_compact, _most_steps(problem, model))
    return _smallest_of(trials, problem, logged)


def longest_move(problem: Problem, model: QuadraticModel) -> int:
    """The steps of the longest move between set-points, or else of the longest plan."""
    fixed, aims = _task(problem, model)
    trials = Trials(model, problem.is_compact, _most_steps(problem, model))
    widest = _widest(trials, aims, len(fixed))[0]
    return widest.steps or widest.controller.plan_steps


def costliest(model: QuadraticModel, starts: Array) -> Array:
    """The costliest few of the distinct starts outside the goal set."""
    starts = starts[~model.goal.reached(starts)]
    starts = starts[unique_rows(starts, tolerances.RECORDED)]
    return np.asarray(starts[np.argsort(-model.cost.final(starts), kind="stable")[:_MOST_LOGGED]])


def _task(problem: Problem, model: QuadraticModel) -> tuple[Array, list[Aim]]:
    """The fixed starts, and the aims at those and at any others."""
    task = problem.task
    fixed = np.zeros((0, model.n)) if task.start is None else starts.fixed_starts(task, model)
    return fixed, [*map(Aim.at, fixed), *starts.aims(problem, model)]


def _smallest_of(trials: Trials, problem: Problem, logged: Array) -> TubeController:
    model, most_variables = trials.model, problem.setting("learning.max_variables")
    fixed, own = _task(problem, model)
    aims = [*own, *map(Aim.at, logged)]
    widest, out_of_range = _widest(trials, aims, len(fixed))
    if not widest.has_arrived(aims[: len(fixed)]).all():
        widest = _seeded(trials, widest, aims, fixed, out_of_range)
    for aim, reach in zip(aims, widest.reaches, strict=True):
        if aim.corner is None and reach > (1 - REACH_TOLERANCE) * FURTHEST:
            # This refuses a direction that has no end even for a short horizon.
            furthest_start(tube_controller(model, problem.setting("learning.horizon")), True, aim)
            out_of_range = True
    search = _search(problem, trials, widest, aims)
    for trial in search.candidates(most_variables):
        if not trial.has_arrived(aims[: len(fixed)]).all():
            continue
        if trials.is_better_as_free_steps(trial.controller.basis, most_variables):
            return _smallest_of(replace(trials, has_only_free_steps=True), problem, logged)
        controller = controller_on(model, trial.controller.basis, problem.is_compact)
        points = search.furthest_starts(trial, _within(widest, aims, tolerances.TUBE_START_MARGIN))
        # A trial's rows leave out some steps, so a start at its very edge may be infeasible.
        missed = np.flatnonzero(~controller.is_feasible(points[: len(own)]))
        if (missed < len(fixed)).any():
            continue
        for index in missed:
            points[index] = furthest_start(controller, False, own[index]).point
        choice = Choice(
            starts=points[: len(own)] if own else model.rest[None],
            standings=[search.standings[size] for size in sorted(search.standings)],
            widest=widest.shape,
            move_steps=widest.steps,
            out_of_range=out_of_range,
            excess=unproven_excess(controller),
        )
        return replace(controller, choice=choice)
    raise _none_will_do(search, bool(len(fixed)), most_variables)


def _most_steps(problem: Problem, model: QuadraticModel) -> float:
    """The longest that a plan may be. Along a direction, longer ones may gain without end."""
    most = max(problem.learning.max_steps, limits.PLAN_STEPS)
    if problem.task.direction is None:
        return most
    return min(max(limits.SEEDING_HORIZON, _DIRECTION_SPAN * time_constant(model)), 0.8 * most)


def _seeded(
    trials: Trials, widest: Trial, aims: list[Aim], fixed: Array, is_cut_short: bool
) -> Trial:
    """The trial of a long horizon that reaches the fixed starts. Mostly there is none."""
    start, steps = fixed[widest.has_arrived(aims).argmin()], widest.controller.plan_steps
    if is_cut_short:
        raise TooManyStepsError(
            f"task.start: the way from a start to the goal set is above the limit of {steps:,} "
            "steps. Choose nearer starts, or a longer sampling time."
        )
    if steps <= limits.SEEDING_HORIZON and not trials.thinned and trials.model.has_robust_goal:
        horizon = seeding_controller(trials.model, fixed, widest.shape.order).horizon
        if (longer := trials.of(Shape(horizon, 0), aims)).has_arrived(aims)[: len(fixed)].all():
            return longer
    pulled_in = ", whose limits are pulled in by 0.5%" if trials.thinned else ""
    cause = f"is infeasible for every plan{pulled_in}, and longer ones have stopped gaining on it"
    raise refusal(widest.controller, start, cause)


def _search(problem: Problem, trials: Trials, widest: Trial, aims: list[Aim]) -> "_Search":
    """The search for a basis that does what the widest does."""
    needed = _within(widest, aims, REACH_TOLERANCE)
    draws = starts.beyond_corners(problem, trials.model)
    draws = draws[widest.controller.is_feasible(draws)]
    return _Search(
        trials=trials,
        widest=trials.on(widest.shape, widest.controller, needed),
        aims=needed,
        draws=draws if widest.has_arrived(aims).all() else (1 - 2 * REACH_TOLERANCE) * draws,
    )


def _within(trial: Trial, aims: list[Aim], share: float) -> list[Aim]:
    """The aims. One that the trial does not reach in full ends this share short of its reach."""
    return [
        aim if arrived else Aim(aim.direction, (1 - share) * reach * aim.direction)
        for aim, arrived, reach in zip(aims, trial.has_arrived(aims), trial.reaches, strict=True)
    ]


def _none_will_do(search: "_Search", has_fixed_starts: bool, most_variables: int) -> LmpcError:
    larger = [it for it in search.standings.values() if it.variables > most_variables]
    enough = [it.variables for it in larger if it.reach >= 1 or not has_fixed_starts]
    if not enough:
        return SolverError(
            "task.start: no basis has a plan from it, as it is at the very edge of what is "
            "feasible. Choose a slightly nearer start."
        )
    needed = "a plan from task.start" if has_fixed_starts else "any controller"
    return InputError(
        f"learning.max_variables: {most_variables} are too few for {needed}. Allow {min(enough)} "
        "or more."
    )


def _widest(trials: Trials, aims: Sequence[Aim], fixed: int) -> tuple[Trial, bool]:
    """Step 1. Also whether it ended at a limit on the size of plans, with more reach to be had.

    The first `fixed` aims must be reached, so it ends as soon as one of those is stuck far short.
    """
    hard, distances = list[Aim](), np.array([aim.distance for aim in aims])
    best = trials.best(trials.first_guess, aims, _sample(aims, hard))
    while trials.fits(guess := Shape(2 * best.shape.order, max(best.shape.slowness - 1, 0))):
        last, best = best, trials.best(guess, aims, _sample(aims, hard))
        costs = trials.costs(best.controller, last.starts)[0]
        gains = _ratios(best.reaches, last.reaches) - 1
        haste = _HASTE if best.controller.basis.variables > MANY_VARIABLES else 1
        is_cheaper = costs < (1 - haste * _COST_GAIN) * last.costs
        has_converged = (gains <= haste * _REACH_GAIN).all() and not is_cheaper.any()
        is_stuck = (gains <= _STUCK_GAIN) & (best.reaches < _FAR_SHORT * distances)
        if has_converged or is_stuck[:fixed].any():
            best = max(last, best, key=Trial.merit)
            break
        if aims:
            savings = _ratios(last.costs, costs)[: len(aims)] - 1
            hard.append(aims[int(np.maximum(gains, savings).argmax())])
    else:
        return best, not best.has_arrived(aims).all()
    if best.has_arrived(aims).all() or 2 * best.controller.basis.steps < trials.most_steps:
        return best, False
    slower = trials.of(Shape.spanning(best.shape.order, 2 * trials.most_steps), aims)
    return best, bool((_ratios(slower.reaches, best.reaches) > 1 + REACH_TOLERANCE).any())


@dataclass(frozen=True, kw_only=True)
class _Search:
    """Steps 2 and 3."""

    trials: Trials
    widest: Trial  # on the `aims`
    aims: list[Aim]  # at the starts that must be reached
    draws: Array  # further states that must be feasible
    standings: dict[int, Standing] = field(default_factory=dict)  # by the number of variables
    _tried: dict[int, Trial] = field(default_factory=dict)  # the best of each order
    _hard: list[Aim] = field(default_factory=list)  # at which trials have done worst

    def candidates(self, most_variables: int) -> Iterator[Trial]:
        """The bases within a cap that do the task, smallest first. Then the best of the others."""
        trials, highest = self.trials, self.widest.shape.order
        self._tried[highest] = self.widest
        self._does_task(self.widest)
        lowest = self._lowest_order()
        if trials.variables(lowest) <= FEW_VARIABLES:
            for order in range(lowest + 1, min(lowest + _FURTHER_ORDERS + 1, highest)):
                self._does_task(self._best(order))
        tails = self._as_tails(self._best(lowest))
        if tails is not None and tails.controller.basis.variables <= most_variables:
            yield tails
        allowed = [it for it in range(highest + 1) if trials.variables(it) <= most_variables]
        yield from filter(self._does_task, map(self._best, allowed[lowest:]))
        if allowed and not self._does_task(self._best(allowed[-1])):
            others = (self._tried[order] for order in allowed if order in self._tried)
            yield max(others, key=lambda trial: trial.merit(self.widest.costs))

    def furthest_starts(self, trial: Trial, aims: Sequence[Aim]) -> Array:
        """The trial's starts, each moved out towards its aim unless it then costs too much."""
        further = self.trials.on(trial.shape, trial.controller, aims)
        is_cheap = self._shares(further)[1][: len(aims)] <= 1 + _EDGE_TOLERANCE
        return np.where(is_cheap[:, None], further.starts, trial.starts)

    def _lowest_order(self) -> int:
        failing, passing = -1, self.widest.shape.order
        while passing - failing > 1:
            order = failing + 1
            if order > _LOW_ORDERS or self.trials.variables(order) > FEW_VARIABLES:
                order = (failing + passing) // 2
            if self._does_task(self._best(order)):
                passing = order
            else:
                failing = order
        return passing

    def _best(self, order: int) -> Trial:
        """The order's trial with its best pole, which is sought from that of the nearest order."""
        if order not in self._tried:
            nearest = self._tried[min(filter(None, self._tried), key=lambda it: abs(it - order))]
            span = (nearest.shape.order * order) ** 0.5 * nearest.shape.stretch
            sample = _sample(self.aims, self._hard)
            others = [index for index, aim in enumerate(self.aims) if aim not in sample]
            least = np.delete(self.widest.costs, others)
            found = self.trials.best(Shape.spanning(order, span), self.aims, sample, least)
            if self.aims:
                reaches, costs = self._shares(found)
                self._hard.append(
                    self.aims[np.maximum(-reaches, costs[: len(reaches)] - 2).argmax()]
                )
            self._tried[order] = found
        return self._tried[order]

    def _shares(self, trial: Trial) -> tuple[Array, Array]:
        """The trial's reaches, and its costs from its own starts, as shares of the widest's."""
        least = self.widest.costs
        if not np.array_equal(trial.starts, self.widest.starts):
            least = self.trials.costs(self.widest.controller, trial.starts)[0]
        return _ratios(trial.reaches, self.widest.reaches), _ratios(trial.costs, least)

    def _does_task(self, trial: Trial) -> bool:
        """Whether it does. Its standing is noted, unless it is of tails that do not."""
        (reaches, costs), basis = self._shares(trial), trial.controller.basis
        passes = trial.has_arrived(self.aims).all() and costs.max() <= 1 + COST_TOLERANCE
        passes = passes and trial.controller.is_feasible(self.draws).all()
        if passes or not basis.tails:
            self.standings[basis.variables] = Standing(
                variables=basis.variables,
                pole=basis.pole,
                tails=basis.tails,
                reach=reaches.min(initial=1),
                extra_cost=costs.max() - 1,
                does_task=bool(passes),
            )
        return bool(passes)

    def _as_tails(self, full: Trial) -> Trial | None:
        """The tails of the trial's plans, if they are fewer and do the task.

        The tails of one plan may serve its start alone. So they must also be feasible at the states
        nearby, and nearly as cheap on the way in.
        """
        model, shape, trials = self.trials.model, full.shape, self.trials
        orders, tails = free_steps(model, shape.order), no_tails(model)
        # Moves between the set-points of several signals go in every direction.
        has_many_moves = model.set_points is not None and len(model.set_points.signals.names) > 1
        if orders.variables <= shape.order or has_many_moves:
            return None
        inner = np.vstack([share * full.starts for share in _ON_THE_WAY])
        states = np.vstack([full.starts, inner, *map(self._nearby, full.starts), self.draws])
        states = states[full.controller.is_feasible(states)]
        allowed = (1 + 2 * COST_TOLERANCE) * full.controller.values(inner)
        first = orders.variables // shape.order  # the free step's variables come before the orders'
        for v in trials.plans(full.controller, states):
            known = tails.shape[2]
            tails = with_plan(model, tails, orders.corrections(v[first : first + orders.variables]))
            if tails.shape[2] >= orders.variables:
                return None
            if tails.shape[2] > known:
                controller = trials.controller(shape, tails)
                is_cheap = (controller.values(inner) <= allowed).all()
                if is_cheap and controller.is_feasible(states).all():
                    trial = trials.on(shape, controller, self.aims)
                    if self._does_task(trial):
                        return trial
        return None

    def _nearby(self, start: Array) -> Array:
        """States a little nearer than a start, and to its side along each of the user's axes."""
        axes = np.eye(self.trials.model.scaling.n, len(start))
        return np.asarray(
            start + _NUDGE * (np.abs(start).max() * np.vstack([axes, -axes]) - 2 * start)
        )


def _sample(aims: Sequence[Aim], hard: Sequence[Aim]) -> list[Aim]:
    chosen = [*sorted(aims, key=lambda aim: -aim.distance)[:_SAMPLE], *hard[-_SAMPLE:]]
    return [aim for aim in aims if aim in chosen]


def _ratios(values: Array, others: Array) -> Array:
    """values / others, which is 1 where both are 0 or infinite."""
    with np.errstate(invalid="ignore"):
        ratios = (values + tolerances.ZERO) / (others + tolerances.ZERO)
    return np.asarray(
        np.where(values == others, 1, np.nan_to_num(ratios, nan=np.inf, posinf=np.inf))
    )
