from pathlib import Path
from typing import Annotated

from lmpc_dist.cli import options, terminal


def learn(
    directory: options.Directory,
    data: Annotated[
        Path, options.option("--data", metavar="PATH", text="A CSV or Parquet file, or a folder.")
    ],
) -> None:
    """Add an iteration to a run, from logs of the real machine."""
    from lmpc_dist.api.learn import quietly_learn
    from lmpc_dist.cli import results
    from lmpc_dist.cli.status_line import StatusLine
    from lmpc_dist.errors import InfeasibleError
    from lmpc_dist.report import plant_text

    with StatusLine("Learning from the logs").shown():
        run = quietly_learn(directory, data)
    row = run.summary.iloc[-1]
    terminal.say(plant_text.logs(row))
    if run.problem.disturbance.learn:
        terminal.say(plant_text.learned_set(run, row))
    try:
        terminal.say(plant_text.next_controller(run))
    except InfeasibleError as error:  # the iteration is stored all the same
        terminal.warn(f"There is no next controller for this task. {error}")
    results.show_claim(run.claim())
