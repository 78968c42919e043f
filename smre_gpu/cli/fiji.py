"""`smre fiji`."""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from smre_gpu.cli.messages import FAILED, WRONG_USAGE, complain, refusing, say
from smre_gpu.core.errors import InputError


def fiji(
    context: Context,
    install: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="The folder of Fiji or ImageJ, or its plugins folder."),
    ] = None,
    job: Annotated[Path | None, Option(hidden=True)] = None,
    words: Annotated[list[str] | None, Argument(hidden=True, metavar="")] = None,
) -> None:
    """Add the menu Plugins > SMRE to Fiji or ImageJ. It will use this installation.

    \b
    Example:
      smre fiji --install Fiji.app
    """
    from smre_gpu.fiji.install import MENU
    from smre_gpu.fiji.install import install as install_in

    if job is not None and words:
        _serve(context.find_root().command, job, *words)
        return
    with refusing(WRONG_USAGE):
        if install is None or words:
            raise InputError("give the folder of Fiji or ImageJ, as in --install Fiji.app")
        menu = install_in(install)
    say(f"wrote {menu}; start Fiji or ImageJ again, and look under Plugins > {MENU}")


def _serve(program: Any, folder: Path, command: str, *values: str) -> None:
    """Runs one command for a macro. Whatever happens, the macro gets an answer."""
    from smre_gpu.fiji.job import Job

    job = Job(folder, command, dict(value.partition("=")[::2] for value in values))
    with redirect_stdout(printed := io.StringIO()), redirect_stderr(printed):
        try:
            with job.reporting():
                status = program.main(job.arguments(), "smre", standalone_mode=False) or 0
        except Exception as error:
            status = FAILED
            complain("error", getattr(error, "format_message", error.__str__)() or repr(error))
    job.finish(status, printed.getvalue())
