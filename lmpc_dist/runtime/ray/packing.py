"""A job as bytes. A user's simulator goes with its code, so that workers need none of its files."""

import io
import pickle
from collections.abc import Callable
from typing import Any

from ray import cloudpickle

from lmpc_dist.errors import ClusterError
from lmpc_dist.problem.user_simulator import UserSimulator, changing_modules, own_modules


def packed(job: object) -> bytes:
    buffer = io.BytesIO()
    try:
        _Packer(buffer).dump(job)
    except (pickle.PicklingError, TypeError, ValueError) as error:
        raise ClusterError(
            f"The problem cannot be sent to the workers: {error}. Keep open files, locks and the "
            "like out of the sampler or the simulator, or run with workers=0."
        ) from error
    return buffer.getvalue()


class _Packer(cloudpickle.CloudPickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, UserSimulator) and value.function is not None:
            return _unpacked, (value.name, _with_its_code(value.function))
        return super().reducer_override(value)


def _unpacked(name: str, function: bytes) -> UserSimulator:
    return UserSimulator(name, pickle.loads(function))


def _with_its_code(function: Callable[..., Any]) -> bytes:
    """cloudpickle would only name what it can import here. Installed packages are still named."""
    with changing_modules:
        already = cloudpickle.cloudpickle.list_registry_pickle_by_value()
        modules = {it for it in own_modules().values() if it.__name__ not in already}
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(function))
        except (pickle.PicklingError, TypeError, ValueError):
            pass  # its modules hold something that cannot travel, so workers must import them
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
        return bytes(cloudpickle.dumps(function))
