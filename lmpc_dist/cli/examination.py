"""The work of `lmpc check`. Each fact is printed as soon as it is known.

One compiled call can outlast the deadline, so it is the supervisor that ends the check. It is kept
told of what the last line would then be.
"""

import math
import time

import numpy as np
from numba.core import event

from lmpc_dist import activity, tolerances
from lmpc_dist.api.bases import bases_tried, price_of_cap, searches
from lmpc_dist.api.margins import margin_table
from lmpc_dist.api.results import hidden_terms
from lmpc_dist.claim.words import named_duration
from lmpc_dist.cli import terminal
from lmpc_dist.cli.forecast import has_bound, likely_time, sampling_facts, validation_count
from lmpc_dist.cli.progress import Display
from lmpc_dist.learning.method import Preparation
from lmpc_dist.learning.preparation import prepare
from lmpc_dist.loop.user.linearise import linearised
from lmpc_dist.plant.constraints import NoRoomError
from lmpc_dist.plant.model import AnyModel, Model
from lmpc_dist.problem.file import ready_to_simulate
from lmpc_dist.problem.problem import Problem
from lmpc_dist.registry import DEFAULT_METHOD
from lmpc_dist.report import run_text, tables
from lmpc_dist.runtime import machine, supervisor
from lmpc_dist.runtime.connect import check_options
from lmpc_dist.text import number, one_line, point
from lmpc_dist.tube.model import bare_model

_LABEL_WIDTH = 13
_MOST_LIMITS = 8
_REMEDY = "Add --wait to let it finish."


def examine(problem: Problem, workers: int | None, seconds: float) -> None:
    """Print the problem's facts and its likely time. Compiling restarts the limit of `seconds`."""
    check_options(workers, None)
    cores = machine.default_workers() if workers is None else min(workers, machine.usable_cpus())
    findings = _Findings(problem, seconds)
    compilations = event.install_listener("numba:compile", findings)
    with findings.shown(), compilations, machine.single_threaded_blas():
        if problem.system.linearise:  # only then are its sizes known
            findings.found(problem := linearised(ready_to_simulate(problem)))
        findings.say({"Problem": f"{one_line(problem.name)}: {_sizes(problem)}"})
        findings.working_on("building the goal set and the first controller")
        try:
            preparation = prepare(ready_to_simulate(problem))
        except NoRoomError:
            findings.say_what_takes_the_room()
            raise
        findings.say(_facts(preparation))
        unknown = f"unknown: time ran out while timing a few roll-outs. {_REMEDY}"
        supervisor.tell(answer=_line("Likely time", unknown))
        findings.began("Timing a few roll-outs")
        with activity.heard_by(activity.Listener()):  # so that the answer stays
            findings.say({"Likely time": likely_time(preparation, cores)})


class _Findings(Display, event.Listener):  # type: ignore[misc]
    """Prints facts, and keeps the supervisor's answer and deadline up to date."""

    def __init__(self, problem: Problem, seconds: float) -> None:
        super().__init__("Checking the problem")
        self._problem, self._seconds = problem, seconds
        self._said: dict[str, str] = {}

    def say(self, facts: dict[str, str]) -> None:
        with self.paused():
            for label, text in facts.items():
                if self._said.get(label) != text:
                    terminal.say(_line(label, text))
        self._said |= facts

    def working_on(self, detail: str) -> None:
        super().working_on(detail)
        risk = f"time ran out while {detail}, so a run may still refuse this problem."
        supervisor.tell(answer=_line("Unfinished", f"{risk} {_REMEDY}"))

    def found(self, result: object) -> None:
        if isinstance(result, Problem):  # linearised, or with other weights
            self._problem = result
        elif isinstance(result, Model):
            self.say(_model_facts(self._problem, result) | _margin_facts(self._problem, result))
            self.working_on("building the first controller")

    def say_what_takes_the_room(self) -> None:
        # Sampled margins have been shown already, and the bare model has none.
        if self._problem.learning.method == DEFAULT_METHOD and not self._problem.samples_margins:
            self.say(_margin_facts(self._problem, bare_model(self._problem)))

    def on_start(self, _compilation: object) -> None:
        """Restart the clock. Else the first check after an installation would never finish."""
        supervisor.tell(deadline=time.monotonic() + self._seconds)

    on_end = on_start


def _line(label: str, text: str) -> str:
    return f"{label:{_LABEL_WIDTH}}" + text.replace("\n", "\n" + " " * _LABEL_WIDTH)


def _sizes(problem: Problem) -> str:
    system, (n, d) = problem.system, problem.system.sizes
    sizes = [f"{n} state(s)" if n else f"{system.outputs} output(s)", f"{d} input(s)"]
    if problem.measurement is not None:
        sizes.append(f"{len(problem.setting('measurement.signals'))} sensor(s)")
    return ", ".join(sizes + ["with delay"] * problem.has_delays)


def _model_facts(problem: Problem, model: AnyModel) -> dict[str, str]:
    facts = {}
    if target := run_text.target(model):
        facts["Target"] = target
    if not model.scaling.layout.hides_states:
        shift = ", each less its value at the target" if target else ""
        facts["Gain K"] = _gain(model, shift)
    if problem.reference is None and model.has_robust_goal:  # else no goal set ends a plan
        facts["Assumptions"] = "O is robustly invariant, O lies in X, and K O lies in U"
    return facts


def _gain(model: AnyModel, shift: str) -> str:
    scaling, gain = model.scaling, model.scaling.user_gain(model.K)
    gain[abs(model.K) <= tolerances.ZERO] = 0
    x = (
        "x"
        if model.estimator is None or model.estimator.sensors.is_state
        else "(the estimate of x)"
    )
    law, shown = f"u = K {x}", gain[:, : scaling.n]
    if terms := hidden_terms(model):
        law += f" plus a term in {terms}"
    elif scaling.has_rates and gain[:, -model.d :].any():
        law, shown = f"u = K ({x.strip('()')}, the last u)", np.hstack([shown, gain[:, -model.d :]])
    return ";\n".join(map(point, shown)) + f", for {law}{shift}"


def _margin_facts(problem: Problem, model: AnyModel) -> dict[str, str]:
    if problem.learning.method != DEFAULT_METHOD:  # only a tube has margins
        return {}
    if not (margins := margin_table(problem, model))["total"].any():
        return {}
    sentences, table = tables.tightening(margins, problem, _MOST_LIMITS)
    text = "\n".join([*terminal.table_lines(table), *sentences])
    return {"Margins": text, **sampling_facts(problem, model)}


def _facts(preparation: Preparation) -> dict[str, str]:
    method, setup = preparation.method, preparation.setup
    problem, controller = method.problem, setup.simulator.controller
    facts = {
        **_model_facts(problem, method.model),
        **sampling_facts(problem, controller.model),
        "Method": problem.learning.method,
        **method.facts(setup),
    }
    if searches(problem):
        bases = bases_tried(problem, controller)
        places = bases.index - bases["kept"].idxmax()  # its neighbours are shown, and the widest
        caption, table = tables.bases(bases[places.isin([-1, 0, 1, 2, places[-1]])])
        lines = [*terminal.table_lines(table), caption]
        facts["Bases tried"] = "\n".join(filter(None, [*lines, price_of_cap(problem, controller)]))
    if (set_points := controller.model.set_points) is not None:
        facts["Set-points"] = "\n".join(run_text.set_points(problem, set_points))
    if problem.task.start_keys:
        facts["First start"] = _first_start(preparation)
    if problem.task.duration is not None:
        origin = "" if problem.task.start_keys else ", from rest at the target"
        facts["A roll-out"] = f"lasts {named_duration(problem.task.duration, problem)}{origin}"
    if preparation.reason:
        facts["Chosen"] = preparation.reason
    if setup.iteration == 0:
        facts["Iteration 0"] = f"tube MPC of horizon {setup.horizon} seeds the safe set"
    if preparation.recorded is not None:
        count = preparation.recorded.result.tally.rollouts
        facts["Iteration 0"] = f"{count:,} recorded roll-out(s), checked"
        if problem.system.identified is not None:
            facts["Iteration 0"] = "the identified model's errors on its held-back logs"
    if (simulator := problem.task.simulator) is not None:
        facts["True plant"] = simulator.label
        if problem.task.duration is None:
            facts["True plant"] += f", with {setup.simulator.settle_steps} settling steps"
    if (risk := problem.learning.risk) is not None and not has_bound(problem):
        count = validation_count(preparation)
        facts["Risk target"] = f"{risk:g} takes {count:,} validation roll-outs in each iteration"
    return facts


def _first_start(preparation: Preparation) -> str:
    method, setup = preparation.method, preparation.setup
    scaling, count = method.model.scaling, len(setup.starts)
    text = point(scaling.user_states(setup.start), scaling.state[: scaling.n].max())
    if method.problem.reference is None and not math.isnan(setup.cost_bound):
        cost = number(setup.cost_bound * scaling.cost)
        text += f", where the {method.wording.bound} comes to {cost}"
    return text if count == 1 else f"{text}. It is the costliest of {count}"
