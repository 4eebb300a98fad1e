from typing import Annotated

from lmpc_dist.cli import options, terminal


def compare(
    directory: options.Directory,
    rollouts: Annotated[
        str, options.option("--rollouts", "-R", metavar="R", text="Of each. Default: 1000.")
    ] = "1000",
    iteration: options.Iteration = None,
    simulator: options.Simulator = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    address: options.Address = None,
) -> None:
    """Run the learned controller beside the first one, saturated LQR and long-horizon MPC."""
    from lmpc_dist.api.compare import comparison_verdicts, observed_comparison, store_comparison
    from lmpc_dist.api.results import Run
    from lmpc_dist.cli import progress, results
    from lmpc_dist.report import comparison_text

    settings = {"learning.validation": rollouts, "learning.seed": seed or "0"}
    if simulator is not None:
        settings["task.simulator"] = simulator
    number, count = options.count("--iteration", iteration), options.count("--workers", workers)
    with progress.display() as display:
        rows = observed_comparison(directory, number, settings, count, address, display)
    terminal.say(comparison_text.caption(rows))
    terminal.table(comparison_text.table(rows))
    for sentence in comparison_verdicts(rows):
        terminal.say(sentence)
    terminal.say(f"Stored in {store_comparison(directory, rows)}")
    if (claim := Run(directory).claim(rows[0]["iteration"])).against:
        results.show_claim(claim)
