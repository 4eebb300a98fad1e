"""Windows by their definition: a true limited signal at t + k, less what was foretold at t.

The plant is that of `sensor_plant`, in the user's units. Of a run's model only the design is read:
its matrices, its gains, its rows and its units. No code of the package estimates or simulates here.
"""

from typing import NamedTuple

import numpy as np

from scripts.sensor_plant import Limits, Plant

ROUNDING = 1e-8  # in the model's units. A margin is taken to be at least this wide


class Record(NamedTuple):
    """Roll-outs, with the axes (samples, roll-outs, any)."""

    signals: np.ndarray  # the plant's, then u and its change, as the user sees them
    true: np.ndarray  # the value of each of the model's rows
    estimates: np.ndarray
    corrections: np.ndarray  # u - K estimate
    innovations: np.ndarray


class Extremes(NamedTuple):
    rows: np.ndarray  # (roll-outs, lags, rows): the largest window of each
    overestimates: np.ndarray  # (roll-outs, rows): the most that each was higher at the estimate
    innovations: np.ndarray  # (roll-outs, 2, readings): the furthest below and above 0

    def take(self, rollouts):
        return Extremes(*(part[rollouts] for part in self))

    def scores(self, margins, is_hard):
        """Each roll-out's largest window, as a share of its margin."""
        lags = np.arange(self.rows.shape[1]).clip(max=len(margins.by_step) - 1)
        widths = np.vstack([margins.by_step[lags], margins.overestimates]).clip(min=ROUNDING)
        found = np.concatenate([self.rows, self.overestimates[:, None]], axis=1)
        scores = (found / np.where(is_hard, widths, np.inf)).max(axis=(1, 2), initial=0)
        if not margins.innovations.size:
            return scores
        surprises = self.innovations / margins.innovations.clip(min=ROUNDING)
        return np.maximum(scores, surprises.max(axis=(1, 2)))


class WindowTwin:
    def __init__(self, problem, model):
        self.model, self.plant = model, Plant(problem.to_dict())
        plant, constraints = self.plant, model.constraints
        self.limits = Limits(plant, model.scaling.target.input)
        self.has_sensors = problem.measurement is not None
        self.can_be_told = bool(plant.states)
        self.lags = np.ceil([delay for _, delay in plant.sensors])
        # The first reading is of the rest. So where w shows at once, the first draw acts after it.
        self.w_waits = any(
            not route.delay and route.source[plant.d :].any() and route.to_signals.any()
            for route in plant.routes
        )
        kinds = np.array([name.split()[0] for name in self.limits.names])
        self.weights = np.zeros((len(constraints.limits), len(kinds)))
        for row, limit in zip(self.weights, constraints.limits, strict=True):
            row[kinds == limit.key.removeprefix("constraints.")] = limit.weights

    def at_target(self, count):
        return np.tile(self.limits.target, (count, 1))

    def roll_out(self, starts, w, noise, is_told=False, control=None):
        """The `Record` from each row (x, u, w), which is a rest unless the estimator `is_told` x.

        `control(step, y, estimates)` gives u. By default that follows one plan with no corrections.
        """
        model, plant, scaling, found = self.model, self.plant, self.model.scaling, []
        A, B, C, L, inner = (
            model.A,
            model.B,
            model.sensing,
            model.correction,
            model.constraints.inner,
        )
        plant.begin(starts)
        acting = np.concatenate([starts[None, :, -plant.q :], w]) if self.w_waits else w
        z = self.first_state(starts)
        for step, (load, v) in enumerate(zip(acting, noise, strict=False)):
            y, last = plant.readings(load, v), plant.last_input
            readings = model.internal_readings(y)
            if not step:
                prior = z if is_told else self.first_prior(readings, last)
            if is_told:  # a reading that was on its way tells nothing of the given state
                readings = np.where(step < self.lags, 0, readings) if step else prior @ C.T
            innovation = readings - prior @ C.T
            estimate = prior + innovation @ L.T
            given = control(step, y, estimate) if control else self.under_gain(estimate)
            signals = np.hstack([plant.advance(given, load)[0], given, given - last])
            u = scaling.internal_inputs(given)
            # A row between the samples is no physical signal, so it is read off the model's state.
            later = self.following(z, u, w[step])
            between = (
                np.hstack([z, u]) @ inner.rows.T + (later - z @ A.T - u @ B.T) @ inner.pushes.T
            )
            true = np.hstack([(signals - self.limits.centre) @ self.weights.T, between])
            found.append((signals, true, estimate, u - estimate @ model.K.T, innovation))
            z, prior = later, estimate @ A.T + u @ B.T
        return Record(*map(np.array, zip(*found, strict=True)))

    def under_gain(self, estimates):
        return self.model.scaling.user_inputs(estimates @ self.model.K.T)

    def states(self):
        """The plant's x, as the user sees it."""
        return self.plant.origin[: self.plant.states] + self.plant.x

    def first_state(self, starts):
        plant = self.plant
        if plant.states:
            return self.model.scaling.internal_states(self.states(), plant.last_input)
        y = plant.exact_readings(starts[:, -plant.q :]) + plant.noise.mean(axis=0)
        return self.first_prior(self.model.internal_readings(y), plant.last_input)

    def first_prior(self, readings, applied):
        """What the estimator would have settled on, had it always met these readings and inputs."""
        model = self.model
        if not self.has_sensors:
            return model.scaling.internal_states(model.user_readings(readings), applied)
        through = model.A @ model.correction
        driven = readings @ through.T + model.scaling.internal_inputs(applied) @ model.B.T
        return np.linalg.solve(np.eye(model.n) - model.A + through @ model.sensing, driven.T).T

    def following(self, z, u, w):
        """The model's next state under the whole of w, in which the last w has no further part."""
        model, z, w = self.model, z.copy(), w - self.plant.W.mean(axis=0)
        z[:, model.scaling.layout.loads] = 0
        E = np.diag(1 / model.scaling.state) if model.dynamics.E is None else model.dynamics.E
        return z @ model.A.T + u @ model.B.T + w @ E.T

    def windows(self, record):
        """Yields the windows of each lag from every origin, shape (origins, roll-outs, rows)."""
        model, foretold = self.model, record.estimates
        on_z, on_u = np.hsplit(model.constraints.rows, [model.n])
        for lag in range(len(record.true)):
            u = foretold @ model.K.T + record.corrections[lag:]
            yield record.true[lag:] - foretold @ on_z.T - u @ on_u.T
            foretold = (foretold @ model.A.T + u @ model.B.T)[:-1]

    def extremes(self, record, lengths=None):
        """The `Extremes` of the roll-outs, or of their first samples up to these `lengths`."""
        samples, rows = np.arange(len(record.true))[:, None, None], []

        def counted(values):
            """Their first axis ends at the last sample."""
            if lengths is None:
                return values
            return np.where(samples[-len(values) :] < lengths[:, None], values, 0)

        for lag, windows in enumerate(map(counted, self.windows(record))):
            rows.append(windows.max(axis=0))
            if not lag:
                overestimates = -windows.min(axis=0)
        innovations = counted(record.innovations)
        furthest = [-innovations.min(axis=0), innovations.max(axis=0)]
        return Extremes(np.stack(rows, axis=1), overestimates, np.stack(furthest, axis=1))

    def of_either_start(self, w, noise):
        """The `Extremes` that these draws cause, whichever way the loop is switched on."""
        starts, ways = self.at_target(w.shape[1]), [False, True][: 1 + self.can_be_told]
        found = [self.extremes(self.roll_out(starts, w, noise, is_told)) for is_told in ways]
        return Extremes(*(np.max(part, axis=0) for part in zip(*found, strict=True)))
