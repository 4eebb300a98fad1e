"""Polytopes, convex piecewise-affine functions and invariant sets. Knows nothing of LMPC."""
