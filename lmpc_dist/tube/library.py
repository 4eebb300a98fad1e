"""What tube learning keeps from one iteration to the next, and how that is stored."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, get_type_hints

import numpy as np
import pyarrow as pa

from lmpc_dist.errors import InfeasibleError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import Halfspaces
from lmpc_dist.geometry.tables import (
    NamedArrays,
    Tables,
    names,
    numbered,
    packed,
    to_matrix,
    to_table,
    unpacked,
)
from lmpc_dist.plant.sampled_margins import SampledMargins
from lmpc_dist.text import number, point
from lmpc_dist.tube.basis import Basis, with_plan
from lmpc_dist.tube.controller import (
    Choice,
    Standing,
    TubeController,
    controller_on,
    tube_controller,
)
from lmpc_dist.tube.model import QuadraticModel, with_disturbances, with_margins
from lmpc_dist.tube.program import Selection
from lmpc_dist.tube.residuals import Residuals, RotatedBox, box_table, read_boxes

_Record = TypeVar("_Record")


@dataclass(frozen=True, kw_only=True)
class TailLibrary:
    """The stored tails or the basis that was chosen, and what is known of the true plant.

    Called on states it is the value function: x' P x plus the least cost of such a plan.
    """

    model: QuadraticModel  # under any learned W
    tails: Array  # (steps, d, count)
    chosen: NamedArrays = field(default_factory=dict)  # a controller that takes the tails' place
    logged_starts: Array  # (k, n): of logs, which the search for a basis aims at
    residuals: Residuals | None = None  # if the problem learns W. Their first box is the best
    W: RotatedBox | None = None  # the best box that has left room; None while the guess stands
    extremes: Array | None = None  # the largest windows of a simulator or logs, as widths

    @property
    def has_estimate(self) -> bool:
        """Whether residuals have taken the place of the problem's own W."""
        return self.residuals is not None and self.residuals.count > 0

    @property
    def count(self) -> int:
        return int(self.tails.shape[2])

    def __call__(self, states: Array) -> Array:
        return self.tail_controller.values(states)

    @cached_property
    def tail_controller(self) -> TubeController:
        if self.chosen:
            return from_arrays(self.model, self.chosen)
        return tube_controller(self.model, 0, self.tails)

    def with_plan(self, plan: Array) -> "TailLibrary":
        """The library with a plan (steps, d) and its shifts."""
        return replace(self, tails=with_plan(self.model, self.tails, plan))

    def with_residuals(self, residuals: Residuals) -> "TailLibrary":
        """The library under the W of these residuals. Only a controller's rows depend on that.

        Where the best box leaves no room the model stays, and the next iteration is refused.
        """
        if not residuals.count:
            return self
        residuals = residuals.best_for(self.model)
        chosen = {name: entry for name, entry in self.chosen.items() if name != "rows"}
        library, W = replace(self, residuals=residuals, chosen=chosen), residuals.boxes[0]
        if library.room_used >= 1:
            return library
        return replace(library, W=W, model=with_disturbances(self.model, W.as_W(self.model)))

    def with_extremes(self, extremes: Array) -> "TailLibrary":
        known = extremes if self.extremes is None else self.extremes
        return replace(self, extremes=np.maximum(known, extremes))

    @property
    def room_used(self) -> float:
        """The largest share of a limit that any residuals alone can use up under u = K x."""
        if self.residuals is None or not self.has_estimate:
            return np.nan
        return float(self.residuals.boxes[0].shares(self.model).max(initial=0))

    def require_room(self, remedy: str) -> None:
        if self.residuals is None or not self.room_used >= 1:
            return
        box, model, scaling = self.residuals.boxes[0], self.model, self.model.scaling
        key, limit = model.constraints.describe(int(box.shares(model).argmax()))
        lowest, highest = (point(end * scaling.state[: scaling.n]) for end in box.set.bounds)
        raise InfeasibleError(
            f"disturbance.learn: the learned W leaves no room. The residuals x+ - A x - B u range "
            f"from {lowest} to {highest}. Under u = K x they need {number(self.room_used, 3)} "
            f"times the room that the limit {limit} of {key} gives. {remedy}"
        )

    def tables(self) -> Tables:
        """In the user's units. A learned W's O is H and h on the deviations from the target."""
        (steps, d, count), scaling = self.tails.shape, self.model.scaling
        corrections = self.tails.transpose(2, 0, 1).reshape(count * steps, d)
        columns = {
            "tail": np.repeat(np.arange(count), steps),
            "step": np.tile(np.arange(steps), count),
            **numbered("c", corrections * scaling.input),
        }
        tables, units = {"tails": to_table(columns)}, scaling.state[: scaling.n]
        if self.residuals is not None and self.has_estimate:
            tables |= self.residuals.to_tables(units)
        if self.W is not None:
            H, h = self.model.goal.set.rows
            tables["disturbance_set"] = box_table([self.W], units)
            tables["goal"] = to_table({**numbered("H", H / scaling.state), "h": h})
        if self.chosen:
            search = {"chosen": self.chosen, "logged_starts": self.logged_starts}
            extremes = {} if self.extremes is None else {"extremes": self.extremes}
            tables["basis"] = packed(search | extremes)
        return tables

    def as_stored(self, tables: Mapping[str, pa.Table]) -> "TailLibrary":
        """What `tables` stored, in a run that began with this empty library."""
        stored, model, scaling = tables["tails"], self.model, self.model.scaling
        tail, step = stored["tail"].to_numpy(), stored["step"].to_numpy()
        tails = np.zeros((step.max(initial=-1) + 1, model.d, tail.max(initial=-1) + 1))
        tails[step, :, tail] = to_matrix(stored, names("c", model.d)) / scaling.input
        found, units = (
            unpacked(tables["basis"]) if "basis" in tables else {},
            scaling.state[: scaling.n],
        )
        if "residuals" in tables:
            found["residuals"] = Residuals.from_tables(tables, units)
        if "goal" in tables:
            goal, [W] = tables["goal"], read_boxes(tables["disturbance_set"], units)
            H, h = to_matrix(goal, names("H", model.n)) * scaling.state, goal["h"].to_numpy()
            found |= {"W": W, "model": with_disturbances(model, W.as_W(model), Halfspaces(H, h))}
        return replace(self, tails=tails, **found)


def as_arrays(controller: TubeController) -> NamedArrays:
    """A controller with a chosen basis, from which it is built again with no search or LP."""
    assert controller.choice is not None, "the search made it"
    selection, model = controller.selection, controller.model
    arrays = {
        "basis": asdict(controller.basis),
        "thinned": selection.is_thinned,
        "rows": {"steps": selection.steps, "limits": selection.limits},
        "choice": asdict(controller.choice),
    }
    if model.sampled is None:
        return arrays
    H, h = model.goal.set.rows
    return arrays | {"margins": asdict(model.sampled), "goal": {"H": H, "h": h}}


def from_arrays(model: QuadraticModel, arrays: NamedArrays) -> TubeController:
    """The controller. Without the entry `rows`, those are found anew for the model's W."""
    thinned, selection, choice = bool(arrays["thinned"]), None, arrays["choice"]
    if "margins" in arrays:
        margins = _restored(SampledMargins, arrays["margins"])
        model = with_margins(model, margins, Halfspaces(**arrays["goal"]))
    if "rows" in arrays:
        rows = {name: entry.astype(np.intp) for name, entry in arrays["rows"].items()}
        selection = Selection(**rows, is_thinned=thinned)
    controller = controller_on(model, _restored(Basis, arrays["basis"]), thinned, selection)
    tried = (dict(zip(Standing._fields, row, strict=True)) for row in choice["standings"])
    standings = [_restored(Standing, row) for row in tried]
    lists = {"standings": standings, "widest": tuple(map(int, choice["widest"]))}
    return replace(controller, choice=_restored(Choice, choice | lists))


def _restored(kind: type[_Record], fields: Mapping[str, Any]) -> _Record:
    """A record from its stored fields, among which every number has become an array of floats."""
    types = {name: it for name, it in get_type_hints(kind).items() if it in (bool, int, float)}
    return kind(**{name: types[name](it) if name in types else it for name, it in fields.items()})
