"""Roll-outs of the linear model's errors alone. No controller, start or set-point has a part."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lmpc_dist import tolerances
from lmpc_dist.geometry.arrays import Array, Indices
from lmpc_dist.geometry.maximal_invariant import dying_steps
from lmpc_dist.loop.distributions import Distribution
from lmpc_dist.loop.random import NOISE
from lmpc_dist.loop.windows import Paths, Windows, parts, response
from lmpc_dist.loop.world import LinearWorld
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.problem.problem import Problem


@dataclass(frozen=True, kw_only=True)
class ErrorModel:
    """A linear system whose inputs are w, the sensors' noise v, and 1. It leaves out quantisers.

    Its state is the error of the prior, the stray before a sample, and the part of w that the
    model expects from the last.
    """

    windows: Windows
    matrix: Array
    disturbance: Distribution
    noise: Distribution | None
    from_rest: Array  # the first state of a plant that is switched on at rest, from the first v
    blind: Indices  # of each sensor: the first samples that a loop ignores, if it is told its state
    can_be_told: bool
    forgetting: int  # samples, after which it no longer matters how the loop was switched on

    @classmethod
    def of(cls, model: AnyModel, problem: Problem) -> "ErrorModel":
        world, windows, estimator = (
            LinearWorld.of(model, problem),
            Windows.of(model),
            model.estimator,
        )
        C, L, n, p = model.sensing, model.correction, model.n, windows.readings
        E = np.eye(n) if world.E is None else world.E
        noise = None if world.readout is None else world.readout.noise
        noise_units = world.readout.noise_units if world.readout and noise else np.zeros((p, 0))
        loads = np.eye(n)[model.scaling.layout.loads]
        prior, strayed, last, w, v, one = parts(
            n, n, len(loads), E.shape[1], noise_units.shape[1], 1
        )
        centre = np.outer(model.W.centre, one)
        acting = E @ w - np.outer(model.held_disturbance, one)
        push = acting - model.A @ loads.T @ last
        innovation = C @ prior + noise_units @ v
        error, stray = prior - L @ innovation, strayed + L @ innovation
        following = [model.A @ error + push - centre, windows.closed_loop @ stray + centre]
        from_rest, blind = np.zeros((2 * n + len(loads), len(v))), np.zeros(len(v), dtype=np.intp)
        if estimator is not None and noise is not None:
            from_rest[:n] = -estimator.resting_prior(model.dynamics)[:, :p] @ noise_units
            blind = estimator.sensors.lags.clip(min=1)
        lasting = (np.eye(n) - L @ C) @ model.A
        return cls(
            windows=windows,
            matrix=np.vstack(
                [*following, loads @ acting, windows.outputs(error, stray, push, innovation)]
            ),
            disturbance=world.distribution,
            noise=noise,
            from_rest=from_rest,
            blind=blind,
            can_be_told=not model.scaling.layout.hides_states,
            forgetting=dying_steps(lasting, tolerances.VIOLATION) + int(blind.max(initial=0)),
        )

    def paths(self, key: int, rollouts: Indices, samples: int) -> Iterator[Paths]:
        """The paths of plants that are switched on at rest, and then, if they differ, told.

        They meet the same w and v as closed-loop roll-outs of that key do.
        """
        w = self.disturbance.paths(key, rollouts, samples)
        v = w[:, :0] if self.noise is None else self.noise.paths(key ^ NOISE, rollouts, samples)
        inputs = np.concatenate([w, v, np.ones((samples, 1, len(rollouts)))], axis=1)
        first = self.from_rest @ v[0]
        yield response(self.matrix, first, inputs)
        if self.noise is not None and self.can_be_told:
            for sensor, count in enumerate(self.blind):
                inputs[:count, w.shape[1] + sensor] = 0
            yield response(self.matrix, 0 * first, inputs)
