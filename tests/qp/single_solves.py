"""DAQP a state at a time, which the compiled solvers are held to."""

import numpy as np

from lmpc_dist.geometry.daqp_solver import DaqpSolver
from lmpc_dist.qp import active_set, batch, laws, least_norm


def one_by_one(program, states):
    return np.array([least_norm.solve(program, DaqpSolver(program.M), state) for state in states])


def counting_solves(monkeypatch):
    """A list that gets the program's number of rows for each state that no law serves."""
    solves = []

    def solve_each(program, states, active):
        solves.extend([len(program.M)] * len(states))
        return active_set.solve_each(program, states, active)

    for module in (batch, laws):
        monkeypatch.setattr(module, "solve_each", solve_each)
    return solves
