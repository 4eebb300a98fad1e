"""Runs and their exports, which the tests of the C share."""

import shlex
import shutil
from functools import cache

import numpy as np
import pytest

import lmpc_dist as lmpc
from scripts import export_check
from tests.codegen.c_programs import loaded

FEW = {"learning.rollouts": 20, "learning.validation": 20}
DIAMOND = {"H": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "h": [1, 1, 1, 1]}
CART = {"A": [[1, 0.5], [0, 1]], "B": [0, 0.5], "E": [0.25, 1]}
OTHERS = {
    "speed limit": {
        "system": {"A": [[1, 1], [0, 1]], "B": [0, 1]},
        "constraints": {"state": [10, 0.7], "input": 0.9},
        "disturbance": {"set": 0.03},
        "task": {"start": [-9, 0]},
        "learning": {"method": "certified", "iterations": 1},
    },
    # Its hardest start lies so near the edge that the whole allowance for rounding would lose it.
    "far start": {
        "system": {"A": [[1, 1], [0, 1]], "B": [0, 1]},
        "constraints": {"input": 1},
        "disturbance": {"set": 0.01},
        "task": {"direction": [-1, -1]},
        "learning": {"method": "tube", "horizon": 5, "iterations": 8},
    },
    "far target": {
        "system": {"A": [[1, 0.5], [0, 1]], "B": [0, 0.5]},
        "constraints": {"state": [np.inf, 0.7], "input": 1, "input_rate": 0.3},
        "disturbance": {"set": [0, 0.01]},
        "task": {"target": [1000, 0], "start": [990, 0]},
        "learning": {"method": "tube", "iterations": 1},
    },
    "diamond": {
        "system": {"A": [[1, 0.5], [0, 1]], "B": [[0.1, 0], [0, 0.5]]},
        "constraints": {"state": 8, "input": DIAMOND, "input_rate": {**DIAMOND, "h": [0.4] * 4}},
        "disturbance": {"set": 0.01},
        "task": {"direction": [-1, 0]},
        "learning": {"method": "tube", "iterations": 2},
    },
    "open": {
        "system": {"A": 0.5, "B": 1},
        "constraints": {"input": 1},
        "disturbance": {"set": 0.1},
        "task": {"direction": [1]},
        "learning": {"method": "sampled", "iterations": 1, "horizon": 8},
    },
    # A speed limit and a rate limit, about a target at which a float is good to 6e-5.
    "moves": {
        "system": {"A": [[1, 0.5], [0, 1]], "B": [0, 0.5], "E": [0.25, 1]},
        "constraints": {
            "state": {"lower": [990, -0.7], "upper": [1008, 0.7]},
            "input": 1,
            "input_rate": 0.3,
        },
        "disturbance": {"set": 0.01},
        "task": {"target": [1000, 0], "duration": 100},
        "reference": {"signals": ["x1"], "range": {"lower": 995, "upper": 1005}},
        "learning": {"max_variables": 5},
    },
    # Late, noisy and coarse readings of a plant far from 0, and an input that is late too.
    "late": {
        "system": {
            **{"A": [[0, 1], [0, -1]], "B": [0, 1], "E": [0, 1], "continuous": True},
            **{"sampling_time": 0.5, "input_delay": 0.7},
        },
        "measurement": {"signals": ["x1"], "noise": 0.005, "resolution": 0.004, "delay": 0.8},
        "constraints": {
            "state": {"lower": [95, -0.7], "upper": [104, 0.7]},
            "input": 1,
            "input_rate": 0.5,
        },
        "disturbance": {"set": {"lower": -0.01, "upper": 0.02}},
        "task": {"target": [100, 0], "duration": 50},
        "reference": {"signals": ["x1"], "range": {"lower": 97, "upper": 103}},
        "learning": {"max_variables": 5},
    },
    "kiln": {
        "system": {
            "transfer": {"gain": 2, "lags": [4, 1], "leads": [-1], "delay": 1.5},
            "sampling_time": 1,
            "operating_point": {"input": 3, "output": 80},
            "output_names": ["heat */ in"],
        },
        "measurement": {"noise": 0.02, "delay": 1},
        "constraints": {"output": {"lower": 78, "upper": 83}, "input": {"lower": 1, "upper": 5}},
        "disturbance": {"set": 0.03},
    },
    # The last three have sampled margins. Here the input acts at once on a limited output.
    "gusty": {
        "system": {**CART, "C": [[1, 0]], "D": [[0.05]]},
        "constraints": {"state": [9, 0.7], "output": 5, "input": 0.4},
        "disturbance": {"distribution": "normal", "std": 0.02},
        "task": {"duration": 40},
        "reference": {"signals": ["x1"], "range": 6},
        "learning": {"max_variables": 4, "iterations": 1},
    },
    # An estimator that reads the whole state, and so only has the load to find.
    "drifting": {
        "system": {**CART, "input_delay": 1},
        "constraints": {"state": [6, 0.7], "input": 1, "input_rate": 0.5},
        "disturbance": {
            "distribution": "normal",
            "mean": 0.005,
            "std": 0.01,
            "correlation_time": 3,
        },
        "task": {"target": [0, -0.0025], "duration": 40},
        "reference": {"signals": ["x1"], "range": 6},
        "learning": {"max_variables": 4, "iterations": 1},
    },
    "hazy": {
        "system": {**CART, "state_names": ["place", "speed */"]},
        "measurement": {"signals": ["place"], "std": 0.01},
        "constraints": {"state": [6, 0.7], "input": 1, "share_of_time": {"speed */": 0.1}},
        "disturbance": {"distribution": "normal", "std": 0.01, "correlation_time": 2},
        "task": {"duration": 40},
        "reference": {"signals": ["place"], "range": 6},
        "learning": {"max_variables": 4, "iterations": 1},
    },
}


@pytest.fixture(scope="session")
def study(tmp_path_factory, paper_run):
    """A run by its name. A tube's controller is that of the full study, with few roll-outs."""

    @cache
    def make(name):
        if name == "paper":
            # An export leaves a record in its run, and other tests share this one.
            return lmpc.open_run(
                shutil.copytree(paper_run.path, tmp_path_factory.mktemp("run") / name)
            )
        problem = lmpc.Problem(**OTHERS[name]) if name in OTHERS else lmpc.load_problem(name)
        return lmpc.run(problem.replace(FEW), tmp_path_factory.mktemp("run"), workers=0)

    return make


@pytest.fixture(scope="session")
def in_c(study, tmp_path_factory):
    """A run by its name, the folder and figures of its export, and any `lmpc_control`."""

    @cache
    def make(name, float32):
        folder = tmp_path_factory.mktemp("c")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("CC", shlex.join(["gcc", *export_check.STRICT]))
            figures = lmpc.export(study(name), folder, float32=float32)
        run, dtype = study(name), np.float32 if float32 else np.float64
        return run, folder, figures, None if run.problem.needs_memory else loaded(folder, dtype)

    return lambda name, float32=False: make(name, float32)
