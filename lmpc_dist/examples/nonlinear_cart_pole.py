"""A cart and pole by their full equations of motion. The pole's mass is the parameter p.

The constants are those of the inverted pendulum in the University of Michigan's Control Tutorials.
"""

import numpy as np
from numpy.typing import NDArray

Batch = NDArray[np.float64]  # with a row for each roll-out

CART_MASS = 0.5  # kg
FRICTION = 0.1  # N s/m
ARM = 0.3  # m, from the pivot to the pole's centre of mass
INERTIA_PER_MASS = 0.03  # m^2, about that centre
GRAVITY = 9.8  # m/s^2
SAMPLING_TIME = 0.02  # s


def slope(x: Batch, force: Batch, mass: Batch) -> Batch:
    _, speed, angle, rate = x.T
    sine, cosine = np.sin(angle), np.cos(angle)
    total, inertia = CART_MASS + mass, mass * (INERTIA_PER_MASS + ARM**2)
    coupling = mass * ARM * cosine
    push = force - FRICTION * speed - mass * ARM * rate**2 * sine
    torque = mass * GRAVITY * ARM * sine
    determinant = total * inertia - coupling**2
    acceleration = (inertia * push + coupling * torque) / determinant
    angular_acceleration = (coupling * push + total * torque) / determinant
    return np.column_stack([speed, acceleration, rate, angular_acceleration])


def step(x: Batch, u: Batch, w: Batch, p: Batch) -> Batch:
    """One Runge-Kutta step. The force u and its error w are held."""
    force, mass = u[:, 0] + w[:, 0], p[:, 0]
    first = slope(x, force, mass)
    second = slope(x + SAMPLING_TIME / 2 * first, force, mass)
    third = slope(x + SAMPLING_TIME / 2 * second, force, mass)
    fourth = slope(x + SAMPLING_TIME * third, force, mass)
    return x + SAMPLING_TIME / 6 * (first + 2 * second + 2 * third + fourth)
