"""A job as bytes. A user's function goes with its code, so that workers need none of its files."""

import io
import pickle
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import _lru_cache_wrapper, cached_property, lru_cache
from typing import Any

from ray import cloudpickle

from lmpc_dist.errors import ClusterError
from lmpc_dist.problem.user_simulator import changing_modules, own_modules

_UNPICKLABLE = pickle.PicklingError, TypeError, ValueError


def packed(job: object) -> bytes:
    with changing_modules:
        # If the user's modules hold something that cannot be pickled, workers must import them.
        with suppress(*_UNPICKLABLE), ExitStack() as registrations:
            already = cloudpickle.cloudpickle.list_registry_pickle_by_value()
            for module in (it for name, it in own_modules().items() if name not in already):
                cloudpickle.register_pickle_by_value(module)
                registrations.callback(cloudpickle.unregister_pickle_by_value, module)
            return _Packer.dumps(job)
        try:
            return _Packer.dumps(job)
        except _UNPICKLABLE as error:
            raise ClusterError(
                f"The problem cannot be sent to the workers: {error}. Keep open files, locks and "
                "the like out of the sampler or the simulator, or run with workers=0."
            ) from error


class _Packer(cloudpickle.CloudPickler):  # type: ignore[misc]
    """cloudpickle, which also takes functions that functools caches. Their caches start empty."""

    @classmethod
    def dumps(cls, value: object) -> bytes:
        cls(buffer := io.BytesIO()).dump(value)
        return buffer.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _lru_cache_wrapper) and not _is_importable(value):
            return _cached, (value.__wrapped__, value.cache_parameters()), vars(value)
        if type(value) is cached_property:  # which holds a lock in Python 3.11
            return cached_property, (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _is_importable(function: Any) -> bool:
    """Whether a worker finds this very function under its name, which is all that pickle sends."""
    module = function.__module__
    if module in ("__main__", *cloudpickle.cloudpickle.list_registry_pickle_by_value()):
        return False
    return getattr(sys.modules.get(module), getattr(function, "__qualname__", ""), None) is function
