"""Solvers of the min-max problem, behind one protocol."""
