"""A controller with a chosen basis as arrays, from which it is built again with no search or LP."""

from dataclasses import asdict, replace

import numpy as np

from lmpc_dist.geometry.sets import Halfspaces
from lmpc_dist.geometry.tables import NamedArrays
from lmpc_dist.plant.sampled_margins import SampledMargins
from lmpc_dist.tube.basis import Basis
from lmpc_dist.tube.choice import Choice, Standing
from lmpc_dist.tube.controller import TubeController, controller_on
from lmpc_dist.tube.model import QuadraticModel, with_margins
from lmpc_dist.tube.program import Selection

_COUNTS = ("steps", "horizon", "tails", "constants")


def as_arrays(controller: TubeController) -> NamedArrays:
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
    given, thinned, selection = arrays["basis"], bool(arrays["thinned"]), None
    if "margins" in arrays:
        stored = arrays["margins"]
        figures = {"rollouts": int(stored["rollouts"]), "risk_bound": float(stored["risk_bound"])}
        model = with_margins(
            model, SampledMargins(**stored | figures), Halfspaces(**arrays["goal"])
        )
    counts = {name: int(given[name]) for name in _COUNTS}
    price, pole = float(given["price"]), float(given["pole"])
    basis = Basis(C=given["C"], T=given["T"], price=price, pole=pole, **counts)
    if "rows" in arrays:
        steps, limits = (arrays["rows"][name].astype(np.intp) for name in ("steps", "limits"))
        selection = Selection(steps=steps, limits=limits, is_thinned=thinned)
    controller = controller_on(model, basis, thinned, selection)
    return replace(controller, choice=_choice(arrays["choice"]))


def _choice(given: NamedArrays) -> Choice:
    order, slowness = map(int, given["widest"])
    return Choice(
        starts=given["starts"],
        standings=[
            Standing(int(variables), pole, int(tails), reach, cost, bool(passes))
            for variables, pole, tails, reach, cost, passes in np.asarray(
                given["standings"]
            ).tolist()
        ],
        widest=(order, slowness),
        move_steps=int(given["move_steps"]),
        out_of_range=bool(given["out_of_range"]),
        excess=float(given["excess"]),
    )
