"""States for a model that is given by transfer functions. No user sees them.

Each entry gets states of its own. Entries may share a pole, such as the integrator of a level that
two flows fill. The copies could be neither told apart nor steered apart, so they are merged.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, matrix_balance

from lmpc_dist import tolerances
from lmpc_dist.errors import InputError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.tables import names
from lmpc_dist.plant.delays import Sampled, Tap, sampled
from lmpc_dist.plant.modes import described_mode, reachable, stuck_mode
from lmpc_dist.problem.system import System
from lmpc_dist.problem.transfer import Entry

_Path = tuple[int, float]  # a source, and a delay in steps
_SAME_RESPONSE = 1e-8  # of an entry's own
_NEAREST_PROBE = 1e-3  # to a pole, at which two responses are compared
_UNIT_STEP = 256.0  # so coarse that a model in ordinary units keeps them
_LAST: dict[str, Sampled] = {}  # the last model, by its system's text. A run asks for it many times


def realised(system: System) -> Sampled:
    """The sampled model of `transfer` and `disturbance_transfer`, with all their delays."""
    if (model := _LAST.get(text := repr(system))) is None:
        _LAST.clear()
        model = _LAST[text] = _realised(system)
    return model


def _realised(system: System) -> Sampled:
    period = (system.sampling_time or 1) if system.continuous else None
    sources, rows = _paths(system)
    paths = sorted({path for row in rows for path, _ in row})
    blocks = [_output_model(row, paths, period) for row in rows]
    A, C = (block_diag(*(block[part] for block in blocks)) for part in (0, 2))
    B, D = (np.vstack([block[part] for block in blocks]) for part in (1, 3))
    of_paths = np.eye(len(sources))[[source for source, _ in paths]]
    of_outputs, of_sources = _units(np.array([np.abs(it[1]).sum(0) @ of_paths for it in blocks]))
    of_states = np.repeat(of_outputs, [len(block[0]) for block in blocks])
    B, D = B / of_states[:, None] / (of_paths @ of_sources), D / (of_paths @ of_sources)
    A, B, C = _reached_part(A, B, C * of_states)
    taps = [Tap(*path, B[:, index], D[:, index]) for index, path in enumerate(paths)]
    model = sampled(A, C, sources * of_sources[:, None], taps, period is not None)
    if not model.step.any():
        raise InputError("system.transfer: every entry is 0 or a bare gain. Give one a lag.")
    return _stabilisable(model, system)


def _units(sizes: Array) -> list[Array]:
    """Factors of the rows and of the columns, whose products are near the sizes that are not 0.

    With them all states are of one size, even if one output is in metres and another in pascals.
    """
    (rows, columns), count = np.nonzero(sizes), len(sizes)
    terms = np.hstack([np.eye(count)[rows], np.eye(sizes.shape[1])[columns]])
    powers = np.linalg.lstsq(terms, np.log(sizes[rows, columns]) / np.log(_UNIT_STEP))[0]
    return np.split(_UNIT_STEP ** np.round(powers), [count])


def _reached_part(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The model without the states that no path reaches, if that changes no entry's response.

    Beside a far faster pole, a state can look unreached though it is not.
    """
    basis = reachable(A, B)
    if basis.shape[1] == len(A):
        return A, B, C
    part, poles = (basis.T @ A @ basis, basis.T @ B, C @ basis), np.linalg.eigvals(A)
    distances = np.minimum(np.abs(poles), np.abs(poles - 1)).clip(min=_NEAREST_PROBE)
    probes = (poles + np.exp(1j) * distances)[:, None, None]
    whole, kept = (
        c @ np.linalg.solve(probes * np.eye(len(a)) - a, b) for a, b, c in ((A, B, C), part)
    )
    # An entry that is 0 comes back as rounding errors of the others in its row and its column.
    sizes = np.abs(whole).max(axis=0)
    rounding = tolerances.ZERO * np.minimum.outer(sizes.max(axis=1), sizes.max(axis=0))
    allowed = _SAME_RESPONSE * sizes + rounding
    return part if (np.abs(whole - kept) <= allowed).all() else (A, B, C)


def _paths(system: System) -> tuple[Array, list[list[tuple[_Path, Entry]]]]:
    """The sources as rows on (u, w), and each output's entries that are not 0, with their paths."""
    assert system.transfer is not None, "only then is anything realised"
    d, loads = system.sizes[1], system.disturbance_transfer
    delays = np.append(system.input_delay or np.zeros(d), np.zeros(system.disturbance_size))

    def placed(rows: list[list[Entry]], first: int) -> list[list[tuple[_Path, Entry]]]:
        return [
            [
                ((source, system.exact_steps(delays[source] + (entry.delay or 0))), entry)
                for source, entry in enumerate(row, first)
                if len(entry.polynomials[0])
            ]
            for row in rows
        ]

    if loads is None:
        delays[d:] = delays[:d]
    of_u, of_w = placed(system.transfer, 0), placed(loads or system.transfer, d)
    # A w that shows in an output at once is made a part of the state, by drawing it a step early.
    lead = any(not delay and _is_direct(entry) for row in of_w for (_, delay), entry in row)
    if loads is None and not lead:
        return np.hstack([np.eye(d), np.eye(d)]), of_u
    of_w = [[((source, delay + lead), entry) for (source, delay), entry in row] for row in of_w]
    return np.eye(len(delays)), [one + other for one, other in zip(of_u, of_w, strict=True)]


def _is_direct(entry: Entry) -> bool:
    num, den = entry.polynomials
    return len(num) == len(den)


def _output_model(
    row: list[tuple[_Path, Entry]], paths: list[_Path], period: float | None
) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D from the paths to one output, with no state that the output does not show."""
    A, B = np.zeros((0, 0)), np.zeros((0, len(paths)))
    C, D = np.zeros((1, 0)), np.zeros((1, len(paths)))
    for path, entry in row:
        (a, b, c, direct), chosen = (
            _entry_model(entry, period),
            np.eye(len(paths))[paths.index(path)],
        )
        A, B = block_diag(A, a), np.vstack([B, np.outer(b, chosen)])
        C, D = np.hstack([C, c[None]]), D + direct * chosen
    A, C, B = (matrix.T for matrix in _reached_part(A.T, C.T, B.T))
    return A, B, C, D


def _entry_model(entry: Entry, period: float | None) -> tuple[Array, Array, Array, float]:
    """A balanced companion form whose states have about the output's size. Time is in steps."""
    num, den = entry.polynomials
    order, pace = len(den) - 1, 1.0
    num, den = np.pad(num, (order + 1 - len(num), 0)) / den[0], den / den[0]
    if not order:
        return np.zeros((0, 0)), np.zeros(0), np.zeros(0), num[0]
    if period is not None:  # in the time of the fastest pole, the coefficients are of order 1
        speed = np.abs(np.roots(den)).max() or 1 / period
        num, den = (part / speed ** np.arange(order + 1) for part in (num, den))
        pace = speed * period
    companion = np.vstack([-den[1:], np.eye(order - 1, order)])
    A, (scales, _) = matrix_balance(companion, permute=False, separate=True)
    c = (num - num[0] * den)[1:] * scales
    size = np.linalg.norm(c) or 1
    return pace * A, pace * size / scales[0] * np.eye(order)[0], c / size, num[0]


def _stabilisable(model: Sampled, system: System) -> Sampled:
    """The model without any lasting mode that nothing moves. One that only w moves is refused.

    Outputs that share an integrator but not its delay leave such a mode, once they are sampled.
    """
    d, outputs = system.sizes[1], system.output_names or names("y", system.outputs)
    A, pushes = np.split(model.step, [model.size], axis=1)
    lengths = np.linalg.norm(pushes[:, :d], axis=0).clip(min=np.finfo(float).tiny)
    if stuck_mode(A, pushes[:, :d] / lengths) is None:
        return model
    basis = reachable(A, pushes)
    widening = block_diag(basis, np.eye(pushes.shape[1]))
    model = replace(
        model, step=basis.T @ model.step @ widening, outputs=model.outputs @ widening, pieces=[]
    )
    A, pushes = np.split(model.step, [model.size], axis=1)
    if (mode := stuck_mode(A, pushes[:, :d] / lengths)) is None:
        return model
    shown = np.abs(model.outputs[:, : model.size] @ mode.direction)
    output = outputs[int((shown > tolerances.ZERO * shown.max()).argmax())]
    if system.disturbance_transfer is None:
        raise InputError(
            f"system.transfer: at the samples {output!r} has {described_mode(mode.eigenvalue)} "
            "that no input moves. It rings at a multiple of half the sampling rate, or is far "
            "slower than that. Use another sampling time."
        )
    raise InputError(
        f"system.disturbance_transfer: w drives {described_mode(mode.eigenvalue)} in {output!r}, "
        "and no input moves that mode. Give the same pole to an entry of system.transfer for that "
        "output, or replace it by a lag."
    )
