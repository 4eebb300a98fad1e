"""Convex sets. Each keeps the form that it was given in, and lists its vertices only when asked."""

from lmpc_dist.geometry.sets.base import ConvexSet, EmptySetError
from lmpc_dist.geometry.sets.box import Box
from lmpc_dist.geometry.sets.halfspaces import Halfspaces
from lmpc_dist.geometry.sets.image import LinearImage, Points
from lmpc_dist.geometry.sets.polytope import Polytope

__all__ = ["Box", "ConvexSet", "EmptySetError", "Halfspaces", "LinearImage", "Points", "Polytope"]
