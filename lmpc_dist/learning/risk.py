"""Confidence intervals and the distribution-free bound, at 95%; and ranges for shares of steps."""

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` on first use, so workers never do
from scipy.special import betainc, betaincinv, betaln, logsumexp, ndtr

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices

BETA = 0.05  # the chance that an interval or a bound is wrong
# No sample can rule out rare, long roll-outs. Ranges allow for ones this many times the mean.
UNSEEN_LENGTH = 10
_NEAR_THE_MEAN = 0.1  # standard deviations, within which the saddlepoint formula nears 0 / 0
_MOST_SCORES = 10_000  # that are kept, so that memory does not grow with R
_STAKES = 0.9 * 0.4 ** np.arange(8)


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def columns(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


_NO_ESTIMATE = Estimate(np.nan, np.nan, np.nan)


def clopper_pearson(events: float, trials: float) -> Estimate:
    """The exact two-sided interval for the probability of an event."""
    if not trials:
        return _NO_ESTIMATE
    low = betaincinv(events, trials - events + 1, BETA / 2) if events > 0 else 0
    high = betaincinv(events + 1, trials - events, 1 - BETA / 2) if events < trials else 1
    return Estimate(float(events / trials), float(low), float(high))


def trials_to_show(risk: float) -> int:
    """The fewest for which the interval ends at or below `risk`, if none has the event."""
    trials = math.ceil(math.log(BETA / 2) / math.log1p(-risk))
    return trials if clopper_pearson(0, trials).high <= risk else trials + 1


def score_bound(above: int, rollouts: int) -> float:
    """A bound on the chance that a new score passes the one that has this many `above` it."""
    return float(betaincinv(above + 1, rollouts - above, 1 - BETA))


def scores_to_show(risk: float) -> int:
    """The fewest roll-outs whose largest score has a bound of at most `risk`."""
    count = math.ceil(math.log(BETA) / math.log1p(-risk))
    return count if score_bound(0, count) <= risk else count + 1


def scores_above(rollouts: int, risk: float) -> int:
    """The most scores that may lie above the chosen one, for a bound of at most `risk`, or 0."""
    counts = range(1, min(rollouts, _MOST_SCORES))
    return bisect_right(counts, risk, key=lambda above: score_bound(above, rollouts))


def mean_share(shares: Array, rollouts: Indices) -> Estimate:
    """The mean share of a roll-out, where `rollouts[k]` had `shares[k]`, and its interval.

    If the true mean is m, any bet's product of 1 + stake * (m - share) has the expectation 1. So
    has the average over several stakes, which by Markov's inequality is seldom large (Waudby-Smith
    and Ramdas, 2024). That needs only independent roll-outs.
    """

    def upper_end(shares: Array) -> float:
        def excess(mean: float) -> float:
            stakes = _STAKES / (1 - mean)  # so that no bet can lose all
            gains = np.log1p(np.outer(stakes, mean - shares)) @ rollouts
            return float(logsumexp(gains) - math.log(len(stakes) * 2 / BETA))

        highest = 1 - tolerances.ZERO
        return float(scipy.optimize.brentq(excess, 0, highest)) if excess(highest) > 0 else 1.0

    mean = float(shares @ rollouts / rollouts.sum())
    return Estimate(mean, 1 - upper_end(1 - shares), upper_end(shares))


def rollout_share(events: int, undecided: int, rollouts: int) -> Estimate:
    """The chance of an event, when `undecided` roll-outs were cut short before they had one.

    They might still have had it, so the upper end counts them as events.
    """
    if undecided == rollouts:
        return _NO_ESTIMATE
    high = clopper_pearson(events + undecided, rollouts).high
    return clopper_pearson(events, rollouts)._replace(high=high)


def transition_share(events: Array, transitions: Array, rollouts: Array) -> Estimate:
    """The share of transitions with an event, when only whole roll-outs are independent.

    Its range is no confidence interval, since rare roll-outs may be longer than it allows for.
    `rollouts[k]` roll-outs had `events[k]` events in `transitions[k]` transitions.

    Clopper-Pearson's upper end is a quantile of the share under independent exponential weights
    on the trials, with one more trial that is an event. Here the weights are on roll-outs, and
    the one more is a long roll-out of nothing but events. The lower end is the same for non-events.
    """
    total = transitions @ rollouts
    if not total:
        return _NO_ESTIMATE
    mean_length = total / rollouts[transitions > 0].sum()
    longest = max(UNSEEN_LENGTH * mean_length, transitions.max())
    low = 1 - _upper_share(transitions - events, transitions, rollouts, longest)
    high = _upper_share(events, transitions, rollouts, longest)
    return Estimate(float(events @ rollouts / total), low, high)


def _upper_share(events: Array, transitions: Array, rollouts: Array, longest: float) -> float:
    if (events == transitions).all():
        return 1.0
    events, transitions = np.append(events, longest), np.append(transitions, longest)
    rollouts = np.append(rollouts, 1)

    def excess_chance(share: float) -> float:
        return _chance_positive(events - share * transitions, rollouts) - BETA / 2

    centre = events @ rollouts / (transitions @ rollouts)
    return float(scipy.optimize.brentq(excess_chance, centre, 1, xtol=tolerances.NEGLIGIBLE))


def _chance_positive(terms: Array, counts: Array) -> float:
    """P(sum of terms[k] G_k > 0) for independent G_k ~ Gamma(counts[k]), if the mean is at most 0.

    This is the saddlepoint approximation Phi(-r - log(u / r) / r), from the sum's cumulant
    generating function K(s) = -sum of counts[k] log(1 - s terms[k]).
    """
    if terms.max() <= 0:
        return 0.0
    terms = terms / terms.max()
    if counts @ terms > -_NEAR_THE_MEAN * np.sqrt(counts @ terms**2):
        return 0.5
    saddle = scipy.optimize.brentq(
        lambda s: counts @ (terms / (1 - s * terms)), 0, 1 - tolerances.NEGLIGIBLE
    )
    r = np.sqrt(2 * counts @ np.log1p(-saddle * terms))
    u = saddle * np.sqrt(counts @ (terms / (1 - saddle * terms)) ** 2)
    return float(ndtr(-r - np.log(u / r) / r))


def hull_risk_bound(support: int, rollouts: int, continuous: bool, claims: int = 1) -> float:
    """A bound on the chance that a new roll-out leaves the hulls that `support` roll-outs span.

    Each of several `claims` gets an equal share of beta, so that their bounds all hold together.

    For any distribution, 1 - (beta / (R C(R, s)))^(1 / (R - s)) (Campi, Garatti and Ramponi,
    2018). If no two roll-outs can share a vertex, the smaller root e of Garatti and Campi (2022):
    beta / R * sum over m = s..R-1 of C(m, s) (1 - e)^(m - s) = C(R, s) (1 - e)^(R - s).
    """
    s, R, beta = support, rollouts, BETA / claims
    if s >= R:
        return 1.0
    log_choose = -np.log(R + 1) - betaln(s + 1, R - s + 1)
    low, high = s / R, float(-np.expm1((np.log(beta / R) - log_choose) / (R - s)))
    for _ in range(60 if continuous else 0):
        # Times e^(s + 1), the sum is the chance of more than s events in R trials.
        e = (low + high) / 2
        right = np.exp(log_choose + (s + 1) * np.log(e) + (R - s) * np.log1p(-e)) if e < 1 else 0
        low, high = (e, high) if beta / R * betainc(s + 1, R - s, e) < right else (low, e)
    return high
