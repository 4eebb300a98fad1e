"""The learning methods and min-max solvers, by the names that problem files give them.

Classes are named as text and imported on first use, so the lowest layers can check a name, and a
worker loads only the libraries that its own solver needs.
"""

from importlib import import_module
from typing import Any, NamedTuple


class MethodEntry(NamedTuple):
    location: str
    defaults: dict[str, object]  # by dotted key, for those keys whose default depends on the method


# Every method has these. They are here so that a problem knows whether the user wrote them.
_WEIGHTS: dict[str, object] = {"cost.state_weight": 1, "cost.input_weight": 1}
_PAPER_DEFAULTS: dict[str, object] = {
    **_WEIGHTS,
    "cost.kind": "l1",
    "goal.state_weight": 1,
    "goal.input_weight": 1,
    "learning.horizon": 3,
    "learning.keep": 10_000,
    "learning.max_steps": 500,
}
# Finely sampled plants have long roll-outs. The horizon depends on the gain, so it comes later.
_TUBE_DEFAULTS: dict[str, object] = {
    **_WEIGHTS,
    "cost.kind": "quadratic",
    "learning.keep": 100,
    "learning.rollouts": 1000,
    "learning.max_steps": 10_000,
}

METHODS = {
    "sampled": MethodEntry("minmax.sampled:SampledLearning", _PAPER_DEFAULTS),
    "certified": MethodEntry("minmax.certified:CertifiedLearning", _PAPER_DEFAULTS),
    "tube": MethodEntry("tube.method:TubeLearning", _TUBE_DEFAULTS),
}
# The keys of the min-max methods alone: the values that ask for nothing, and why tube learning
# refuses any other.
MINMAX_KEYS: dict[str, tuple[list[object], str]] = {
    "cost.kind": (["quadratic"], 'has a quadratic cost. Set it to "quadratic", or leave it out'),
    "learning.solver": (["auto"], 'has its own solver. Set it to "auto", or leave it out'),
    "learning.robust_horizon": ([0], "never branches. Set it to 0, or leave it out"),
    "learning.max_vertices": ([], "lists no vertices. Leave it out"),
    "learning.pruning": ([0], "prunes nothing. Leave it out"),
    "goal.set": ([], "finds the largest invariant set itself. Leave it out"),
}
# The keys of tube learning alone.
TUBE_KEYS = (
    *("system.transfer", "system.input_delay", "system.identified", "measurement", "reference"),
    *("task.duration", "learning.compact", "learning.max_variables"),
    *("learning.margins", "constraints.share_of_time", "disturbance.correlation_time"),
)
# A problem that names no method gets the first, or the second if it uses one of those keys.
DEFAULT_METHOD, MINMAX_METHOD = "tube", "sampled"
SOLVERS = {
    "explicit": "minmax.solvers.explicit:ExplicitSolver",
    "lp": "minmax.solvers.lp:LpSolver",
    "reference": "minmax.solvers.reference:ReferenceSolver",
}
# Plans the first roll-outs of a min-max run from far starts, which its own solvers do slowly.
FAR_START_SEEDER = "tube.baseline:seed"
# Tube learning, if its margins come from roll-outs.
SAMPLED_MARGINS = "tube.sampling.method:SampledTubeLearning"
# In place of a solver's name, for an iteration that comes from logs.
RECORDED = "data"


def load(location: str) -> Any:
    """The class or function at "module:name". The module is within this package."""
    module, name = location.split(":")
    return getattr(import_module(f"lmpc_dist.{module}"), name)
