"""The names that claims give to plants, sets, times and C, so that all screens agree."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from lmpc_dist import dimensions
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.summary import Row
from lmpc_dist.text import number, percent, point

OF_TIME = " of the time"
_DRAWN = {
    "uniform": "drawn uniformly from",
    "vertices": "at the vertices of",
    "truncated-normal": "drawn from a normal distribution within",
    "custom": "drawn by a sampler from",
}


class Statement(str):
    """Sentences, of which the first, the `gist`, can stand alone in a summary."""

    gist: str

    def __new__(cls, gist: str, *details: str | None) -> Self:
        statement = super().__new__(cls, " ".join(filter(None, [gist, *details])))
        statement.gist = gist
        return statement

    @property
    def details(self) -> str:
        return self.removeprefix(self.gist).lstrip()

    def followed_by(self, detail: str | None) -> "Statement":
        return Statement(self.gist, self.details, detail)


def named_plant(simulator: str | None, problem: Problem) -> str:
    if simulator is not None:
        return f"the simulator ({simulator})"
    return "the linear model" if problem.system.identified is None else "the identified model"


def named_logs(iteration: int, problem: Problem) -> str:
    is_held_back = iteration == 0 and problem.system.identified is not None
    return "the held-back logs" if is_held_back else f"the logs of iteration {iteration}"


def named_validation(row: Row) -> str:
    name = (
        f"a later validation with seed {row['seed']}" if row.is_later_validation else "validation"
    )
    return f"{name} through {named_code(row)}" if row.is_through_c else name


def a_limit(problem: Problem) -> str:
    """What a broken roll-out broke. A limit with a share of the time ends none."""
    return "a hard limit" if problem.constraints.share_of_time else "a limit"


def with_interval(row: Mapping[str, Any], column: str, of: str = "") -> str:
    share, low, high = (percent(row[f"{column}{end}"]) for end in ("", "_low", "_high"))
    return f"{share}{of} (95% interval {low} to {high})"


def has_noise(problem: Problem) -> bool:
    noise = problem.setting("measurement.noise") or {}
    return any(map(np.any, [*noise.values(), problem.setting("measurement.std")]))


def named_draws(given: Mapping[str, Any], problem: Problem, source: str | None = None) -> str:
    """How w is drawn under these keys of [disturbance]. A `source` names its set otherwise."""
    if "set" in given:
        text = f"w {_DRAWN[given['distribution']]} {source or named_set(given['set'])}"
    elif given["distribution"] == "custom":
        text = "w drawn by a sampler"
    else:
        mean = f"mean {listed(given['mean'])} and " if np.any(given["mean"]) else ""
        text = f"w normal of {mean}std {listed(given['std'])}"
    if (time := given.get("correlation_time")) is not None:
        return f"{text}, correlated over {named_times(time, problem)}"
    return text


def time_unit(problem: Problem) -> str:
    return "step(s)" if problem.system.sampling_time is None else problem.system.time_unit or "s"


def named_times(times: object, problem: Problem) -> str:
    return f"{listed(times)} {time_unit(problem)}"


def listed(values: object) -> str:
    """One number for all the signals, or else one for each."""
    shown = [number(value, 6) for value in np.ravel(np.array(values, float))]
    return shown[0] if len(set(shown)) == 1 else f"({', '.join(shown)})"


def named_code(row: Row) -> str:
    """The C that a validation ran through. Its digest tells edited copies apart."""
    return (
        f"the C {row['code']} ({row['precision']} precision, at most {row['max_iterations']:,} "
        "iteration(s) a step)"
    )


def named_signals(problem: Problem) -> str:
    """The signals that have set-points."""
    return quoted(problem.setting("reference.signals"))


def only_set_point(problem: Problem) -> str | None:
    """The set-point of all the roll-outs, if reference.range holds no other."""
    given = problem.setting("reference.range")
    return listed(given["lower"]) if "lower" in given and given["lower"] == given["upper"] else None


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def named_time(time: float, problem: Problem) -> str:
    is_in_steps = problem.system.sampling_time is None
    return f"step {number(time)}" if is_in_steps else f"{number(time)} {time_unit(problem)}"


def named_duration(duration: float, problem: Problem) -> str:
    steps = f"{max(problem.system.steps_in(duration), 1):,} steps"
    has_period = problem.system.sampling_time is not None
    return f"{steps} ({named_time(duration, problem)})" if has_period else steps


def named_set(given: Mapping[str, Any]) -> str:
    if "H" in given:
        return f"a polytope of {len(given['h'])} rows"
    if "vertices" in given:
        return f"a polytope of {len(given['vertices'])} vertices"
    lower, upper = np.array([given["lower"], given["upper"]])
    if len(lower) > dimensions.START_SHOWN:
        return f"a box with sides between {number(lower.min())} and {number(upper.max())}"
    span = (upper - lower).max()
    if len(lower) == 1:
        return f"the range from {point(lower, span)[1:-1]} to {point(upper, span)[1:-1]}"
    return f"the box from {point(lower, span)} to {point(upper, span)}"
