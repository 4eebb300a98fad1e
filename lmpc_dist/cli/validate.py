from typing import Annotated

from lmpc_dist.cli import options, terminal
from lmpc_dist.cli.options import option
from lmpc_dist.errors import InputError

_STARTS = ("task.start", "task.region")


def validate(
    directory: options.Directory,
    rollouts: Annotated[
        str,
        option("--rollouts", "-R", "--validation", "-M", metavar="M", text="Default: 10,000."),
    ] = "10000",
    iteration: Annotated[
        str | None, option("--iteration", metavar="J", text="Default: the last.")
    ] = None,
    distribution: Annotated[
        str | None,
        option("--distribution", metavar="NAME", text="uniform, vertices or truncated-normal."),
    ] = None,
    seed: options.Seed = None,
    assignments: Annotated[
        list[str] | None,
        option(
            "--set", metavar="KEY=VALUE", text="task.start, task.region or a key of [disturbance]."
        ),
    ] = None,
    workers: options.Workers = None,
    address: options.Address = None,
) -> None:
    """Run more Monte-Carlo on a stored controller, with the same or other starts and W."""
    settings = options.settings(assignments, {})
    for key in settings:
        if key not in _STARTS and not key.startswith(("disturbance.", "task.region.")):
            raise InputError(
                f"--set {key}: validation can change only keys of [disturbance], task.start and "
                "task.region."
            )
    settings |= {"learning.validation": rollouts, "learning.seed": seed or 0}
    if distribution is not None:
        settings["disturbance.distribution"] = distribution

    from lmpc_dist.api.results import Run
    from lmpc_dist.api.validate import observed_validation
    from lmpc_dist.api.warnings import validation_warnings
    from lmpc_dist.cli import progress, results
    from lmpc_dist.storage import validations

    number, count = options.count("--iteration", iteration), options.count("--workers", workers)
    with progress.display() as display:
        row = observed_validation(directory, number, settings, count, address, display)
    terminal.say(f"Distribution: {row['distribution']}")
    results.show_risk(row, Run(directory))
    for warning in validation_warnings(row):
        terminal.warn(warning)
    terminal.say(f"Stored in {validations.store(directory, row)}")
