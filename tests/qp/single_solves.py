"""DAQP a state at a time, which batches are held to."""

import numpy as np

from lmpc_dist.geometry.daqp_solver import DaqpSolver
from lmpc_dist.qp import batch, least_norm


def one_by_one(program, states):
    found = [least_norm.solve(program, DaqpSolver(program.M), state).v for state in states]
    return np.where(program.admits(states)[:, None], found, np.inf)


def counting_solves(monkeypatch):
    solves = []
    monkeypatch.setattr(batch, "solve", lambda *a: solves.append(a) or least_norm.solve(*a))
    return solves
