"""How much faster does a longer horizon explore? Copy this and edit it."""

import lmpc_dist as lmpc
from lmpc_dist.report import write_report

problem = lmpc.load_problem("paper", {"learning.iterations": 4})
table = lmpc.sweep(problem, "runs/horizon", horizon=[1, 2, 3, 4, 6], seeds=3)
print(table.pivot_table("start_x1", index="horizon", columns="iteration"))
print(write_report("runs/horizon"))
