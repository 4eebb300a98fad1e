"""One stored controller on its way to C."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from lmpc_dist import activity
from lmpc_dist.codegen.check import Reference
from lmpc_dist.codegen.compiled import CompiledController
from lmpc_dist.codegen.header import Facts
from lmpc_dist.codegen.precision import Precision
from lmpc_dist.codegen.probes import ClosedLoop, beside, edges, optimal_inputs
from lmpc_dist.codegen.solver import Arrays, Exporter
from lmpc_dist.codegen.source import Source
from lmpc_dist.errors import StorageError
from lmpc_dist.geometry.arrays import Array
from lmpc_dist.loop.controller import Controller
from lmpc_dist.loop.random import Purpose, stream_key
from lmpc_dist.loop.world import World
from lmpc_dist.problem.problem import Problem
from lmpc_dist.storage.files import PARTIAL

_VISITED_VECTORS = 100
_PUSH = 0.2  # beyond the feasible set's edge, as a share of its distance
# Roll-outs from the run's starts, and rays to the edges of sets. A large QP gets fewer.
_PROBES, _FEWER_PROBES, _LARGE_QP = 30, 6, 250_000


@dataclass(frozen=True, kw_only=True)
class Export:
    source: Source
    facts: Facts
    reference: Reference
    vectors: Arrays
    loop: ClosedLoop
    starts: Array  # of the closed loop: the run's own, and either side of the feasible set's edge

    @classmethod
    def of(
        cls,
        problem: Problem,
        controller: Controller,
        exporter: Exporter,
        world: World,
        starts: Array,
        facts: Facts,
        prefix: str,
        precision: Precision,
    ) -> "Export":
        """The C of a controller and its checks, which run in `world` from `starts` and others."""
        model = controller.model
        key = stream_key(problem.learning.seed, Purpose.EXPORT, facts.iteration)
        loop = ClosedLoop(model=model, world=world, key=key, max_steps=problem.learning.max_steps)

        activity.working_on("choosing the test vectors")
        control = partial(optimal_inputs, controller)
        visited = loop.run(control, _spread(starts, _FEWER_PROBES))[0]
        solver = exporter(visited, precision)
        reference = Reference(solver, precision)
        count = _FEWER_PROBES if solver.sizes["iteration_products"] > _LARGE_QP else _PROBES
        centre, margin = model.rest, precision.probe_margin
        sizes = np.abs(visited - centre).max(axis=0)
        towards = centre + sizes * np.random.default_rng(key).normal(size=(count, model.n))
        of_goal, of_feasible = (
            edges(holds, centre, towards) for holds in (model.goal.reached, reference.has_optimum)
        )
        near_edges = np.vstack([of_goal, of_feasible])
        pushed = beside(of_feasible, centre, _PUSH)
        states = [
            beside(_spread(visited, _VISITED_VECTORS), centre, -margin),  # some ride an edge
            beside(near_edges, centre, -margin),
            beside(near_edges, centre, margin),
            pushed,
        ]
        return cls(
            source=Source(
                prefix=prefix, precision=precision, problem=problem, model=model, solver=solver
            ),
            facts=facts,
            reference=reference,
            vectors=reference.vectors(np.vstack(states)),
            loop=loop,
            starts=np.vstack(
                [_spread(starts, count), beside(of_feasible, centre, -margin), pushed]
            ),
        )

    def write(self, out: Path, is_checked: bool = True) -> None:
        """All are written before any is put in place, so a full disk spares an earlier export."""
        source = self.source
        texts = source.header(self.facts, is_checked), source.code, source.test(self.vectors)
        targets = [out / name for name in file_names(source.prefix)]
        partials = []
        try:
            for target, text in zip(targets, texts, strict=True):
                target.parent.mkdir(parents=True, exist_ok=True)
                partials.append(target.with_name(target.name + PARTIAL))
                partials[-1].write_bytes(text.encode())
            for path, target in zip(partials, targets, strict=True):
                path.replace(target)
        except OSError as error:
            raise StorageError(
                f"Cannot write to {out}: {error.strerror}. Free some space, or choose another "
                "folder."
            ) from error
        finally:
            for path in partials:
                path.unlink(missing_ok=True)

    @contextmanager
    def compiled(self, compiler: Sequence[str]) -> Iterator[CompiledController]:
        """Its files, written and built in a temporary folder."""
        prefix, driver = self.source.prefix, self.source.driver()
        with tempfile.TemporaryDirectory(prefix="lmpc-export-") as name:
            self.write(Path(name) / "c")
            yield CompiledController.build(compiler, Path(name) / "c", prefix, driver, Path(name))


def file_names(prefix: str) -> tuple[str, str, str]:
    return f"{prefix}.h", f"{prefix}.c", f"test/{prefix}_test.c"


def _spread(points: Array, count: int) -> Array:
    """This many, evenly from the first to the last. If there are fewer, they are repeated."""
    return points[np.arange(count) * len(points) // count]
