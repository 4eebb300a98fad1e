"""The lock to hold while building or solving any cvxpy problem.

cvxpy numbers its variables from one global counter, ECOS keeps global state, and
`warnings.catch_warnings` swaps the filters of the whole process. None of them is thread-safe.
"""

import threading

CVXPY_LOCK = threading.RLock()
