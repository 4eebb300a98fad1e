import sys
from typing import Annotated

from typer import Argument

from lmpc_dist.cli import terminal
from lmpc_dist.errors import InputError


def example(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="The problem or simulator to print.")
    ] = None,
) -> None:
    """List the bundled problems, or print one to edit."""
    from lmpc_dist.problem.file import examples
    from lmpc_dist.problem.user_simulator import bundled_simulators
    from lmpc_dist.problem.values import suggest

    texts, simulators = examples(), bundled_simulators()
    if name is None:
        width = max(map(len, texts))
        for known, text in texts.items():
            terminal.say(f"{known:{width}}  {text.splitlines()[0].removeprefix('# ')}")
    elif name in texts:
        sys.stdout.buffer.write(texts[name].encode())  # a problem file is UTF-8 in any locale
    elif name in simulators:
        sys.stdout.buffer.write(simulators[name].read_bytes())
    else:
        raise InputError(f"There is no bundled problem {name!r}. {suggest(name, texts)}.")
