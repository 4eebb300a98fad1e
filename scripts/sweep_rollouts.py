"""How do epsilon and gamma fall with the number of roll-outs? Copy this and edit it."""

import lmpc_dist as lmpc
from lmpc_dist.report import write_report

problem = lmpc.load_problem("paper", {"learning.iterations": 1, "learning.validation": 10_000})
table = lmpc.sweep(problem, "runs/rollouts", rollouts=[100, 1000, 10_000, 100_000], seeds=8)
print(table.groupby("rollouts")[["epsilon", "gamma"]].agg(["mean", "std"]))
print(write_report("runs/rollouts"))
