"""Which method runs a problem."""

from collections.abc import Iterable
from dataclasses import replace

from lmpc_dist import registry
from lmpc_dist.errors import ForeignSettingError, InputError, LmpcError, MethodLimitError
from lmpc_dist.learning.method import Preparation, method_class
from lmpc_dist.learning.tube.settings import way_to_tube
from lmpc_dist.problem.problem import Problem

METHOD = "learning.method"


def prepare(problem: Problem) -> Preparation:
    """With the method that the problem names. If it names none, with the first that can serve."""
    try:
        return method_class(problem).prepare(problem)
    except MethodLimitError as limit:
        if problem.gives(METHOD):
            raise InputError(f"{limit.cause}. {limit.remedy} {_or_general(problem)}") from None
        return _prepare_general(problem, limit)


def _prepare_general(problem: Problem, limit: MethodLimitError) -> Preparation:
    general, reason = problem.replace({METHOD: registry.GENERAL_METHOD}), _reason(problem, limit)
    try:
        return replace(method_class(general).prepare(general), reason=reason)
    except ForeignSettingError:  # either method may be the one that was meant
        raise InputError(f"{limit.cause}. {limit.remedy} {_or_general(problem)}") from None
    except InputError as error:
        raise type(error)(f"{error} {reason}") from None


def _or_general(problem: Problem) -> str:
    return f"Or use {way_to_tube(problem)}."


def reason_for_general_method(problems: Iterable[Problem]) -> str | None:
    """Why, if all these problems are beyond the default method. None if any of them is not."""
    reason = None
    for problem in problems:
        try:
            method_class(problem).prepare(problem)
        except MethodLimitError as limit:
            reason = reason or _reason(problem, limit)
            continue
        except LmpcError:  # a fault of that problem alone, which running it reports
            pass
        return None
    return reason


def _reason(problem: Problem, limit: MethodLimitError) -> str:
    return (
        f"The method is {registry.GENERAL_METHOD}, since {problem.learning.method} learning cannot "
        f"serve this problem ({limit.cause})."
    )
