"""Least-norm quadratic programs: a compiled solver for each state, and laws for whole batches."""
