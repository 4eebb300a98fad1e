"""Least-norm quadratic programs: DAQP for one state, and a solver for whole batches."""
