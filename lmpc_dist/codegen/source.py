"""The text of the C files: templates filled in with tables and with the user's names."""

import json
import math
import re
import textwrap
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from numpy.typing import NDArray

from lmpc_dist import tolerances
from lmpc_dist.codegen.estimation import estimation_tables, state_tables
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.program import slacks_last
from lmpc_dist.codegen.solver import ExportedSolver, Tables, set_rows
from lmpc_dist.errors import InputError, StorageError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.geometry.sets import ConvexSet
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.plant.set_points import FURTHEST
from lmpc_dist.plant.signals import signals
from lmpc_dist.problem.problem import Problem
from lmpc_dist.problem.set_forms import Set
from lmpc_dist.problem.values import brief
from lmpc_dist.storage.files import PARTIAL
from lmpc_dist.text import number

MARK = "Written by lmpc export"  # opens the first comment of each file
_WIDTH = 90  # of the entries on one line of a table
_DIGITS = 10  # of numbers in the header's comment
_PREFIX = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
# The headers of ISO C, POSIX, glibc, newlib and gcc, which ours would hide if it had their name.
_SYSTEM_HEADERS = """
    aio aliases alloca ar argp argz assert byteswap complex cpio crypt ctype devctl dirent dlfcn elf
    endian envlock envz err errno error execinfo fastmath fcntl features fenv float fmtmsg fnmatch
    fpu_control fstab fts ftw gconv getopt glob grp gshadow iconv ieee754 ieeefp ifaddrs inttypes
    iso646 langinfo lastlog libgen libintl limits link locale malloc math mcheck memory mntent
    monetary mqueue ndbm netdb newlib nl_types nss obstack paths poll printf proc_service pthread
    pty pwd re_comp reent regdef regex regexp resolv sched search semaphore setjmp sgtty shadow
    signal spawn stab stdalign stdarg stdatomic stdbit stdbool stdckdint stdcountof stddef stdfix
    stdint stdio stdio_ext stdlib stdmchar stdnoreturn string strings stropts syscall sysexits
    syslimits syslog tar termio termios tgmath thread_db threads time trace ttyent uchar ucontext
    ulimit unctrl unistd unwind utime utmp utmpx values varargs wait wchar wctype wordexp
"""
# Between these characters a backslash stops them from ending or opening a comment, or a trigraph.
_PAIRS = re.compile(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)")


class Findings(NamedTuple):
    """What an export's checks found.

    Fallbacks, violations and excesses count only undisturbed roll-outs from feasible starts. Those
    have nothing worse than disturbances in W and jumps of the set-point. Under sampled margins they
    have the problem's own w, and those that are `beyond_margins` do not count. Nor do the
    steps from a plan's expiry on.
    """

    failed_vectors: int
    rollouts: int
    steps: int
    largest_difference: float  # from Python's input, in the user's units
    disagreements: int  # steps at which only one has a safe input, or the two are too far apart
    fallbacks: int  # steps with a best effort
    unsafe_steps: int  # called safe, though errors that the margins allow for can break a limit
    violations: int  # roll-outs that broke a constraint
    largest_excess: float  # over any limit, in internal units
    beyond_margins: int  # roll-outs that broke one or lost their plan after passing sampled margins
    needed_iterations: int  # by a step of an undisturbed roll-out, at the most
    worst_iterations: int  # by any step
    following: int  # steps that followed the stored plan
    worst_seconds: float


@dataclass(frozen=True, kw_only=True)
class Source:
    """One iteration's controller as a header, its code, and a test program."""

    problem: Problem
    iteration: int
    run_id: str
    claim: list[tuple[str, str]]  # a label and a text for each paragraph
    prefix: str
    solver: ExportedSolver
    vectors: Tables  # of the test program

    @property
    def model(self) -> AnyModel:
        return self.solver.loop.controller.model

    @property
    def table_bytes(self) -> int:
        return sum(self.solver.precision.stored(table).nbytes for table in self._tables.values())

    @property
    def tag(self) -> str:
        """A number that ties the code to its header. The preprocessor cannot compare texts."""
        sizes = self.solver.memory_arrays, self.solver.solver_arrays
        return (
            f"0x{zlib.crc32(repr((self.run_id, self.solver.precision.name, sizes)).encode()):08X}UL"
        )

    @property
    def references(self) -> list[tuple[str, float, float, float]]:
        """Each tracked signal's name, the two ends of its range, and its value at the target."""
        if self.model.set_points is None:
            return []
        tracked = self.model.set_points.signals
        lower, upper = map(tracked.user, tracked.range.bounds)
        return list(zip(tracked.names, lower, upper, tracked.origin, strict=True))

    @property
    def sensors(self) -> list[tuple[str, str]]:
        """Each sensor's name, and what the margins assume of it."""
        given, found = self.problem.measurement, []
        if given is None:
            return []
        assert given.signals is not None, "it is resolved"
        assert given.noise is not None
        show, none = partial(number, digits=_DIGITS), [0.0] * len(given.signals)
        steps, delays = given.resolution or none, given.delay or none
        for entry, name in enumerate(given.signals):
            facts = ["noise in a polytope"]
            if given.std is not None:
                std = np.array(given.std)[entry]
                facts = [f"normal noise of std {show(std)}" if std else "no noise"]
            elif given.noise.is_box:
                lower, upper = (
                    np.array(end)[entry] for end in (given.noise.lower, given.noise.upper)
                )
                facts = [f"noise {show(lower)} to {show(upper)}" if lower or upper else "no noise"]
            facts += [f"in steps of {show(steps[entry])}"] if steps[entry] else []
            facts += [f"late by {show(delays[entry])}"] if delays[entry] else []
            found.append((name, ", ".join(facts)))
        return found

    @property
    def target_outputs(self) -> Array:
        target, outputs = self.model.scaling.target, signals(self.problem).get("output")
        return np.zeros(0) if outputs is None else outputs.at(target.state, target.input)

    def texts(self, findings: Findings | None = None) -> dict[str, str]:
        """The files by name. Without `findings`, the header says that the code has never run."""
        texts = self.render("controller.h", {}, findings=findings), self._code, self._test
        return dict(zip(file_names(self.prefix), texts, strict=True))

    def write(self, out: Path, findings: Findings | None = None) -> None:
        """Writes all files before it puts any in place, so a full disk spares an earlier export."""
        texts = self.texts(findings)
        partials = {name: out / (name + PARTIAL) for name in texts}
        try:
            for name, path in partials.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(texts[name].encode())
            for name, path in partials.items():
                path.replace(out / name)
        except OSError as error:
            raise StorageError(
                f"Cannot write to {out}: {error.strerror}. Free some space, or choose another "
                "folder."
            ) from error
        finally:
            for path in partials.values():
                with suppress(OSError):
                    path.unlink()

    def render(self, template: str, tables: Tables, **more: Any) -> str:
        """A file of templates/. It sees each table by its name, and all of them as `tables`."""
        precision = self.solver.precision
        return rendered(
            template,
            self.prefix,
            precision,
            mark=f"{MARK}, of lmpc_dist {version('lmpc-dist')}. The next export replaces it.",
            source=self,
            solver=self.solver,
            has_rates=self.model.scaling.has_rates,
            has_sensors=self.model.estimator is not None,
            reads_state=self.model.estimator is None or self.model.estimator.sensors.is_state,
            is_sampled=self.model.sampled is not None,
            life=self.solver.planners.exported.life if self.solver.planners else np.inf,
            tables=[_definition(name, values, precision) for name, values in tables.items()],
            **tables,
            **more,
        )

    @cached_property
    def _code(self) -> str:
        return self.render("controller.c", self._tables, furthest=FURTHEST)

    @cached_property
    def _test(self) -> str:
        model, scaling, (origin, unit) = self.model, self.model.scaling, self.model.reading_scale
        tables = {
            "tolerance": self.solver.precision.agreement * scaling.input,
            **{end: self._tables[f"input_{end}"] for end in ("lower", "upper")},
            "input_origin": scaling.target.input,
            "reading_origin": origin,
            **state_tables(model),
            "A": model.A,
            "B": model.B / scaling.input,
            "sensing": unit[:, None] * model.sensing,
        }
        return self.render("test.c", tables | self.vectors)

    @cached_property
    def _tables(self) -> Tables:
        """The tables of the loop, which every controller has, and then the solver's."""
        model, scaling, given = self.model, self.model.scaling, self.problem.constraints
        (H, h), effort = model.goal.set.rows, self.solver.loop.best_effort
        tables: Tables = {
            **estimation_tables(model),
            "input_origin": scaling.target.input,
            "input_unit": scaling.input,
            "gain": model.K,
            **self._limit_tables("input", given.input, model.U, scaling.target.input),
        }
        if scaling.has_rates:
            rate = model.constraints.rate
            tables |= self._limit_tables("rate", given.input_rate, rate, np.zeros(model.d))
        if not self.solver.needs_memory:
            tables["goal"] = set_rows(H, h + model.goal.tolerance)
        if (set_points := model.set_points) is not None:
            tables |= {
                "reference_origin": set_points.signals.origin,
                "reference_unit": set_points.signals.unit,
                "rest_drift": set_points.drift,
                "rest_direct": set_points.direct,
                "rest_detour": set_points.detour,
            }
            if set_points.allowed is not None:
                tables["reference_bounds"] = set_points.allowed
        tables |= {"effort_gain": effort.gain, "effort_first_step": slacks_last(effort.first_step)}
        tables |= {f"{qp.name}_rows": qp.table for qp in self.solver.all_programs}
        return tables | self.solver.tables

    def _limit_tables(
        self, name: str, given: Set | None, scaled: ConvexSet | None, origin: Array
    ) -> Tables:
        """Input or rate limits in the user's units, so that no conversion rounds u out of a box."""
        precision, units = self.solver.precision, self.model.scaling.input
        lower, upper = np.full(len(units), -np.inf), np.full(len(units), np.inf)
        parts: Tables = {}
        # Only a box of inputs is kept exactly. A change is added to an input, which rounds the sum.
        largest = np.abs(self.model.U.bounds).max(axis=0)
        largest = np.where(np.isfinite(largest), largest, 1) * units
        errors = precision.rounding * (np.abs(self.model.scaling.target.input) + largest)
        if given is not None and given.is_box:
            inset = errors if name == "rate" else np.zeros(len(units))
            lower, upper = precision.rounded_inwards(
                np.array(given.lower) + inset, np.array(given.upper) - inset
            )
        elif scaled is not None and len(scaled.rows[1]) and len(scaled.polar):
            centre, sides = origin + scaled.centre * units, scaled.polar / units
            parts = {"centre": centre, "sides": sides * (1 + np.abs(sides) @ errors)[:, None]}
        parts |= {"lower": lower, "upper": upper}
        return {f"{name}_{part}": values for part, values in parts.items()}


def file_names(prefix: object) -> tuple[str, str, str]:
    """The names of the header, the code and the test program. A bad prefix is refused."""
    if not (isinstance(prefix, str) and _PREFIX.fullmatch(prefix)):
        raise InputError(
            f"prefix: expected a name for C, such as lmpc or oven_1, found {brief(prefix)}. Use up "
            "to 40 letters, digits and underscores, and begin with a letter."
        )
    if prefix.lower() in _SYSTEM_HEADERS.split():
        raise InputError(
            f"prefix: {prefix}.h would hide the C library's {prefix.lower()}.h. Use another, such "
            f"as my_{prefix}."
        )
    return f"{prefix}.h", f"{prefix}.c", f"test/{prefix}_test.c"


def quoted(text: str) -> str:
    """A user's text in quotes, on one line, and harmless inside a comment."""
    escaped = json.dumps(text, ensure_ascii=False)
    visible = "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in escaped)
    return _PAIRS.sub(r"\\", visible)


def rendered(template: str, prefix: str, precision: Precision, **values: Any) -> str:
    """A file of templates/, with these values filled in."""
    loaded = _environment(precision).get_template(f"codegen/templates/{template}.jinja")
    return loaded.render(prefix=prefix, PREFIX=prefix.upper(), **values)


@cache
def _environment(precision: Precision) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lmpc_dist", ""),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        real=precision.literal,
        quoted=quoted,
        number=partial(number, digits=_DIGITS),
        thousands="{:,}".format,
    )
    environment.globals.update(precision=precision, real=precision.c_type, tolerances=tolerances)
    environment.tests["finite"] = math.isfinite
    return environment


def _definition(name: str, values: NDArray[Any], precision: Precision) -> str:
    """A constant array in C."""
    stored = precision.stored(values)
    c_type = "real" if stored.dtype.kind == "f" else f"{stored.dtype}_t"
    sizes = "".join(f"[{size}]" for size in stored.shape)
    text = _initialiser(stored, precision)
    if name.endswith("_rows"):  # one pointer walks a program's whole table, so it is flat
        sizes, text = f"[{len(stored)} * {stored.shape[1]}]", "{" + re.sub("[{}]", "", text) + "}"
    return f"static const {c_type} {name}{sizes} =\n    {text};"


def _initialiser(values: NDArray[Any], precision: Precision, indent: str = "     ") -> str:
    """The entries in nested braces. np.array2string would take quadratic time on a long row."""
    if values.ndim > 1:
        rows = (_initialiser(row, precision, indent + " ") for row in values)
        return "{" + f",\n{indent}".join(rows) + "}"
    as_text = precision.literal if values.dtype.kind == "f" else str
    lines = textwrap.wrap(", ".join(map(as_text, values.tolist())), _WIDTH, break_on_hyphens=False)
    return "{" + f"\n{indent}".join(lines) + "}"
