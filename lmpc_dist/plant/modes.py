"""Which modes of x+ = A x + B u the inputs move. With A and C transposed, which the sensors see."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array


class Mode(NamedTuple):
    eigenvalue: complex
    direction: NDArray[np.complex128]  # of length 1. No input moves direction' x


def stuck_mode(A: Array, B: Array) -> Mode | None:
    """A mode that does not decay and that no input moves, if there is one."""
    for eigenvalue in np.linalg.eigvals(A):
        if abs(eigenvalue) >= tolerances.STABLE:
            left, sizes, _ = np.linalg.svd(np.hstack([A - eigenvalue * np.eye(len(A)), B]))
            if sizes[-1] < tolerances.UNCONTROLLABLE:
                return Mode(complex(eigenvalue), left[:, -1])
    return None


def reachable(A: Array, B: Array) -> Array:
    """An orthonormal basis of the states that the inputs reach. If that is all, it is I."""
    lengths, size = np.linalg.norm(B, axis=0), np.linalg.norm(A) or 1
    basis, new = np.zeros((len(A), 0)), B[:, lengths > 0] / lengths[lengths > 0]
    while new.size and basis.shape[1] < len(A):
        for _ in range(2):  # twice is enough for rounding
            new = new - basis @ (basis.T @ new)
        left, sizes, _ = np.linalg.svd(new, full_matrices=False)
        found = left[:, sizes > tolerances.UNCONTROLLABLE]
        basis, new = np.hstack([basis, found]), A @ found / size
    return np.eye(len(A)) if basis.shape[1] >= len(A) else basis


def slowest_eigenvalue(matrix: Array) -> complex:
    return complex(max(np.linalg.eigvals(matrix), key=abs))


def show_eigenvalue(eigenvalue: complex) -> str:
    is_real = abs(eigenvalue.imag) < tolerances.REAL
    return f"{eigenvalue.real:.6g}" if is_real else f"{eigenvalue:.6g}"


def described_mode(eigenvalue: complex) -> str:
    """A mode that does not decay, in words."""
    kind = "an undamped mode" if abs(eigenvalue) < 2 - tolerances.MARGINAL else "an unstable mode"
    kind = "an integrator" if show_eigenvalue(eigenvalue) == "1" else kind
    return f"{kind} (eigenvalue {show_eigenvalue(eigenvalue)})"


def mode_time(A: Array) -> float:
    """The time constant of the slowest mode, in steps. It is infinite if that does not decay."""
    radius = abs(slowest_eigenvalue(A))
    return 1 / (1 - radius) if radius < tolerances.STABLE else np.inf
