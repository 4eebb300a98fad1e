"""The distributions of w, noise and starts. A draw depends only on (key, roll-out, step)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
from scipy.linalg import qr
from scipy.special import log_ndtr, ndtri, ndtri_exp

from lmpc_dist import limits, tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry import qhull
from lmpc_dist.geometry.arrays import Array, Indices, add_product, take, unique_rows
from lmpc_dist.geometry.qhull import Frame
from lmpc_dist.geometry.sets import Box, ConvexSet, Polytope
from lmpc_dist.loop.random import STARTS, uniforms, uniforms_in

_ATTEMPTS = 2**16  # of rejection sampling, for one draw


class Distribution(ABC):
    has_density: ClassVar[bool] = True  # whether two draws are surely different

    @abstractmethod
    def draw(self, key: int, rollouts: Indices, step: int) -> Array:
        """A point for each roll-out, shape (roll-outs, dimension), in internal units."""

    def paths(self, key: int, rollouts: Indices, steps: int) -> Array:
        """The draws of the first steps, shape (steps, dimension, roll-outs)."""
        return np.array([self.draw(key, rollouts, step).T for step in range(steps)], order="C")


def at_corners(given: ConvexSet) -> Distribution:
    return BoxCorners(given) if isinstance(given, Box) else Vertices(given.listed().vertices)


def uniform_on(given: ConvexSet, key: str, remedy: str) -> Distribution:
    """The uniform distribution on a set. One with too many vertices is refused with `remedy`."""
    if isinstance(given, Box) or _fills_its_box(given.listed()):
        lower, upper = given.bounds
        return UniformBox(lower.astype(float), (upper - lower).astype(float))
    return UniformPolytope.of(given.listed(), key, remedy)


def _fills_its_box(W: Polytope) -> bool:
    lower, upper = W.bounds
    gaps = np.minimum(W.vertices - lower, upper - W.vertices)
    wide = int((upper - lower > tolerances.FLAT).sum())
    return len(W.vertices) == 2**wide and bool(gaps.max() <= tolerances.FLAT)


@dataclass(frozen=True)
class BoxCorners(Distribution):
    """Each entry is at either end of its range, so all corners are equally likely."""

    has_density = False

    box: Box

    def draw(self, key: int, rollouts: Indices, step: int) -> Array:
        size = self.box.dimension
        high = uniforms(key, rollouts, step * size, size) > 0.5
        return np.where(high, self.box.upper, self.box.lower)


@dataclass(frozen=True)
class UniformBox(Distribution):
    corner: Array
    widths: Array

    def draw(self, key: int, rollouts: Indices, step: int) -> Array:
        return uniforms_in(self.corner, self.widths, key, rollouts, step * len(self.corner))

    def paths(self, key: int, rollouts: Indices, steps: int) -> Array:
        drawn = uniforms_in(
            np.tile(self.corner, steps), np.tile(self.widths, steps), key, rollouts, 0
        )
        return drawn.T.reshape(steps, len(self.corner), len(rollouts))


@dataclass(frozen=True)
class Vertices(Distribution):
    has_density = False

    vertices: Array

    def draw(self, key: int, rollouts: Indices, step: int) -> Array:
        chosen = uniforms(key, rollouts, step, 1)[:, 0] * len(self.vertices)
        return self.vertices[chosen.astype(np.intp)]


@dataclass(frozen=True)
class UniformPolytope(Distribution):
    """Picks a cone from the centre to a piece of the boundary by volume, then a point in it."""

    centre: Array
    edges: Array  # (cones, rank, n)
    cumulative_share: Array

    @classmethod
    def of(cls, W: Polytope, key: str, remedy: str) -> "UniformPolytope":
        local = Frame.of(W.vertices).local(W.vertices)
        if (rank := local.shape[1]) in limits.TRIANGULATED_VERTICES:
            limits.require_at_most(
                f"{key}: vertices of a set to draw from uniformly in {rank} dimensions",
                len(local),
                limits.TRIANGULATED_VERTICES[rank],
                remedy,
            )
        simplices = np.sort(qhull.triangulated_facets(local)[2], axis=1)
        simplices = simplices[unique_rows(simplices.astype(float), 1)]
        volumes = np.cumsum(np.abs(np.linalg.det(local[simplices])))
        return cls(W.centre, W.vertices[simplices] - W.centre, volumes / volumes[-1])

    def draw(self, key: int, rollouts: Indices, step: int) -> Array:
        size = self.edges.shape[1] + 1
        draws = uniforms(key, rollouts, step * size, size)
        cones = np.searchsorted(self.cumulative_share, draws[:, 0])
        weights = np.diff(np.sort(draws[:, 1:], axis=1), axis=1, prepend=0)
        points: Array = self.centre + (weights[:, :, None] * self.edges[cones]).sum(axis=1)
        return points


@dataclass(frozen=True)
class TruncatedNormal(Distribution):
    """Independent normals, conditioned on lying in W.

    In W's span, w = mode + basis z with z standard normal. Draws come from z's bounding box by
    the inverse distribution function, and are rejected if outside W: never, if W is a box.
    """

    W: ConvexSet
    mode: Array
    basis: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, W: ConvexSet, mean: Array, std: Array) -> "TruncatedNormal":
        lower, upper = W.bounds
        varies = upper - lower > tolerances.FLAT
        if (std[varies] <= 0).any():
            raise InputError("disturbance.std: expected numbers above 0 wherever W has width.")
        std = np.where(varies, std, 1)
        if isinstance(W, Box):
            directions, extremes = np.eye(W.dimension)[:, varies], np.array([lower, upper])
        else:
            extremes = W.listed().vertices
            span = Frame.of(extremes).axes
            free = np.sort(qr(span, pivoting=True)[2][: len(span)])  # axes that parametrise it
            directions, _ = np.linalg.qr(np.linalg.solve(span[:, free], span).T / std[:, None])
        basis = directions * std[:, None]
        mode = W.centre + basis @ directions.T @ ((mean - W.centre) / std)
        corners = (extremes - mode) / std @ directions
        # The formula in `draw` is accurate in the lower tail, so mirror boxes in the upper one.
        sign = np.where(corners.min(axis=0) > 0, -1, 1)
        corners *= sign
        return cls(W, mode, basis * sign, corners.min(axis=0), corners.max(axis=0))

    def draw(self, key: int, rollouts: Indices, step: int) -> Array:
        rank = len(self.lower)
        top = log_ndtr(self.upper)
        ratio = np.exp(log_ndtr(self.lower) - top)
        points, pending = np.empty((len(rollouts), len(self.mode))), np.arange(len(rollouts))
        for attempt in range(_ATTEMPTS):
            draws = uniforms(key, rollouts[pending], (step * _ATTEMPTS + attempt) * rank, rank)
            z = ndtri_exp(top + np.log(ratio + draws * (1 - ratio))).clip(self.lower, self.upper)
            points[pending] = proposed = add_product(self.mode, self.basis, z)
            pending = pending[~self.W.contains(proposed, tolerances.FLAT)]
            if not len(pending):
                return points
        raise InputError(
            "disturbance.mean: the normal distribution has almost no mass in disturbance.set. "
            "Move the mean into the set or raise disturbance.std."
        )


@dataclass(frozen=True)
class Normal(Distribution):
    mean: Array
    std: Array

    def draw(self, key: int, rollouts: Indices, step: int) -> Array:
        size = len(self.std)
        return np.asarray(self.mean + self.std * ndtri(uniforms(key, rollouts, step * size, size)))

    def paths(self, key: int, rollouts: Indices, steps: int) -> Array:
        drawn = ndtri(uniforms(key, rollouts, 0, steps * len(self.std))).T
        shaped = drawn.reshape(steps, len(self.std), len(rollouts))
        return np.asarray(self.mean[:, None] + self.std[:, None] * shaped)


@dataclass(frozen=True)
class ListedStarts:
    """Starts that roll-outs take in turn, which shares them evenly. Each start makes a group.

    Picked `at_random` instead, roll-outs are independent and alike, as confidence intervals need.
    """

    points: Array  # (count, n)
    at_random: bool = False

    @property
    def count(self) -> int:
        return len(self.points)

    def draw(self, key: int, rollouts: Indices) -> tuple[Array, Indices]:
        """Each roll-out's first state, and the number of its group."""
        if self.count == 1:
            states = np.full((self.points.shape[1], len(rollouts)), self.points.T).T
            return states, np.zeros(len(rollouts), dtype=np.intp)
        if self.at_random:
            chosen = (uniforms(key ^ STARTS, rollouts, 0, 1)[:, 0] * self.count).astype(np.intp)
        else:
            chosen = rollouts % self.count
        return take(self.points, chosen), chosen


@dataclass(frozen=True)
class DrawnStarts:
    """Starts from a distribution of the user's states. All roll-outs are in one group."""

    distribution: Distribution
    size: int  # of the model's state. What it remembers is the target's, which is 0
    count: ClassVar[int] = 1

    def draw(self, key: int, rollouts: Indices) -> tuple[Array, Indices]:
        drawn = self.distribution.draw(key ^ STARTS, rollouts, 0)
        states = np.zeros((len(rollouts), self.size), order="F")
        states[:, : drawn.shape[1]] = drawn
        return states, np.zeros(len(rollouts), dtype=np.intp)


Starts: TypeAlias = ListedStarts | DrawnStarts
