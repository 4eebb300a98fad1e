"""The C files, filled in from their templates."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from importlib.metadata import version
from typing import Any

import jinja2
import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.codegen.c_text import Table, literal
from lmpc_dist.codegen.header import Facts
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.solver import Arrays, ExportedSolver, set_rows
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set

MARK = "Written by lmpc export"  # opens the first comment of each file


@dataclass(frozen=True, kw_only=True)
class Source:
    prefix: str
    precision: Precision
    problem: Problem
    model: AnyModel
    solver: ExportedSolver

    @property
    def table_bytes(self) -> int:
        return sum(Table(*item, self.precision).bytes for item in self._arrays.items())

    @property
    def workspace_bytes(self) -> int:
        return self.solver.workspace_bytes(self.precision.dtype)

    def header(self, facts: Facts, is_checked: bool) -> str:
        memory = {"table_bytes": self.table_bytes, "workspace_bytes": self.workspace_bytes}
        return self._render(
            "controller.h", self._arrays, facts=facts, is_checked=is_checked, **memory
        )

    @cached_property
    def code(self) -> str:
        return self._render("controller.c", self._arrays)

    def test(self, vectors: Arrays) -> str:
        limits = {end: self._arrays[f"input_{end}"] for end in ("lower", "upper")}
        tolerance = self.precision.agreement * self.model.scaling.input
        return self._render("test.c", {"tolerance": tolerance, **limits, **vectors})

    def driver(self) -> str:
        return self._render("driver.c", {})

    @cached_property
    def _arrays(self) -> Arrays:
        model, scaling, given = self.model, self.model.scaling, self.problem.constraints
        H, h = model.goal.set.rows
        arrays: Arrays = {
            "state_origin": scaling.origin,
            "state_unit": scaling.state,
            "input_origin": scaling.target.input,
            "input_unit": scaling.input,
            "gain": model.K,
            "goal": set_rows(H, h + model.goal.tolerance),
            **self._limits("input", given.input, model.U, scaling.target.input),
        }
        if scaling.has_rates:
            arrays |= self._limits(
                "rate", given.input_rate, model.constraints.rate, np.zeros(model.d)
            )
        return arrays | self.solver.all_tables

    def _limits(
        self, name: str, given: Set | None, scaled: ConvexSet | None, origin: Array
    ) -> Arrays:
        """In the user's coordinates, so that no conversion can round an input out of its box."""
        units = self.model.scaling.input
        lower, upper = np.full(len(units), -np.inf), np.full(len(units), np.inf)
        centre, sides = origin, np.zeros((1, len(units)))
        # Only a box of inputs is kept exactly. A change is added to an input, which rounds the sum.
        largest = np.abs(self.model.U.bounds).max(axis=0)
        largest = np.where(np.isfinite(largest), largest, 1) * units
        errors = self.precision.rounding * (np.abs(self.model.scaling.target.input) + largest)
        if given is not None and given.is_box:
            inset = errors if name == "rate" else np.zeros(len(units))
            lower, upper = self.precision.rounded_inwards(
                np.array(given.lower) + inset, np.array(given.upper) - inset
            )
        elif scaled is not None and len(scaled.rows[1]) and len(scaled.polar):
            centre, sides = origin + scaled.centre * units, scaled.polar / units
            sides = sides * (1 + np.abs(sides) @ errors)[:, None]
        parts = {"lower": lower, "upper": upper, "centre": centre, "sides": sides}
        return {f"{name}_{part}": values for part, values in parts.items()}

    def _render(self, template: str, arrays: Mapping[str, Any], **more: Any) -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("lmpc_dist", ""),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            keep_trailing_newline=True,
        )
        environment.filters["real"] = partial(literal, precision=self.precision)
        tables = [Table(name, values, self.precision) for name, values in arrays.items()]
        return environment.get_template(f"codegen/templates/{template}.jinja").render(
            mark=f"{MARK}, of lmpc_dist {version('lmpc-dist')}. The next export replaces it.",
            prefix=self.prefix,
            PREFIX=self.prefix.upper(),
            precision=self.precision,
            tolerances=tolerances,
            real=self.precision.c_type,
            suffix=self.precision.suffix,
            solve_template=self.solver.template,
            searches=self.solver.searches,
            title=self.solver.title,
            states=self.model.scaling.n,
            inputs=self.model.d,
            internal_states=self.model.n,
            has_rates=self.model.scaling.has_rates,
            most_iterations=self.solver.most_iterations,
            tables=tables,
            **self.solver.sizes,
            **arrays,
            **more,
        )
