import logging
import sys

from scripts.benchmark import builds, calls, estimates, logs, margins, runs, sensors, steps, tubes

PARTS = {
    "tubes": tubes.tube_steps,
    "optima": tubes.optima,
    "sensors": sensors.sensor_steps,
    "margins": margins.sampled_margins,
    "identify": logs.identification,
    "steps": steps.control_steps,
    "profile": steps.profile,
    "calls": calls.calls,
    "builds": builds.builds,
    "servo": builds.servo,
    "scale": runs.scale,
    "long": runs.long_rollouts,
    "workers": runs.workers,
    "startup": runs.startup,
    "gallery": runs.gallery,
    "estimates": estimates.estimates,
}

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"Unknown part {unknown.pop()!r}. Choose from: {' '.join(PARTS)}")
logging.disable(logging.WARNING)  # runs that end early would say so between the tables
for name in sys.argv[1:] or PARTS:
    print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
    PARTS[name]()
