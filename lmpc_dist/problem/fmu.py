"""A co-simulation FMU: its bytes, and what it says of itself. Reading one runs none of its code."""

import io
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lmpc_dist.errors import InputError

_EXPORT = "Export the model as an FMU for co-simulation, in FMI 2 or 3"


class Variable(NamedTuple):
    name: str
    reference: int
    type: str  # such as "Real" or "Float64"
    causality: str
    unit: str | None
    has_start: bool  # whether FMI lets it be set before the first step


@dataclass(frozen=True, kw_only=True)
class Fmu:
    content: bytes = field(repr=False)
    version: int
    identifier: str
    token: str
    variables: tuple[Variable, ...] = field(repr=False)
    once_per_process: bool
    fixed_step: float | None  # if it takes no other
    start_time: float

    @classmethod
    def read(cls, path: str, content: bytes) -> "Fmu":
        try:
            import fmpy
        except ImportError:
            raise InputError(
                "task.simulator: an FMU needs FMPy, which is an optional extra. Install it on "
                "every node, with: pip install fmpy"
            ) from None
        try:
            model = fmpy.read_model_description(io.BytesIO(content), validate=False)
            platforms = fmpy.supported_platforms(io.BytesIO(content))
        except Exception as error:  # a damaged file can fail anywhere in the library's parser
            raise InputError(
                f"task.simulator: {path} is damaged, or no FMU ({error}). {_EXPORT}."
            ) from error
        kind, experiment = model.coSimulation, model.defaultExperiment
        if model.fmiVersion == "1.0" or kind is None:
            fault = "is for model exchange, and has no solver" if kind is None else "is of FMI 1"
            raise InputError(f"task.simulator: {path} {fault}. {_EXPORT}.")
        if not {fmpy.platform, fmpy.platform_tuple} & set(platforms):
            raise InputError(
                f"task.simulator: {path} has no binary for {fmpy.platform}, only for "
                f"{', '.join(platforms) or 'nothing'}. Export it for this platform. If it has "
                "c-code, `fmpy compile` adds one."
            )
        step = kind.fixedInternalStepSize
        if not (step or kind.canHandleVariableCommunicationStepSize):
            step = experiment and experiment.stepSize
        return cls(
            content=content,
            version=int(model.fmiVersion[0]),
            identifier=kind.modelIdentifier,
            token=model.guid,
            variables=tuple(map(_variable, model.modelVariables)),
            once_per_process=bool(kind.canBeInstantiatedOnlyOncePerProcess),
            fixed_step=float(step or 0) or None,
            start_time=float((experiment and experiment.startTime) or 0),
        )


def _variable(given: Any) -> Variable:
    return Variable(
        name=given.name,
        reference=given.valueReference,
        type="array" if given.dimensions else given.type,
        causality=given.causality or "local",
        unit=given.unit or getattr(given.declaredType, "unit", None),
        has_start=given.start is not None and given.variability != "constant",
    )
