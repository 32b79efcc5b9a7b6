"""The `poissondet` command and its exit statuses."""

import atexit
import gc
import io
import os
import signal
import sys
from typing import Annotated, NoReturn

import typer

from poissondet.cli.compare import compare
from poissondet.cli.demo import demo
from poissondet.cli.export import export
from poissondet.cli.help_pages import Command, Group
from poissondet.cli.inject import inject
from poissondet.cli.limits import limits
from poissondet.cli.psf import psf
from poissondet.cli.run import run
from poissondet.cli.scan import scan
from poissondet.cli.simulate import simulate
from poissondet.cli.status import status
from poissondet.common import files
from poissondet.errors import InputError, RunError
from poissondet.version import __version__

BAD_INPUT = 2
INTERRUPTED = 130
_WRONG_PLACE = (FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError)

app = typer.Typer(
    help="Source catalogues and sensitivity maps from photon-count images.",
    epilog="To try it, run `poissondet demo`. `poissondet COMMAND --help` gives examples.",
    cls=Group,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (run, demo, scan, simulate, status, limits, export, psf, inject, compare):
    app.command(cls=Command)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"poissondet {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    pass


def _leave(status: int, message: object) -> NoReturn:
    print(f"poissondet: {message}", file=sys.stderr)
    sys.exit(status)


def _flush_output() -> None:
    """Else a full disk behind `>` would be met only at exit, where Python reports it itself."""
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # The reader, such as `head`, has had enough.
            sys.exit(1)
        _leave(1, f"Could not write to standard output ({error.strerror}).")


def main() -> None:
    # Slurm and Kubernetes stop a job this way; it should clean up as after Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Imports make many lasting objects, which are not worth a search for garbage, now or at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may hold letters that the locale lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    run_command(sys.argv[1:])


def run_command(arguments: list[str]) -> None:
    """Run one command, and exit with its status. An error that the user can cure is one line."""
    try:
        try:
            app(arguments, prog_name="poissondet")
        finally:
            _flush_output()
    except InputError as error:
        _leave(BAD_INPUT, error)
    except RunError as error:
        _leave(1, error)
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            resumes = " Finished fields are kept: the same command resumes." * (
                arguments[:1] == ["run"]
            )
            _leave(INTERRUPTED, f"Interrupted.{resumes}")
        raise
    except Exception as error:
        if (cause := files.storage_fault(error)) is None:
            raise
        place = getattr(error, "filename2", None) or getattr(error, "filename", None)
        status = BAD_INPUT if isinstance(error, _WRONG_PLACE) else 1
        _leave(
            status, f"Could not use {place or 'the storage'} ({cause}). Mend that and try again."
        )
