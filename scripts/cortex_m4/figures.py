"""What is measured for one task, as a column of the table, and the targets that it is held to."""

from typing import NamedTuple

import numpy as np

from scripts.cortex_m4 import ours, peers
from scripts.cortex_m4.board import FOLLOWING, INFEASIBLE, INVALID, OPTIMAL, UNSOLVED
from scripts.cortex_m4.ordinary_mpc import TEXTBOOK, VERSIONS, OrdinaryMPC, shortest
from scripts.cortex_m4.rests import Rests
from scripts.cortex_m4.tasks import BROKEN

SAFE, BEST_EFFORT = (OPTIMAL, FOLLOWING), (INFEASIBLE, UNSOLVED, INVALID)
# Each peer, and how many times our worst step its own should take.
PEERS = {"DAQP": (peers.measure_daqp, 10), "OSQP": (peers.measure_osqp, 50)}


class Target(NamedTuple):
    figure: str
    found: float
    least: float | None = None
    most: float | None = None

    @property
    def is_met(self):
        return self.found <= self.most if self.least is None else self.found >= self.least

    def __str__(self):
        wanted = f"at most {self.most:,}" if self.least is None else f"at least {self.least:,}"
        found = f"{self.found:,.2f}" if isinstance(self.found, float) else f"{self.found:,}"
        return f"{self.figure}: {found}, for {wanted}"


def of_ours(task, code, measured):
    """Figures by name, and targets."""
    steps, kicked = measured.steps, measured.kicked
    worst, best_effort = steps.worst(*SAFE), kicked.worst(*BEST_EFFORT)
    broken = np.sum(task.excess(steps.states, steps.inputs) > BROKEN)
    unsafe = np.isin(steps.statuses, BEST_EFFORT).sum()
    kicks_beyond = np.isin(kicked.statuses, BEST_EFFORT).sum()
    figures = {
        "variables": ours.constant(code, "VARIABLES"),
        "rows": ours.constant(code, "ROWS"),
        "flash, bytes": measured.flash,
        "RAM, bytes": measured.ram,
        "  of which stack": measured.stack,
        "lmpc_init": measured.init.instructions[0],
        "steps": len(steps.statuses),
        "  that follow the stored plan": np.sum(steps.statuses == FOLLOWING),
        "worst step": worst,
        "mean step": round(steps.instructions.mean()),
        "most iterations": steps.iterations.max(),
        "iterations allowed": ours.constant(code, "MAX_ITERATIONS"),
        "steps after kicks": len(kicked.statuses),
        "  that are best efforts": kicks_beyond,
        "  worst that is safe": kicked.worst(*SAFE),
        "  worst best effort": best_effort,
    }
    targets = [
        Target("steps that break a limit", broken, most=0),
        Target("best efforts without a kick", unsafe, most=0),
        Target("worst safe step", max(worst, kicked.worst(*SAFE)), most=task.max_instructions),
        # It is NaN, and so missed, if no kick led to a best effort.
        Target("best effort / worst step", (best_effort or np.nan) / worst, most=2),
    ]
    if task.max_flash:
        targets.append(Target("flash", measured.flash, most=task.max_flash))
    if task.max_ram:
        targets.append(Target("RAM", measured.ram, most=task.max_ram))
    return figures, targets


def beside_peers(task, code, scenario, our_worst):
    """Figures by section and name, and a target for each version of each peer."""
    rests, moves = Rests(task), task.moves()
    best_cost = OrdinaryMPC(task, rests, task.long_horizon).cost
    steps = ours.measure(code, moves).steps
    our_cost = rests.cost(moves, steps.states, steps.inputs)
    sections, targets = {"Cost over a long horizon's": {"ours": f"{our_cost / best_cost:.3f}"}}, []
    for version in VERSIONS:
        mpc = shortest(version, task, rests, scenario, best_cost)
        sections["Cost over a long horizon's"][version] = f"{mpc.cost / best_cost:.3f}"
        for name in ["DAQP"] if version == TEXTBOOK else PEERS:
            measure, least = PEERS[name]
            measured = measure(mpc, scenario)
            ratio = measured.steps.worst(OPTIMAL) / our_worst
            figures = of_peer(mpc, scenario, measured)
            sections[f"{name}, {version}"] = figures | {"  over ours": f"{ratio:.2f}"}
            targets.append(Target(f"{name}'s worst step / ours, {version}", ratio, least=least))
    return sections, targets


def of_peer(mpc, scenario, measured):
    steps = measured.steps
    errors = peers.input_errors(mpc, scenario, steps)
    median, largest = np.nanquantile(errors, [0.5, 1])
    return {
        "horizon": mpc.horizon,
        "flash, bytes": measured.flash,
        "RAM, bytes": measured.ram,
        "steps": len(steps.statuses),
        "  called infeasible": np.sum(steps.statuses == INFEASIBLE),
        "  unsolved": np.sum(steps.statuses == UNSOLVED),
        "  solved, but infeasible on the host": np.isnan(errors).sum(),
        "input error: median, largest": f"{median:.0e}, {largest:.0e}",
        "largest excess over a limit": f"{mpc.task.excess(steps.states, steps.inputs).max():.0e}",
        "most iterations": steps.iterations.max(),
        "mean step": round(steps.instructions.mean()),
        "worst solved step": steps.worst(OPTIMAL),
    }
