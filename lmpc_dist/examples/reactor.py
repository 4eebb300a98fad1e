"""A stirred tank with an exothermic first-order reaction A -> B, cooled through its jacket.

The equations and constants are those of M. A. Henson and D. E. Seborg, "Nonlinear Process Control"
(1997). The states are the concentration of A and the temperature, the input is the coolant's
temperature, and w is how far the feed's concentration and temperature are from their usual values.
"""

import numpy as np
from numpy.typing import NDArray

Batch = NDArray[np.float64]  # with a row for each roll-out

FLOW, VOLUME = 100.0, 100.0  # L/min, L
FEED_CONCENTRATION, FEED_TEMPERATURE = 1.0, 350.0  # mol/L, K
DENSITY, HEAT_CAPACITY = 1000.0, 0.239  # g/L, J/(g K)
HEAT_OF_REACTION = 5e4  # J/mol, given off
ACTIVATION_TEMPERATURE, RATE_FACTOR = 8750.0, 7.2e10  # K, 1/min
HEAT_TRANSFER = 5e4  # J/(min K)
SAMPLING_TIME, SUBSTEPS = 0.05, 4  # min


def slope(x: Batch, u: Batch, w: Batch) -> Batch:
    concentration, temperature = x.T
    rate = RATE_FACTOR * np.exp(-ACTIVATION_TEMPERATURE / temperature) * concentration
    feed = FLOW / VOLUME * (np.array([FEED_CONCENTRATION, FEED_TEMPERATURE]) + w - x)
    heat = HEAT_OF_REACTION * rate + HEAT_TRANSFER / VOLUME * (u[:, 0] - temperature)
    return np.asarray(feed + np.column_stack([-rate, heat / (DENSITY * HEAT_CAPACITY)]))


def step(x: Batch, u: Batch, w: Batch) -> Batch:
    """A sampling time of Runge-Kutta steps, while u and w are held."""
    time = SAMPLING_TIME / SUBSTEPS
    for _ in range(SUBSTEPS):
        first = slope(x, u, w)
        second = slope(x + time / 2 * first, u, w)
        third = slope(x + time / 2 * second, u, w)
        fourth = slope(x + time * third, u, w)
        x = x + time / 6 * (first + 2 * second + 2 * third + fourth)
    return x
