from lmpc_dist.problem.user_simulator import is_unknown

__all__ = ["is_unknown"]
