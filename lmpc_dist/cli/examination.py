"""The work of `lmpc check`. Each finding is sent as soon as it is made."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from lmpc_dist import activity, tolerances
from lmpc_dist.cli.findings import Compiling, Fact, Finding, Sound, Working
from lmpc_dist.learning.method import Preparation
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.learning.risk import trials_to_show
from lmpc_dist.plant.model import AnyModel, Model
from lmpc_dist.problem.file import ready_to_simulate
from lmpc_dist.problem.problem import Problem
from lmpc_dist.report import run_text
from lmpc_dist.runtime.compiling import clock_without_compiling
from lmpc_dist.runtime.machine import single_threaded_blas
from lmpc_dist.runtime.trial import estimates
from lmpc_dist.text import number, point


def examine(problem: Problem, workers: int, send: Callable[[Finding], None]) -> None:
    with (
        single_threaded_blas(),
        activity.heard_by(_Relay(send)),
        clock_without_compiling(lambda active: send(Compiling(active))) as clock,
    ):
        send(Working("building the goal set and the first controller"))
        preparation = prepare(ready_to_simulate(problem))
        for label, text in _facts(preparation).items():
            send(Fact(label, text))
        send(Sound())
        for estimate in estimates(preparation, workers, clock):
            send(estimate)


@dataclass(frozen=True)
class _Relay(activity.Listener):
    send: Callable[[Finding], None]

    def working_on(self, detail: str) -> None:
        self.send(Working(detail))

    def found(self, result: object) -> None:
        if isinstance(result, Model):
            for label, text in _model_facts(result).items():
                self.send(Fact(label, text))
            self.send(Working("building the first controller"))


def _model_facts(model: AnyModel) -> dict[str, str]:
    scaling, gain = model.scaling, model.scaling.user_gain(model.K)
    gain[abs(model.K) <= tolerances.ZERO] = 0
    facts, law = {}, "u = K x"
    if gain[:, scaling.n :].any():
        law = "u = K (x, the last u)"
    else:
        gain = gain[:, : scaling.n]
    if not scaling.target.is_origin:
        facts["Target"] = run_text.target(scaling)
        law += ", each less its value at the target"
    return facts | {
        "Gain K": ";\n".join(map(point, gain)) + f", for {law}",
        "Assumptions": "O is robustly invariant, O lies in X, and K O lies in U",
    }


def _facts(preparation: Preparation) -> dict[str, str]:
    method, setup = preparation.method, preparation.setup
    scaling = method.model.scaling
    facts = {
        **_model_facts(method.model),
        "Method": method.problem.learning.method,
        **method.facts(setup),
        "First start": point(scaling.user_states(setup.start), scaling.state[: scaling.n].max()),
    }
    if preparation.reason:
        facts["Chosen"] = preparation.reason
    if not math.isnan(setup.cost_bound):
        cost = number(setup.cost_bound * scaling.cost)
        facts["First start"] += f", where the {method.wording.bound} comes to {cost}"
    if len(setup.starts) > 1:
        facts["First start"] += f". It is the costliest of {len(setup.starts)}"
    if setup.iteration == 0:
        facts["Iteration 0"] = f"tube MPC of horizon {setup.horizon} seeds the safe set"
    if preparation.recorded is not None:
        count = preparation.recorded.result.tally.rollouts
        facts["Iteration 0"] = f"{count:,} recorded roll-out(s), checked"
    if (simulator := method.problem.task.simulator) is not None:
        facts["True plant"] = (
            f"{simulator.label}, with {setup.simulator.settle_steps} settling steps"
        )
    if (risk := method.problem.learning.risk) is not None:
        count = max(trials_to_show(risk), method.problem.learning.validation)
        facts["Risk target"] = f"{risk:g} takes {count:,} validation roll-outs in each iteration"
    return facts
