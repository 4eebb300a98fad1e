"""Weighted distances to a polytope, with the tangent planes that a cutting-plane method needs."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy  # which loads `optimize` on first use, so most workers never do

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, argmax_affine, max_affine
from lmpc_dist.geometry.convex_function import Planes
from lmpc_dist.geometry.hulls import box_halfspaces, enumerate_vertices
from lmpc_dist.geometry.sets import Polytope


def _sum_support(errors: Array, directions: Array) -> Array:
    """The support function of the Minkowski sum of the hulls of errors[k], each (points, n)."""
    supports = (max_affine(term, np.zeros(len(term)), directions) for term in errors)
    return sum(supports, np.zeros(len(directions)))


@dataclass(frozen=True)
class PlanarDistance:
    """A distance that is the maximum of a list of planes."""

    planes: Planes

    @classmethod
    def l1(cls, target: Polytope, weights: Array) -> "PlanarDistance":
        """min over d in the target of sum_i weights[i] |x_i - d_i|.

        By duality this is the maximum of s . x - support(s) over |s_i| <= weights[i], so there is
        one plane for each vertex of the support function's graph over that box.
        """
        H, h = box_halfspaces(-np.ones(len(weights)), np.ones(len(weights)))
        size = np.abs(target.vertices * weights).max() or 1.0
        support = Planes(target.vertices * weights / size, np.zeros(len(target.vertices)))
        graph = support.graph_vertices(enumerate_vertices(H, h), H, h)
        slopes = np.where(np.abs(graph.vertices) < tolerances.ROUNDING, 0, graph.vertices) * weights
        return cls(Planes(slopes, -target.support(slopes)))

    def __call__(self, points: Array) -> Array:
        return max_affine(self.planes.slopes, self.planes.offsets, points, least=0.0)

    def tangents(self, points: Array) -> tuple[Array, Array]:
        """The values (m,) and a subgradient (m, n) at each point."""
        heights, best = argmax_affine(self.planes.slopes, self.planes.offsets, points)
        return heights, self.planes.slopes[best]

    def widened(self, errors: Array) -> "PlanarDistance":
        """An upper bound on the distance of x + e, over e in the sum of the hulls of errors[k]."""
        slopes = np.asfortranarray(self.planes.slopes)  # as `argmax_affine` reads them
        return PlanarDistance(Planes(slopes, self.planes.offsets + _sum_support(errors, slopes)))


@dataclass(frozen=True)
class SquaredDistance:
    """min over H d <= h of sum_i weights[i] (x_i - d_i)^2."""

    H: Array
    h: Array
    weights: Array

    def __call__(self, points: Array) -> Array:
        return self.tangents(points)[0]

    def tangents(self, points: Array) -> tuple[Array, Array]:
        root = np.sqrt(self.weights)
        steps = np.array([least_distance(self.H / root, self.h - self.H @ x) for x in points])
        steps = steps.reshape(points.shape)
        return (steps**2).sum(axis=1), -2 * steps * root

    def widened(self, errors: Array) -> "SquaredDistance":
        return SquaredDistance(self.H, self.h - _sum_support(errors, self.H), self.weights)


Distance: TypeAlias = PlanarDistance | SquaredDistance


def least_distance(H: Array, h: Array) -> Array:
    """The shortest z with H z <= h, through non-negative least squares (Lawson and Hanson)."""
    lengths = np.linalg.norm(H, axis=1)
    size = (-h / lengths).max()
    if size <= 0:
        return np.zeros(H.shape[1])
    # The small allowance keeps opposite rows that describe an equality from excluding each other.
    system = -np.vstack([H.T, (h + tolerances.NEGLIGIBLE * lengths) / size]) / lengths
    target = np.eye(len(system))[-1]
    residual: Array = system @ scipy.optimize.nnls(system, target, maxiter=50 * len(h))[0] - target
    step: Array = -size * residual[:-1] / residual[-1]
    return step
