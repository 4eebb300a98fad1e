"""Confidence intervals and the distribution-free bound, all at 95%."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, betaln

from lmpc_dist.geometry.arrays import Array

BETA = 0.05  # the chance that an interval or a bound is wrong


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def clopper_pearson(events: float, trials: float) -> Estimate:
    """The exact two-sided interval for the probability of an event."""
    if not trials:
        return Estimate(np.nan, np.nan, np.nan)
    low = betaincinv(events, trials - events + 1, BETA / 2) if events > 0 else 0
    high = betaincinv(events + 1, trials - events, 1 - BETA / 2) if events < trials else 1
    return Estimate(float(events / trials), float(low), float(high))


def transition_share(products: Array) -> Estimate:
    """The share of transitions with an event, when only whole roll-outs are independent.

    `products` sums z z' over roll-outs, with z = (events, transitions, 1). The interval is
    Clopper-Pearson at the number of independent trials that would give the ratio's variance
    across roll-outs (Korn and Graubard, 1998). That variance is taken as if two more roll-outs had
    been seen, one all events and one with none, so that a lucky sample cannot claim certainty:
    with no event the upper end is about 3.7 / roll-outs.
    """
    events, transitions, rollouts = products[2]
    if not transitions:
        return Estimate(np.nan, np.nan, np.nan)
    length = transitions / rollouts
    imagined = np.array([[length, length, 1], [0, length, 1]])
    products = products + imagined.T @ imagined
    share = products[2, 0] / products[2, 1]
    residual = np.array([1, -share, 0])
    variance = residual @ products @ residual / products[2, 1] ** 2
    trials = min(share * (1 - share) / variance * rollouts / (rollouts + 2), transitions)
    _, low, high = clopper_pearson(events / transitions * trials, trials)
    return Estimate(float(events / transitions), low, high)


def hull_risk_bound(support: int, rollouts: int, continuous: bool) -> float:
    """A bound on the chance that a new roll-out leaves the hulls that `support` roll-outs span.

    For any distribution, 1 - (beta / (R C(R, s)))^(1 / (R - s)) (Campi, Garatti and Ramponi,
    2018). If no two roll-outs can share a vertex, the smaller root e of Garatti and Campi (2022):
    beta / R * sum over m = s..R-1 of C(m, s) (1 - e)^(m - s) = C(R, s) (1 - e)^(R - s).
    """
    s, R = support, rollouts
    if s >= R:
        return 1.0
    log_choose = -np.log(R + 1) - betaln(s + 1, R - s + 1)
    low, high = s / R, float(-np.expm1((np.log(BETA / R) - log_choose) / (R - s)))
    for _ in range(60 if continuous else 0):
        # Times e^(s + 1), the sum is the chance of more than s events in R trials.
        e = (low + high) / 2
        right = np.exp(log_choose + (s + 1) * np.log(e) + (R - s) * np.log1p(-e)) if e < 1 else 0
        low, high = (e, high) if BETA / R * betainc(s + 1, R - s, e) < right else (low, e)
    return high
