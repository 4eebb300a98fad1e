"""The user's exported C, compiled as it stands."""

import os
import shlex
from dataclasses import dataclass

from lmpc_dist.codegen.driver import Driver, find_compiler, main_program
from lmpc_dist.codegen.exported_code import ExportedCode
from lmpc_dist.errors import InputError
from lmpc_dist.plant.model import AnyModel
from lmpc_dist.storage import files

# Without contraction, every machine of a cluster rounds alike. CFLAGS come later, and so win.
_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off")
_DIGEST_LENGTH = 8


@dataclass(kw_only=True)
class Stepper(Driver):
    """The program of the user's C, which may have been edited."""

    code: ExportedCode

    @classmethod
    def started(cls, code: ExportedCode, model: AnyModel, max_iterations: int | None) -> "Stepper":
        """The program, built with CC and CFLAGS. `max_iterations` overrides the header's limit."""
        macro, path = f"{code.prefix.upper()}_MAX_ITERATIONS", code.header.with_suffix(".c")
        flags = [] if max_iterations is None else [f"-U{macro}", f"-D{macro}={max_iterations}L"]
        stepper = cls(
            path=path,
            files=code.files,
            command=_command(),
            arguments=[*flags, path.name],
            main=main_program(code.prefix, model),
            code=code,
        )
        fixed = stepper.facts.max_iterations
        if max_iterations not in (None, fixed):
            stepper.close()
            raise InputError(
                f"max_iterations: {code.header} fixes {macro} at {fixed:,}, with no #ifndef around "
                "it. Leave --max-iterations out, and change the number there if need be."
            )
        return stepper

    def error(self, fault: str, remedy: str, said: str = "") -> InputError:
        return InputError(f"code: {fault}, so nothing was stored. {remedy}{said}")

    @property
    def digest(self) -> str:
        """A short name for this C as it is compiled, which any edit or flag changes."""
        built = repr([self.command, self.facts.max_iterations]).encode()
        return files.digest(self.code.statements + built)[:_DIGEST_LENGTH]


def _command() -> list[str]:
    compiler = find_compiler()
    if compiler is None:
        raise InputError(
            "code: no C compiler was found. Install gcc or clang, or name one in CC; or leave "
            "--code out, to validate the controller in Python."
        )
    try:
        flags = shlex.split(os.environ.get("CFLAGS", ""))
    except ValueError as error:
        raise InputError(f"CFLAGS: {str(error).lower()}. Correct it, or unset it.") from None
    return [*compiler, *_FLAGS, *flags]
