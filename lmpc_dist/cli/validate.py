from typing import Annotated

from lmpc_dist.cli import options, terminal
from lmpc_dist.cli.options import option
from lmpc_dist.errors import InputError

_TASK_KEYS = ("task.start", "task.region", "task.parameters")


def validate(
    directory: options.Directory,
    rollouts: Annotated[
        str,
        option("--rollouts", "-R", "--validation", "-M", metavar="M", text="Default: 10,000."),
    ] = "10000",
    iteration: options.Iteration = None,
    distribution: Annotated[
        str | None,
        option("--distribution", metavar="NAME", text="uniform, vertices or truncated-normal."),
    ] = None,
    simulator: options.Simulator = None,
    settle_steps: Annotated[
        str | None,
        option("--settle-steps", metavar="K", text="To go on for in the goal set."),
    ] = None,
    seed: options.Seed = None,
    assignments: Annotated[
        list[str] | None,
        option(
            "--set", metavar="KEY=VALUE", text=f"{', '.join(_TASK_KEYS)} or any disturbance key."
        ),
    ] = None,
    workers: options.Workers = None,
    address: options.Address = None,
) -> None:
    """Run more Monte-Carlo on a stored controller, with the same or another plant and starts."""
    settings = options.settings(assignments, {})
    for key in settings:
        is_known = f"{key}.".startswith(("disturbance.", *(f"{name}." for name in _TASK_KEYS)))
        if not is_known or key == "disturbance.learn":
            raise InputError(
                f"--set {key}: validation can change only keys of [disturbance] other than learn, "
                f"and {', '.join(_TASK_KEYS)}."
            )
    settings |= {"learning.validation": rollouts, "learning.seed": seed or 0}
    flags = {
        "disturbance.distribution": distribution,
        "task.simulator": simulator,
        "learning.settle_steps": settle_steps,
    }
    settings |= {key: value for key, value in flags.items() if value is not None}

    from lmpc_dist.api.results import Run
    from lmpc_dist.api.validate import observed_validation
    from lmpc_dist.api.warnings import validation_warnings
    from lmpc_dist.cli import progress, results
    from lmpc_dist.storage.directory import RunDirectory

    number, count = options.count("--iteration", iteration), options.count("--workers", workers)
    with progress.display() as display:
        row = observed_validation(directory, number, settings, count, address, display)
    run = Run(directory)
    results.show_risk(row, run)
    for warning in validation_warnings(row):
        terminal.warn(warning)
    terminal.say(f"Stored in {RunDirectory.open(directory).add_validation(row)}")
    results.show_claim(run.claim(row["iteration"]))
