from lmpc_dist.problem.sections import START_KEYS, Task

__all__ = ["START_KEYS", "Task"]
