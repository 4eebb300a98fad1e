"""States and outputs by name, as [reference] and [measurement] choose them."""

from typing import NamedTuple

from lmpc_dist.geometry.tables import names
from lmpc_dist.problem.system import System
from lmpc_dist.problem.values import KeyedError, keyword, suggest


class NamedSignal(NamedTuple):
    name: str
    kind: str  # "state" or "output"
    entry: int


def named_signals(given: list[str] | None, system: System) -> list[NamedSignal]:
    """The signals of a key `signals`. By default they are the outputs, or else the states."""
    states = _known("state", "x", system.sizes[0], system.state_names)
    outputs = _known("output", "y", system.outputs, system.output_names)
    if given is None:
        return _default(outputs, system.outputs) or _default(states, system.sizes[0])
    if not given:
        raise KeyedError("signals", "expected the name of a state or an output, found none")
    found = [_find(name, outputs + states) for name in given]
    for position, signal in enumerate(found):
        if any(other[1:] == signal[1:] for other in found[:position]):
            raise KeyedError("signals", f"{signal.name!r} is named twice. Leave one out")
    return found


def one_each(signals: list[str]) -> str:
    return f"Give one for each of {', '.join(map(repr, signals))}"


def _known(kind: str, letter: str, count: int, given: list[str] | None) -> list[NamedSignal]:
    """Each signal of a kind by its own name, and then each by its number."""
    forms = given or [], names(letter, count)
    return [NamedSignal(name, kind, entry) for form in forms for entry, name in enumerate(form)]


def _default(known: list[NamedSignal], count: int) -> list[NamedSignal]:
    """All signals of a kind, by their own names if those tell them apart."""
    is_distinct = len({signal.name for signal in known[:count]}) == count
    return known[:count] if is_distinct else known[count:]


def _find(name: str, known: list[NamedSignal]) -> NamedSignal:
    """The signal of that name. An exact match wins, and an output wins over a state."""
    exact = [signal for signal in known if signal.name == name]
    matches = exact or [signal for signal in known if keyword(signal.name) == keyword(name)]
    if not matches:
        valid = dict.fromkeys(signal.name for signal in known)
        raise KeyedError(
            "signals", f"no state or output is called {name!r}. {suggest(name, valid)}"
        )
    if len({signal.entry for signal in matches if signal.kind == matches[0].kind}) > 1:
        raise KeyedError(
            "signals", f"several signals are called {name!r}. Give its number, such as x1 or y1"
        )
    return matches[0]
