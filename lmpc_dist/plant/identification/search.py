"""The choice of the delays and the order, among refined subspace models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmpc_dist import activity
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.plant.identification.experiment import SEARCH_VALUES, Experiment
from lmpc_dist.plant.identification.predictor import Predictor

HIGHEST_ORDER = 30
LONGEST_DELAY = 50
_PATIENCE = 3  # orders that may gain nothing before the search ends
_SIMPLE = 4  # the highest order that is tried again at shorter delays
_PASTS = 3, 5, 8, 12, 20, 30, 45, 70
_SEARCH_STEPS, _FINAL_STEPS = 12, 20
_FINAL_WORK = 4_000_000  # values times parameters, of the last refinement
_DRIFT_GAINS = 0.05, 0.6
_FOLLOWS = 0.25  # the share of variance that a model may miss, for its simulation to set a bar
_RECURS = 0.7  # the correlation of an input's moves with later ones
_NEGLIGIBLE = 1e-4  # a share of variance


@dataclass(frozen=True)
class Candidate:
    model: Predictor
    experiment: Experiment

    @cached_property
    def score(self) -> float:
        """Its loss on both parts, plus Schwarz's price for its parameters."""
        model, parts = self.model, (self.experiment.fitted, self.experiment.held)
        counts = [sum(map(len, spans)) for spans in parts]
        loss = np.average([model.loss(spans) for spans in parts], weights=counts)
        parameters = model.parameters + len(model.A) * sum(map(len, parts))  # and first states
        return float(loss + parameters * np.log(sum(counts)) / sum(counts))

    @cached_property
    def longest(self) -> int:
        return max(map(len, self.experiment.held))

    @property
    def settles(self) -> bool:
        """Whether its response to the inputs dies away well within a held-back span."""
        return bool(self.model.radius < 1 - 2 / self.longest)

    @cached_property
    def misses(self) -> Array:
        return self.model.misses([*self.experiment.trials.values()], self.longest)

    @property
    def missed(self) -> Array:
        """The share of each held-back output's variance that it misses, from the inputs alone."""
        return np.asarray(np.square(self.misses).mean(axis=0))

    @property
    def bar(self) -> float:
        """The most that an equally good model may miss. Slow errors leave more to luck."""
        power = np.square(np.abs(np.fft.rfft(self.misses, axis=0))).sum(axis=1)
        luck = 2 * np.linalg.norm(power) / power.sum()
        return float(self.missed.sum() * np.exp(luck) + _NEGLIGIBLE)

    def refined(self, steps: int = _SEARCH_STEPS) -> "Candidate":
        return Candidate(self.model.refined(self.experiment.fitted, steps), self.experiment)


def _lowest(candidates: Sequence[Candidate]) -> Candidate:
    return min(candidates, key=lambda it: it.score)


def _best(candidates: Sequence[Candidate]) -> Candidate:
    """The one of the lowest score, among those that follow the held-back part about as well as any.

    On smooth logs the best predictor of one step can be far off, even unstable, over many. Where
    disturbances dominate, no model follows, and under feedback a wrong one may come nearest.
    """
    usable = [it for it in candidates if it.score < np.inf]
    following = [it for it in usable if it.settles and it.missed.max() < _FOLLOWS]
    if not following:
        return _lowest(candidates)
    bar, least = min(it.bar for it in following), min(it.missed.sum() for it in following)
    # A mode that is slower than the log can show must earn its place, as an integrator does.
    return _lowest(
        [it for it in usable if (it.missed.sum() <= bar if it.settles else it.bar < least)]
    )


def best_model(experiment: Experiment, order: int | None) -> Candidate:
    """The best model and delays, of the given order or of any."""
    orders = [order] if order else range(1, HIGHEST_ORDER + 1)
    guess = _first_delays(experiment)
    found = _best_at_any_delay(replace(experiment, delays=guess), orders)
    # Under too long a delay, states that ring can fake a lead, and hide a simpler model.
    simple = orders[: min(found.model.order, _SIMPLE)]
    again = {tuple(it // 2 for it in guess): simple, found.experiment.delays: orders}
    # Where an input repeats itself, the guess may be short by whole repeats.
    again.setdefault(tuple(map(_one_repeat_later, experiment.samples.T, guess)), simple)
    for delays in sorted(again.keys() - {guess}):
        other = _best_at_any_delay(replace(experiment, delays=delays), again[delays])
        found = _best([found, other])
    activity.working_on("refining the best model")
    values = max(_FINAL_WORK // found.model.parameters, SEARCH_VALUES)
    final = Candidate(found.model, replace(found.experiment, values=values))
    return _best([final, final.refined(_FINAL_STEPS)])


def _first_delays(experiment: Experiment) -> tuple[int, ...]:
    """For each input, the shorter of two guesses from a long regression.

    One is the first lags that it can do without, by Akaike's rule. That is too long for a smooth
    input, whose lags stand in for each other. The other is where a few lags alone do best.
    """
    moments, found = experiment.lagged(LONGEST_DELAY + 10), []
    lags, price = range(1, moments.lags + 1), 2 * experiment.outputs / moments.count
    for entry in range(experiment.inputs):
        others = moments.columns([it for it in range(moments.signals) if it != entry], lags)
        losses = [
            [
                moments.loss(np.append(others, moments.columns([entry], kept))) - saved
                for kept, saved in ((lags[delay:], price * delay), (lags[delay : delay + 2], 0))
            ]
            for delay in range(min(LONGEST_DELAY + 1, moments.lags))
        ]
        found.append(int(np.argmin(losses, axis=0).min()))
    return tuple(found)


def _one_repeat_later(signal: Array, delay: int) -> int:
    """The delay plus the time after which the signal's moves recur in either direction, if any."""
    moves, lags = np.nan_to_num(np.diff(signal)), range(1, LONGEST_DELAY - delay + 1)
    recurs = [abs(moves[lag:] @ moves[:-lag]) > _RECURS * (moves @ moves) for lag in lags]
    return delay + lags[np.argmax(recurs)] if any(recurs) and not recurs[0] else delay


def _best_at_any_delay(experiment: Experiment, orders: Sequence[int]) -> Candidate:
    """Further states can make up for a wrong delay, so the best smaller model is tried too."""
    found = _candidates(experiment, orders)
    size = _best(found).model.order
    smaller = [it for it in found if it.model.order < size]
    return _best([_best_delays(_best(some)) for some in (found, smaller) if some])


def _best_delays(found: Candidate) -> Candidate:
    """Moves one delay at a time, by a long stride and then a short one, while that helps."""
    activity.working_on("trying other delays")
    tried = {found.experiment.delays}
    for stride in (4, 1):
        for entry, is_later in np.ndindex(found.experiment.inputs, 2):
            while True:
                delays = list(found.experiment.delays)
                delays[entry] += stride if is_later else -stride
                if tuple(delays) in tried or not 0 <= delays[entry] <= LONGEST_DELAY:
                    break
                tried.add(tuple(delays))
                moved = Candidate(found.model, replace(found.experiment, delays=tuple(delays)))
                found = _best([found, moved.refined(_SEARCH_STEPS // 2)])
    return found


def _candidates(experiment: Experiment, orders: Sequence[int]) -> list[Candidate]:
    """Refined models of each order, until higher ones have stopped gaining."""
    levels, changes = (_subspace_models(experiment, orders, it) for it in (False, True))
    found: list[Candidate] = []
    for size in orders:
        activity.working_on(f"trying the order {size}")
        plain = [it for it in levels if it.order == size]
        if not plain or (found and size > _best(found).model.order + _PATIENCE):
            break
        found += _refined(experiment, plain, [it for it in changes if it.order == size])
    if not found or _lowest(found).score == np.inf:
        raise InputError(
            f"No model of order {orders[0]} could be fitted to so few samples. Log for longer, or "
            "give a lower order."
        )
    # A larger model that has converged is often a better start than a subspace model.
    for size in reversed(orders[:-1]):
        if (best := _best(found).model).order == size + 1:
            found += _refined(experiment, [best.reduced(experiment.fitted)], [])
    return found


def _refined(
    experiment: Experiment, starts: list[Predictor], changes: list[Predictor]
) -> list[Candidate]:
    """The best start, refined for any noise, for sensor noise alone, and for a drift."""

    def refined(models: list[Predictor]) -> Candidate:
        return _lowest([Candidate(it, experiment) for it in models]).refined()

    found = [refined(starts), refined([it.undisturbed() for it in starts])]
    responses = [it.model for it in found] + changes
    return [*found, refined([it.drifting(gain) for it in responses for gain in _DRIFT_GAINS])]


def _subspace_models(
    experiment: Experiment, orders: Sequence[int], differenced: bool
) -> list[Predictor]:
    moments = experiment.lagged(_PASTS[-1], differenced)
    pasts = sorted({min(past, moments.lags) for past in _PASTS})
    return [model for past in pasts for model in moments.predictors(past, orders)]
