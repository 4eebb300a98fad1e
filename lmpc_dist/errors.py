"""The errors that this package raises. Every message gives the cause and the remedy."""


class LmpcError(Exception):
    """Root of every error below. The command line exits with status 1."""


class InputError(LmpcError, ValueError):
    """A problem, option or directory that cannot be used. The command line exits with status 2."""


class InfeasibleError(InputError):
    """A state from which the controller has no safe input."""


class SolverError(LmpcError):
    """Qhull, HiGHS, ECOS or DAQP could not finish a computation that has no fallback."""


class StorageError(LmpcError):
    """A file that could not be written, or a stored file that is damaged."""


class ClusterError(LmpcError):
    """Ray could not be started or reached, or a worker failed."""


class MethodLimitError(InputError):
    """A sound problem that is beyond the paper's methods, though not beyond tube learning."""

    def __str__(self) -> str:
        return ". ".join(self.args)  # the cause and the remedy


class TooManyStepsError(InputError):
    """A plan or a goal set that spans more steps than tube learning takes."""


class SimulatorError(InputError):
    """The user's simulator or sampler raised an error, or returned what it may not."""
